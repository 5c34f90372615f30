"""One input's share of a field."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.observations.fields.writing import Header

# What is read at a time. Ingest's memory is a small multiple of this, or of one stage if that is larger.
BLOCK_BYTES = 2**24


class StageReader(Protocol):
    def read(self, stages: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The (stages, cells) physical values and, if binned, their weights."""

    def close(self) -> None:
        """Free files and caches. A later `read` gets them back."""


@dataclass(eq=False)
class Piece:
    """`reader` counts stages as `header.time` lists them, which is in any order."""

    label: str
    header: Header
    reader: StageReader
    unpacker: Unpacker | None = None
    may_hide_fills: bool = True


def block_length(item_bytes: int) -> int:
    """How many items of this size make one block."""
    return max(1, BLOCK_BYTES // item_bytes)


def blocks(start: int, stop: int, length: int) -> Iterator[slice]:
    return (slice(first, min(first + length, stop)) for first in range(start, stop, length))
