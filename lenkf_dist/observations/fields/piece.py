"""One input's share of a field."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.observations.fields.writing import Header

# What is read at a time. Ingest's memory is a small multiple of this, or of one stage if that is larger.
BLOCK_BYTES = 2**24
_FEWEST_BLOCKS = 48


class StageReader(Protocol):
    """It is sent to the workers, whose threads share it, so reading changes nothing in it."""

    @property
    def depth(self) -> int:
        """How many stages cost no more to read than one."""

    def preparations(self) -> list[Callable[[], None]]:
        """Work that `read` would do when it first needs it, and that is better shared out beforehand."""

    def read(self, stages: np.ndarray, doubts: Counter[str]) -> tuple[np.ndarray, np.ndarray | None]:
        """The (stages, cells) physical values and any weights. `doubts` counts what is masked, by reason."""

    def close(self) -> None:
        """Free its files. A later `read` gets them back."""


@dataclass(eq=False)
class Piece:
    """`reader` counts stages as `header.time` lists them, which is in any order."""

    label: str
    header: Header
    reader: StageReader
    unpacker: Unpacker | None = None
    may_hide_fills: bool = True
    file: Path | None = None  # what `reader` opens
    remarks: list[str] = field(default_factory=list)  # warnings, each given once for all the files
    left_out: Counter[str] = field(
        default_factory=Counter
    )  # records that the reader will not show, by reason
    if_overlapping: str | None = None  # the refusal, should it overlap another slice of its file


def block_length(item_bytes: int) -> int:
    """How many items of this size make one block."""
    return max(1, BLOCK_BYTES // item_bytes)


def time_blocks(stages: int, stage_bytes: int, chunk_stages: int, depth: int = 1) -> list[slice]:
    """One for each task: whole chunks, at least `depth` stages, and few enough stages to go round."""
    wanted = max(depth, min(block_length(stage_bytes), stages // _FEWEST_BLOCKS), 1)
    return list(blocks(0, stages, -(-wanted // chunk_stages) * chunk_stages))


def blocks(start: int, stop: int, length: int) -> Iterator[slice]:
    return (slice(first, min(first + length, stop)) for first in range(start, stop, length))
