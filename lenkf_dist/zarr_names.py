"""Users' names as the names of Zarr arrays, each of which is a folder."""

import re
from collections.abc import Hashable, Iterable

from lenkf_dist.errors import InputError

_RESERVED = {"zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata"}
_LONGEST_FILE_NAME = 255


def zarr_name(name: str, spare_bytes: int = 0) -> str:
    """`name` itself, unless Zarr would take it for a path or for one of its own files."""
    name = re.sub(r"[/\\\0]", "_", name)
    if name in ("", ".", "..") or name.lower() in _RESERVED:
        name = name.replace(".", "_") or "_"
    return name.encode(errors="replace")[: _LONGEST_FILE_NAME - spare_bytes].decode(errors="ignore")


def check_zarr_names(names: Iterable[Hashable]) -> None:
    for name in names:
        if name != (usable := zarr_name(str(name))):
            raise InputError(
                f"a stored result cannot hold anything named {name!r}; rename it, for example to {usable!r}"
            )
