"""What the driver asks of a method. Any class that fits gets sharding, resume and results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from lenkf_dist.core.reduction import cut_evenly

Arrays = dict[str, np.ndarray]
"""A piece of a run's state, or a record. Numeric arrays only, so that it is saved without pickle."""

Handle = Any
"""A task's result. Only tasks may look inside: on a cluster it is a future."""

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Like `map`, but the task may run on the workers."""

OURS = "lenkf_dist"
"""The digest of a function that this package ships, which matches any: a release may edit its code."""


class Submit(Protocol):
    def __call__(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        """Run `task(*args)`, with handles among `args` (or in a list there) replaced by their values.

        A task may be run again after a failure, so it must be pure and must not change its
        arguments. `lane` is the index of the shard that the task works on: a shard's tasks prefer
        one worker, so that its members need not travel. It never changes a result.
        """


@dataclass(frozen=True)
class WideSubmit:
    """A `Submit` to several workers."""

    submit: Submit
    width: Callable[[], int]  # how many tasks can run at once, which changes as workers come and go

    def __call__(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        return self.submit(task, *args, lane=lane)


def grouped(count: int, submit: Submit) -> list[range]:
    """So many parts, in one run for each task that can run at once. No result may depend on the runs."""
    return cut_evenly(count, min(submit.width() if isinstance(submit, WideSubmit) else 1, count))


class Method(Protocol):
    """A run as a chain of rounds. The object is sent to each worker once and never changes."""

    @property
    def rounds(self) -> int: ...

    def start(self, submit: Submit) -> list[Handle]:
        """The state before the first round: one `Arrays` per shard, then any shared ones."""

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        """The next state and this round's record (`Arrays`). A true "stop" in it ends the chain.

        The record's arrays fill step `index` of the result's variables, unless made by `at_steps`.
        """


class Forgetful(Method, Protocol):
    """A method that forgets its start, so that a chain of it may begin at any step, with a spin-up."""

    def start(self, submit: Submit, step: int = 0) -> list[Handle]:
        """A state from which to begin at `step`."""

    def spin(self, submit: Submit, index: int, state: list[Handle]) -> list[Handle]:
        """The next state, as `round` gives it, without the cost of a record."""


@runtime_checkable
class Blockwise(Protocol):
    """A method that has its own tasks for several rounds, which give the same bits."""

    def block(self, submit: Submit, steps: range, state: list[Handle]) -> tuple[list[Handle], Handle]:
        """The state after these steps, and the list of their records, which ends early at a "stop"."""


class Pace(NamedTuple):
    """What lets a cluster take a chain in blocks of rounds. Only a `Blockwise` method may then stop it."""

    seconds: float  # of a round, roughly, on one core
    chunk: int  # blocks end at multiples of this step, as the result's chunks do


class Chain(NamedTuple):
    """A method's rounds for these `steps`, in this order: a segment of time, or a pass backwards.

    Chains that run together must not write the same step of the same variable. A resume knows a chain
    by its first step and its spin-up: it continues one that has grown at its end, and begins any other.
    """

    method: Method
    steps: range
    spin_up: int = 0  # so many rounds of a `Forgetful` method, from the first, write nothing
    pace: Pace | None = None
    is_closed: bool = False  # it will not grow, so its last state is not kept


STEPS_OF = "steps of "


def at_steps(steps: Sequence[int], **arrays: np.ndarray) -> Arrays:
    """Part of a record, which fills or revises these steps. Each array's first axis runs over them."""
    if min(steps, default=0) < 0:
        raise IndexError(f"a result has no step {min(steps)}")
    return arrays | {STEPS_OF + name: np.array(steps, int) for name in arrays}


def cut_into_shards(members: int, shard_size: int) -> list[range]:
    """Near-equal runs of members. The cut ignores the cluster, so the result does too."""
    count = -(-members // shard_size)
    return [range(members * i // count, members * (i + 1) // count) for i in range(count)]


def at_once(task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
    """The `Submit` of one process, or of a task that runs several others."""
    return task(*args)
