"""What the driver asks of a method. Any class that fits gets sharding, resume and results."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

Arrays = dict[str, np.ndarray]
"""A piece of a run's state, or a record. Numeric arrays only, so that it is saved without pickle."""

Handle = Any
"""A task's result. Only tasks may look inside: on a cluster it is a future."""

OURS = "lenkf_dist"
"""The digest of a function that this package ships, which matches any: a release may edit its code."""


class Submit(Protocol):
    def __call__(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        """Run `task(*args)`, with handles among `args` (or in a list there) replaced by their values.

        A task may be run again after a failure, so it must be pure and must not change its
        arguments. Tasks of one `lane` prefer one worker: give each shard its index.
        """


class Method(Protocol):
    """A run as a chain of rounds. The object is sent to each worker once and never changes."""

    @property
    def rounds(self) -> int: ...

    def start(self, submit: Submit) -> list[Handle]:
        """The state before the first round: one `Arrays` per shard, then any shared ones."""

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        """The next state and this round's record (`Arrays`). A true "stop" in it ends the run."""


def cut_into_shards(members: int, shard_size: int) -> list[range]:
    """Near-equal runs of members. The cut ignores the cluster, so the result does too."""
    count = -(-members // shard_size)
    return [range(members * i // count, members * (i + 1) // count) for i in range(count)]


def at_once(task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
    """The `Submit` of one process, or of a task that runs several others."""
    return task(*args)
