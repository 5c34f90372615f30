"""A command's flags, from the table of options."""

import argparse
from typing import Any

from lenkf_dist.errors import as_flag, spelled
from lenkf_dist.options.commands import COMMANDS
from lenkf_dist.options.declaring import Option
from lenkf_dist.options.kinds import SWITCH


def add_flags(parser: argparse.ArgumentParser, command: str) -> None:
    positional, *others = COMMANDS[command].arguments.values()
    parser.add_argument(positional.name, help=positional.help, **_reading(positional))
    for option in others:
        flags = ["-o"] * (is_output := option.name == "output") + [as_flag(option.name)]
        parser.add_argument(*flags, required=is_output, help=option.help, **_reading(option))
    groups: dict[str, Any] = {}
    for name, keyword in COMMANDS[command].keywords(flags_only=True).items():
        if (title := keyword.option.group.__doc__) not in groups:
            groups[title] = parser.add_argument_group(title)
        words = spelled(keyword.help(as_flag=True), as_flags=True).replace("%", "%%")
        is_closed = keyword.choices and not keyword.option.kind.is_open
        reading = _reading(keyword.option) | ({"choices": keyword.choices} if is_closed else {})
        if keyword.may_be_on:
            reading["action"] = argparse.BooleanOptionalAction
        groups[title].add_argument(as_flag(name), help=words, **reading)


def _reading(option: Option) -> dict[str, Any]:
    kind = option.kind
    if kind is SWITCH:
        return {"action": "store_true", "default": None}
    many: dict[Any, dict] = {"words": {"nargs": "+"}, "flags": {"action": "append"}}
    many["both"] = {"nargs": "+", "action": "extend"}
    return {"metavar": option.metavar, "type": kind.parse} | many.get(kind.many, {})


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags as keywords of the API, where None leaves one at its default."""
    given = dict(vars(args))
    quiet = given.pop("quiet", None)
    return given | ({"progress": not quiet} if "scheduler" in given else {})
