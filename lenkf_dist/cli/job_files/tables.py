"""A job file's TOML, and the checks that all of its tables share."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from lenkf_dist.errors import InputError
from lenkf_dist.observations.text import read_text
from lenkf_dist.options.declaring import suggestion

Table = dict[str, Any]

# Slips that editors and other locales invite: a pattern in the line at fault, and the way out.
_SLIPS = {
    r"[^\S \t]": "replace the no-break or wide space with a plain one",
    "[“”„‘’]": 'use straight quotes (")',
    r'"[^"]*\\': "write paths with / or in 'single quotes', where \\ has no meaning",
    r"=\s*-?\d+,\d": "write numbers with a decimal point and no commas",
    r"=\s*(True|False|TRUE|FALSE|yes|no)\s*$": "write true or false",
    r"=\s*[^\s\"'\[{]": "put text in quotes",
}


def read_toml(path: Path) -> Table:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines, found = text.split("\n"), re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1 if found else -1].strip()
        is_repeat = "overwrite" in str(error) or "twice" in str(error)
        slips = (advice for pattern, advice in _SLIPS.items() if re.search(pattern, line))
        advice = "give each key and table once" if is_repeat else next(slips, "write key = value, or [table]")
        raise InputError(f"{path} is not valid TOML: {error}, in {line[:80]!r}; {advice}") from None


def known_keys(table: Any, valid: Collection[str], elsewhere: dict[str, str] | None = None) -> Table:
    """`table` with underscores for dashes. `elsewhere` says where keys of other tables belong."""
    if not isinstance(table, dict):
        raise InputError("this must be one table, with its keys on the lines below its name")
    renamed: Table = {}
    for written, value in table.items():
        key = written.replace("-", "_")
        if key in renamed:
            raise InputError(f"{key} is given twice")
        if key not in valid:
            home = (elsewhere or {}).get(key)
            raise InputError(f"unknown key {written!r}; {home or suggestion(key, valid)}")
        renamed[key] = value
    return renamed
