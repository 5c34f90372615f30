"""A table of a job file as a command line. The command's own parser says which keys there are."""

import argparse
import datetime
import os
import re
import shlex
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NoReturn

from lenkf_dist.cli.jobs.tables import Table, suggestion
from lenkf_dist.errors import InputError


@dataclass(frozen=True)
class Step:
    command: str
    words: list[str]
    args: argparse.Namespace

    @property
    def samples(self) -> bool:
        """Whether it runs a method, and so has checkpoints and a cluster."""
        return "scheduler" in self.args

    @property
    def command_line(self) -> str:
        return shlex.join(["lenkf", self.command, *self.words])


class StepParser(argparse.ArgumentParser):
    def __init__(self, command: str) -> None:
        super().__init__(add_help=False, allow_abbrev=False)
        self.command = command
        import_module(f"lenkf_dist.cli.{command}").add_arguments(self)
        self.keys = {_key(action): action for action in self._actions}

    def error(self, message: str) -> NoReturn:
        as_keys = re.sub(r"(argument )?(-\w/)?--([\w-]+)", lambda flag: flag[3].replace("-", "_"), message)
        raise InputError(as_keys)

    def step(self, table: Table) -> Step:
        options, positionals = list[str](), list[str]()
        for key, action in self.keys.items():
            if key in table:
                (options if action.option_strings else positionals).extend(_words(key, action, table[key]))
            elif action.required:
                raise InputError(f"the key {key} is missing")
        # Positionals come first, where no list of values can swallow them.
        words = [f"./{word}" if word.startswith("-") else word for word in positionals] + options
        return Step(self.command, words, self.parse_args(words))


def _key(action: argparse.Action) -> str:
    flags = [flag for flag in action.option_strings if flag.startswith("--")]
    return flags[0].removeprefix("--").replace("-", "_") if flags else action.dest


def _words(key: str, action: argparse.Action, value: Any) -> list[str]:
    flag = "--" + key.replace("_", "-")
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}")
        negation = [name for name in action.option_strings if name == f"--no-{flag[2:]}"]
        return [flag] if value else negation
    is_repeated = isinstance(action, argparse._AppendAction)
    texts = _texts(key, value, takes_many=is_repeated or action.nargs not in (None, "?"))
    for text in texts:
        if action.choices and action.type is None and text not in action.choices:
            raise InputError(f"{key} cannot be {text!r}; {suggestion(text, list(action.choices))}")
    if not action.option_strings:
        return texts
    return [f"{flag}={text}" for text in texts] if is_repeated or len(texts) == 1 else [flag, *texts]


def _texts(key: str, value: Any, *, takes_many: bool) -> list[str]:
    if not isinstance(value, list | dict):
        return [_text(key, value)]
    if not takes_many:
        raise InputError(f"{key} takes one value, not {value!r}")
    if not value:
        raise InputError(f"{key} is empty; give it a value or leave it out")
    if isinstance(value, dict):
        return [f"{name}={_text(key, item)}" for name, item in value.items()]
    return [_text(key, item) for item in value]


def _text(key: str, value: Any) -> str:
    if isinstance(value, bool | list | dict):
        raise InputError(f"{key} takes text or a number, not {value!r}")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    text = str(value)
    if len(text) > 1 and re.search("[\b\t\n\f\r]", text):
        raise InputError(f"{key} is read as {text!r}; write paths with / or in 'single quotes'")
    return os.path.expanduser(text)  # noqa: PTH111  # as the shell would, and a Path would alter other text
