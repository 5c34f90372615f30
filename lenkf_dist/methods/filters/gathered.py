"""Filters whose analysis needs the whole ensemble. Shards propagate, and one task analyses them all."""

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Protocol

import numpy as np

from lenkf_dist.core.method import Arrays, Handle, Submit, cut_into_shards
from lenkf_dist.methods.filters.filtering import DynamicModel


class Analysis(Protocol):
    """Its state has "samples", of shape (copies, members, components), and may have "parameters"."""

    @property
    def rounds(self) -> int: ...

    def initial(self) -> Arrays: ...

    def propagate(self, index: int, members: range, shard: Arrays) -> np.ndarray:
        """`shard` has these members' samples and the parameters. The result has the samples' shape."""

    def update(self, index: int, state: Arrays, propagated: np.ndarray) -> tuple[Arrays, Arrays]:
        """The next state and this round's record."""


@dataclass(frozen=True)
class Gathered:
    analysis: Analysis
    members: int
    shard_size: int

    @cached_property
    def rounds(self) -> int:
        return self.analysis.rounds

    @cached_property
    def shards(self) -> list[range]:
        return cut_into_shards(self.members, self.shard_size)

    def start(self, submit: Submit) -> list[Handle]:
        return [submit(self.initial, lane=0)]

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        if len(self.shards) == 1:
            both = submit(self.whole_round, index, state[0], lane=0)
        else:
            moved = [
                submit(self.propagate, index, members, submit(_cut, state[0], members, lane=0), lane=i)
                for i, members in enumerate(self.shards)
            ]
            both = submit(self.update, index, state[0], moved, lane=0)
        return [submit(_FIRST, both, lane=0)], submit(_SECOND, both, lane=0)

    def initial(self) -> Arrays:
        return self.analysis.initial()

    def whole_round(self, index: int, state: Arrays) -> tuple[Arrays, Arrays]:
        return self.analysis.update(index, state, self.propagate(index, self.shards[0], state))

    def propagate(self, index: int, members: range, shard: Arrays) -> np.ndarray:
        return self.analysis.propagate(index, members, shard)

    def update(self, index: int, state: Arrays, moved: list[np.ndarray]) -> tuple[Arrays, Arrays]:
        return self.analysis.update(index, state, np.concatenate(moved, axis=1))


@dataclass(frozen=True)
class SinglePass:
    """What analyses share that go once through one model's stages."""

    model: DynamicModel
    members: int

    @property
    def rounds(self) -> int:
        return self.model.stages

    def initial(self) -> Arrays:
        return {"samples": np.tile(self.model.initial_mean, (1, self.members, 1))}

    def propagate(self, index: int, members: range, shard: Arrays) -> np.ndarray:
        samples = shard["samples"]
        if index == 0:
            return samples
        return self.model.propagate(index, members, samples.reshape(-1, samples.shape[2])).reshape(
            samples.shape
        )


_FIRST, _SECOND = itemgetter(0), itemgetter(1)


def _cut(state: Arrays, members: range) -> Arrays:
    shard = {"samples": state["samples"][:, members.start : members.stop].copy()}
    return shard | {name: state[name] for name in state.keys() & {"parameters"}}
