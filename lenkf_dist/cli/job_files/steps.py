"""A table of a job file as a command line. Its keys are the command's flags."""

import argparse
import datetime
import os
import re
import shlex
from dataclasses import dataclass
from typing import Any, NoReturn

from lenkf_dist.cli.flags import add_flags
from lenkf_dist.cli.job_files.tables import Table
from lenkf_dist.errors import InputError, as_flag
from lenkf_dist.options.commands import COMMANDS, Keyword
from lenkf_dist.options.declaring import suggestion
from lenkf_dist.options.kinds import SWITCH


@dataclass(frozen=True)
class JobStep:
    command: str
    words: list[str]
    args: argparse.Namespace

    @property
    def samples(self) -> bool:
        """Whether it runs a method, and so has checkpoints."""
        return self.command in ("assimilate", "invert")

    @property
    def has_workers(self) -> bool:
        return self.samples or (self.command == "ingest" and self.args.response is None)

    @property
    def command_line(self) -> str:
        return shlex.join(["lenkf", self.command, *self.words])


class StepParser(argparse.ArgumentParser):
    def __init__(self, command: str) -> None:
        super().__init__(add_help=False, allow_abbrev=False)
        self.command = command
        add_flags(self, command)
        arguments = {name: Keyword({"": one}, True) for name, one in COMMANDS[command].arguments.items()}
        self._keywords = arguments | COMMANDS[command].keywords(flags_only=True)
        self.keys = [*self._keywords, *(f"no_{key}" for key, one in self._keywords.items() if one.may_be_on)]

    def error(self, message: str) -> NoReturn:
        as_keys = re.sub(r"(argument )?(-\w/)?--([\w-]+)", lambda flag: flag[3].replace("-", "_"), message)
        raise InputError(as_keys)

    def step(self, table: Table) -> JobStep:
        (first, positional), *flagged = self._keywords.items()
        for key in (key for key in (first, "output") if key not in table):
            raise InputError(f"the key {key} is missing")
        # Positionals come first, where no list of values can swallow them.
        texts = _texts(first, table[first], takes_many=bool(positional.option.kind.many))
        words = [f"./{text}" if text.startswith("-") else text for text in texts]
        for key, keyword in flagged:
            if keyword.option.kind is SWITCH:
                words += _switch(key, keyword, table)
            elif key in table:
                words += _words(key, keyword, table[key])
        return JobStep(self.command, words, self.parse_args(words))


def _switch(key: str, keyword: Keyword, table: Table) -> list[str]:
    names = [name for name in (key, f"no_{key}") if name in table]
    if len(names) > 1:
        raise InputError(f"give only one of {key} and no_{key}")
    for name in names:
        is_on = SWITCH.check(name, table[name]) == (name == key)
        if is_on or keyword.may_be_on:
            return [as_flag(key, is_on)]
    return []


def _words(key: str, keyword: Keyword, value: Any) -> list[str]:
    flag, kind = as_flag(key), keyword.option.kind
    many = kind.many
    texts = _texts(key, value, takes_many=bool(many))
    for text in texts:
        if keyword.choices and text not in keyword.choices and not (kind.is_open and kind.accepts(text)):
            raise InputError(f"{key} cannot be {text!r}; {suggestion(text, keyword.choices)}")
    return [f"{flag}={text}" for text in texts] if many == "flags" or len(texts) == 1 else [flag, *texts]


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
