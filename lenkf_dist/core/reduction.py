"""A pass over data as sums that merge, so that its blocks can run anywhere."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np

Sums = tuple[Any, ...]
"""What a block gives: numbers and numeric arrays, so that they are saved without pickle."""

Merge = Callable[[Sums, Sums], Sums]

_MOST_BLOCKS = 256  # all their sums come to the client


def added(first: Sums, second: Sums) -> Sums:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def joined(first: Sums, second: Sums) -> Sums:
    return tuple(map(np.concatenate, zip(first, second, strict=True)))


def each(*merges: Callable[[Any, Any], Any]) -> Merge:
    """Merges each of the sums in its own way."""
    return lambda first, second: tuple(f(a, b) for f, a, b in zip(merges, first, second, strict=True))


class Reduce(Protocol):
    def __call__(
        self, label: str, task: Callable[[Any], Sums], blocks: Sequence[Any], merge: Merge = added
    ) -> Sums:
        """Merge each block's `task` in order. Tasks may run on the workers, and `label` names their progress.

        A resume may take the answer from an earlier job, so a pass must depend only on what the run does.
        """


def in_turn(label: str, task: Callable[[Any], Sums], blocks: Sequence[Any], merge: Merge = added) -> Sums:
    """The `Reduce` of one process."""
    return reduce(merge, map(task, blocks))


def cut_into_blocks(count: int, fewest: float) -> list[range]:
    """Near-equal runs of at least `fewest` of `count` things. The cut ignores the cluster, so sums do too."""
    return cut_evenly(count, min(max(int(count / max(fewest, 1)), 1), _MOST_BLOCKS))


def cut_evenly(count: int, runs: int) -> list[range]:
    return [range(count * i // runs, count * (i + 1) // runs) for i in range(runs)]
