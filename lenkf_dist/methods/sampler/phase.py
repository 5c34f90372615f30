"""A run of stages with one kernel, as a method for the driver. A round is a run of stages."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat
from typing import cast

import numpy as np

from lenkf_dist.core.method import Arrays, Handle, Submit
from lenkf_dist.core.noise import Noise
from lenkf_dist.errors import DivergenceError
from lenkf_dist.methods.sampler.batches import Batches
from lenkf_dist.methods.sampler.collector import PhaseCollector, split_shard
from lenkf_dist.methods.sampler.latent_sd import with_new_latent_sd
from lenkf_dist.methods.sampler.markov import BatchStage, Chains, MarkovKernel
from lenkf_dist.methods.sampler.noise_sd import NoiseEstimator
from lenkf_dist.methods.sampler.problem import Rows

_DIVERGED = 1e18


@dataclass(frozen=True)
class Phase:
    """Members do not interact, except between rounds if they share an estimate of the noise sd."""

    kernel: MarkovKernel
    batches: Batches
    collector: PhaseCollector
    estimator: NoiseEstimator | None
    shards: list[range]
    first: int  # the stages of earlier phases, whose noise and batches must not come again
    round_length: int
    origin: Chains | float  # all members, or only their noise sd if the target is to draw them

    @property
    def rounds(self) -> int:
        return -(-self.collector.stages // self.round_length)

    def start(self, submit: Submit) -> list[Handle]:
        shards = [submit(self.initial, members, lane=i) for i, members in enumerate(self.shards)]
        return [*shards, submit(self.initial_estimate)]

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        numbers = range(self.collector.stages)[index * self.round_length :][: self.round_length]
        # A lone shard makes its own gains, and so reads each batch once.
        shared_gains = self.kernel.has_batch_gain and len(self.shards) > 1
        factors = submit(self.factors, numbers, lane=index) if shared_gains else None
        estimate = state[-1] if self.estimator and self.estimator.is_shared else None
        shards = [
            submit(self.advance, numbers, members, state[i], factors, estimate, lane=i)
            for i, members in enumerate(self.shards)
        ]
        misfits = [submit(self.misfit, shard, lane=i) for i, shard in enumerate(shards)]
        estimate = submit(self.estimate, index, estimate, misfits)
        return [*shards, estimate], estimate

    def initial(self, members: range) -> Arrays:
        if isinstance(self.origin, dict):
            return {
                key: part[members.start : members.stop] for key, part in cast(Arrays, self.origin).items()
            }
        states = self.kernel.target.start(Noise(self.batches.seed, self.first, members))
        return {"sd": np.full(len(members), self.origin), "states": states}

    def initial_estimate(self) -> Arrays:
        return {"sd": np.asarray(self.origin["sd"][0] if isinstance(self.origin, dict) else self.origin)}

    def factors(self, numbers: range) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return list(map(self.kernel.factor, numbers, self._batches(numbers)))

    def advance(
        self,
        numbers: range,
        members: range,
        shard: Arrays,
        factors: list[np.ndarray] | None,
        estimate: Arrays | None,
    ) -> Arrays:
        (chains, sums), traced = split_shard(shard), set(self.collector.traced.tolist())
        chains["total_misfit"] = np.zeros(2)
        if estimate is not None:
            chains["sd"] = np.full(len(members), estimate["sd"])
        with np.errstate(all="ignore"):  # `_check` reports a blow-up
            batches = self._batches(numbers)
            for number, rows, factor in zip(numbers, batches, factors or repeat(None), strict=False):
                noise = Noise(self.batches.seed, self.first + number, members)
                stage = BatchStage(number, rows, noise, factor)
                chains = self.kernel.prepared(chains, rows)
                if self.estimator:
                    chains = self._weigh_noise(self.estimator, chains, stage)
                chains = self.kernel.advance(chains, stage)
                if number in traced or number == numbers[-1]:
                    self._check(chains["states"], stage)
                if number in traced:
                    sums |= self.collector.observe(chains, sums, number, noise)
        return cast(Arrays, chains) | sums

    def misfit(self, shard: Arrays) -> np.ndarray:
        """The sum and the number of a round's misfits."""
        return shard["total_misfit"]

    def estimate(self, index: int, before: Arrays | None, misfits: list[np.ndarray]) -> Arrays:
        if before is None or self.estimator is None:
            return self.initial_estimate()
        total, count = np.sum(misfits, axis=0)
        return {"sd": np.asarray(self.estimator.update(before["sd"], total / count, index))}

    def _batches(self, numbers: range) -> Iterable[Rows]:
        if self.kernel.target.is_quadratic and not self.kernel.has_batch_gain:
            return repeat(Rows(np.empty((0, 0)), np.empty(0), None))
        return self.batches(range(self.first + numbers.start, self.first + numbers.stop))

    def _weigh_noise(self, estimator: NoiseEstimator, chains: Chains, stage: BatchStage) -> Chains:
        """Measured before the stage, since the analysis fits its batch better than the table."""
        if (target := self.kernel.target).problem.is_dispersed:
            return with_new_latent_sd(target, chains, stage)
        misfit = self.kernel.misfit(chains, stage)
        if estimator.is_shared:
            return chains | {"total_misfit": chains["total_misfit"] + (misfit.sum(), len(misfit))}
        if not target.is_dense and self.batches.size < target.problem.table.rows:  # a noisy estimate
            misfit = 0.95 * chains.get("misfit", misfit) + 0.05 * misfit
        return chains | {"misfit": misfit, "sd": estimator.draw(misfit, stage.noise)}

    def _check(self, states: np.ndarray, stage: BatchStage) -> None:
        if not (states.min() > -_DIVERGED and states.max() < _DIVERGED):
            member = stage.noise.members[int(np.argmin((np.abs(states) < _DIVERGED).all(axis=1)))]
            raise DivergenceError(
                f"the run diverged: member {member} had blown up by stage {stage.noise.stage + 1}"
            )
