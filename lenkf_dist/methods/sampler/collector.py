"""What a phase keeps of its stages. None of it grows with their number.

In a checkpoint its sums lie beside the `Chains`, under keys that start with "kept_".
The noise sd rides as a last parameter.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise
from lenkf_dist.methods.sampler.markov import Chains
from lenkf_dist.methods.sampler.targets import Target


class Outcome(NamedTuple):
    """A finished phase, in the user's units except for `chains`."""

    chains: Chains  # of all members
    stages: np.ndarray  # (points,) how many stages had run at each point of the trace
    trace: np.ndarray  # (points, parameters + 1) the ensemble's mean
    half: int  # how many points are in each half of the stages after burn-in
    means: np.ndarray  # (2, members, parameters + 1) over each half
    squares: np.ndarray  # the same shape: summed squared deviations from those
    draws: np.ndarray  # (members, draws, parameters + 1)
    chances: Arrays  # "inclusion" and "connection", where the prior and the model have them


@dataclass(frozen=True)
class PhaseCollector:
    target: Target
    stages: int
    burn_in: int
    points: int  # at most, in burn-in and again after it
    draws: int  # at most, for each member

    @cached_property
    def kept(self) -> np.ndarray:
        """The stages that enter the moments: evenly spaced, ending on the last, and of even number."""
        every = -(-(self.stages - self.burn_in) // self.points)
        stages = np.arange(self.stages - 1, self.burn_in - 1, -every)
        return stages[: len(stages) // 2 * 2][::-1]

    @cached_property
    def traced(self) -> np.ndarray:
        every = max(-(-self.burn_in // self.points), 1)
        return np.r_[every - 1 : self.burn_in : every, self.kept]

    @cached_property
    def drawn(self) -> np.ndarray:
        count = min(self.draws, len(self.kept))
        return self.kept[np.arange(1, count + 1) * len(self.kept) // max(count, 1) - 1]

    def observe(self, chains: Chains, sums: Arrays, number: int, noise: Noise) -> Arrays:
        """The sums that change after a traced stage."""
        parameters, sd = self.target.parameters(chains["states"]), chains["sd"]
        reported = self.target.problem.model.reported(parameters)
        new = {f"kept_trace_{number}": np.append(reported.sum(axis=0), sd.sum())}
        if number < self.kept[0]:
            return new
        values = np.column_stack([reported, sd])
        if number in self.drawn:
            new[f"kept_draw_{number}"] = values.astype(reported.dtype, copy=False)
        half, earlier = divmod(int(np.searchsorted(self.kept, number)), len(self.kept) // 2)
        shift = values - sums.get(f"kept_mean_{half}", 0)
        new[f"kept_mean_{half}"] = values - shift * (earlier / (earlier + 1))
        shift *= shift
        shift *= earlier / (earlier + 1)
        shift += sums.get(f"kept_squares_{half}", 0)
        new[f"kept_squares_{half}"] = shift
        for name, chances in self._chances(parameters, noise).items():
            new[f"kept_chance_{name}"] = sums.get(f"kept_chance_{name}", 0) + chances.sum(axis=0, dtype=float)
        return new

    def gather(self, shards: list[Arrays]) -> Outcome:
        def joined(key: str) -> np.ndarray:
            return np.concatenate([shard[key] for shard in shards])

        def summed(key: str) -> np.ndarray:
            return np.sum([shard[key] for shard in shards], axis=0)

        own, _ = split_shard(shards[0])
        chains, _ = split_shard(
            {key: summed(key) if key.startswith("total_") else joined(key) for key in own}
        )
        members, chances = len(chains["sd"]), [key for key in shards[0] if key.startswith("kept_chance_")]
        return Outcome(
            chains,
            self.traced + 1,
            np.array([summed(f"kept_trace_{number}") for number in self.traced]) / members,
            len(self.kept) // 2,
            np.array([joined(f"kept_mean_{half}") for half in (0, 1)]),
            np.array([joined(f"kept_squares_{half}") for half in (0, 1)]),
            np.stack([joined(f"kept_draw_{number}") for number in self.drawn], axis=1),
            {key.removeprefix("kept_chance_"): summed(key) / (members * len(self.kept)) for key in chances},
        )

    def _chances(self, parameters: np.ndarray, noise: Noise) -> Arrays:
        if (inclusion := self.target.problem.prior.inclusion(parameters)) is None:
            return {}
        connection = self.target.problem.model.connection(inclusion, noise)
        return {"inclusion": inclusion} | ({} if connection is None else {"connection": connection})


def split_shard(shard: Arrays) -> tuple[Chains, Arrays]:
    """A checkpoint's piece, as the chains and the collector's sums."""
    sums = {key: values for key, values in shard.items() if key.startswith("kept_")}
    return cast(Chains, {key: values for key, values in shard.items() if key not in sums}), sums
