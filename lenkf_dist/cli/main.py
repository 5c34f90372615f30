"""The entry point: picks a command, and turns errors into short messages and exit statuses."""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from lenkf_dist.cli.actions import ACTIONS
from lenkf_dist.cli.flags import add_flags
from lenkf_dist.errors import LenkfError, LenkfWarning, showing_flags
from lenkf_dist.options.commands import COMMANDS
from lenkf_dist.version import __version__


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser, with the flags of `command` alone."""
    parser = argparse.ArgumentParser(
        prog="lenkf", description="The Langevinized Ensemble Kalman Filter on Dask.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"lenkf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        summary = COMMANDS[name].summary
        # An abbreviation that works today would break when a later flag shares it.
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == command:
            add_flags(subparser, name)
    return parser


@showing_flags()
def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser(words[0] if words else None).parse_args(words)
    command = vars(args).pop("command")
    logger, handler = logging.getLogger("lenkf_dist"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if getattr(args, "quiet", False) else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", LenkfWarning)
            warnings.showwarning = _show_warning
            # Job files need heavy imports, for which `--help` must not wait.
            action = import_module("lenkf_dist.cli.run").run if command == "run" else ACTIONS[command]
            action(args)
    except LenkfError as error:
        return _fail(str(error), error.exit_status)
    except OSError as error:
        return _fail(str(error), 1)
    except MemoryError as error:
        return _fail(f"out of memory ({error}); take less data, or use a larger machine", 1)
    except KeyboardInterrupt as stop:
        return _fail(str(stop) or "interrupted", getattr(stop, "exit_status", 130))
    finally:
        logger.removeHandler(handler)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"lenkf: warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"lenkf: error: {message}", file=sys.stderr)
    return status
