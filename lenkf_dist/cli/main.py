"""The entry point: picks a command, and turns errors into short messages and exit statuses."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from lenkf_dist.errors import LenkfError, LenkfWarning, showing_flags
from lenkf_dist.version import __version__

# All that a bare `--help` shows. The table of options is imported only once a command is named.
COMMANDS = {
    "ingest": "turn files into a chunked Zarr store",
    "assimilate": "fill the gaps in a field, or filter your own model, with intervals",
    "invert": "sample the posterior of a regression on a table",
    "report": "write one HTML page about a result",
    "run": "run the job that a TOML file describes",
}


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser, with the flags of `command` alone."""
    parser = argparse.ArgumentParser(
        prog="lenkf", description="The Langevinized Ensemble Kalman Filter on Dask.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"lenkf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # An abbreviation that works today would break when a later flag shares it.
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == command:
            import_module("lenkf_dist.cli.flags").add_flags(subparser, name)
    return parser


@showing_flags()
def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser(words[0] if words else None).parse_args(words)
    command = vars(args).pop("command")
    import logging  # a fifth of the time of `--help`

    atexit.register(gc.freeze)  # or the interpreter's last collections go through every library
    logger, handler = logging.getLogger("lenkf_dist"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if getattr(args, "quiet", False) else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", LenkfWarning)
            warnings.showwarning = _show_warning
            if command == "run":
                import_module("lenkf_dist.cli.run").run(args)
            else:
                import_module("lenkf_dist.cli.actions").ACTIONS[command](args)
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
        logger.setLevel(level)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"lenkf: warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"lenkf: error: {message}", file=sys.stderr)
    return status
