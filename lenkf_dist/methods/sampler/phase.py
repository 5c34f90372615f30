"""A run of stages with one kernel, as a method for the driver. A round is a block of stages."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from lenkf_dist.core.method import Arrays, Handle, Submit
from lenkf_dist.core.noise import Noise
from lenkf_dist.errors import DivergenceError
from lenkf_dist.methods.sampler.batches import Batches
from lenkf_dist.methods.sampler.collector import Collector
from lenkf_dist.methods.sampler.kernels import BatchKernel, Kernel, Stage
from lenkf_dist.methods.sampler.noise_sd import NoiseEstimator
from lenkf_dist.methods.sampler.targets import Controlled

_DIVERGED = 1e18


@dataclass(frozen=True)
class Phase:
    """Members do not interact, except between rounds if they share an estimate of the noise sd."""

    kernel: Kernel
    batches: Batches
    collector: Collector
    estimator: NoiseEstimator | None
    shards: list[range]
    first: int  # the stages of earlier phases, whose noise and batches must not come again
    block: int
    chain: Arrays  # where all members start: their "sd", and the rest unless the target is to draw it

    @property
    def rounds(self) -> int:
        return -(-self.collector.stages // self.block)

    def start(self, submit: Submit) -> list[Handle]:
        shards = [submit(self.initial, members, lane=i) for i, members in enumerate(self.shards)]
        return [*shards, submit(self.initial_estimate)]

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        numbers = range(index * self.block, min((index + 1) * self.block, self.collector.stages))
        # A lone shard makes its own gains, and so reads each batch once.
        shared_gains = isinstance(self.kernel, BatchKernel) and len(self.shards) > 1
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
        shard = {key: values[members.start : members.stop] for key, values in self.chain.items()}
        if "states" not in shard:
            shard["states"] = self.kernel.target.start(Noise(self.batches.seed, self.first, members))
        return shard

    def initial_estimate(self) -> Arrays:
        return {"sd": np.asarray(self.chain["sd"][0])}

    def factors(self, numbers: range) -> list[np.ndarray]:
        assert isinstance(self.kernel, BatchKernel)
        with np.errstate(all="ignore"):
            return list(map(self.kernel.factor, numbers, self._batches(numbers)))

    def advance(
        self, numbers: range, members: range, shard: Arrays, factors: list | None, estimate: Arrays | None
    ) -> Arrays:
        shard, traced = shard | {"total_misfit": np.zeros(2)}, set(self.collector.traced.tolist())
        if estimate is not None:
            shard["sd"] = np.full(len(members), estimate["sd"])
        with np.errstate(all="ignore"):  # `_check` reports a blow-up
            for number, rows, factor in zip(
                numbers, self._batches(numbers), factors or repeat(None), strict=False
            ):
                stage = Stage(number, rows, Noise(self.batches.seed, self.first + number, members), factor)
                if self.estimator:
                    shard |= self._weigh_noise(self.estimator, shard, stage)
                shard |= self.kernel.advance(shard, stage)
                if number in traced or number == numbers[-1]:
                    self._check(shard["states"], stage)
                if number in traced:
                    shard |= self.collector.observe(shard, number, stage.noise)
        return shard

    def misfit(self, shard: Arrays) -> np.ndarray:
        """The sum and the number of a round's misfits."""
        return shard["total_misfit"]

    def estimate(self, index: int, before: Arrays | None, misfits: list[np.ndarray]) -> Arrays:
        if before is None or self.estimator is None:
            return self.initial_estimate()
        total, count = np.sum(misfits, axis=0)
        return {"sd": np.asarray(self.estimator.update(before["sd"], total / count, index))}

    def _batches(self, numbers: range) -> Iterable[Any]:
        target = self.kernel.target
        if (
            isinstance(target, Controlled)
            and target.is_quadratic
            and not isinstance(self.kernel, BatchKernel)
        ):
            return repeat(None)
        return self.batches(range(self.first + numbers.start, self.first + numbers.stop))

    def _weigh_noise(self, estimator: NoiseEstimator, shard: Arrays, stage: Stage) -> Arrays:
        """Measured before the stage, since the analysis fits its batch better than the table."""
        target = self.kernel.target
        misfit = target.misfit(shard["states"], shard["sd"], stage.rows, stage.noise)
        if estimator.is_shared:
            return {"total_misfit": shard["total_misfit"] + (misfit.sum(), len(misfit))}
        is_steady = isinstance(target, Controlled) and target.about.root.ndim == 2
        if not is_steady and self.batches.size < target.problem.table.rows:
            misfit = 0.95 * shard.get("misfit", misfit) + 0.05 * misfit
        return {"misfit": misfit, "sd": estimator.draw(misfit, stage.noise)}

    def _check(self, states: np.ndarray, stage: Stage) -> None:
        if not (states.min() > -_DIVERGED and states.max() < _DIVERGED):
            member = stage.noise.members[int(np.argmin((np.abs(states) < _DIVERGED).all(axis=1)))]
            raise DivergenceError(
                f"the run diverged: member {member} had blown up by stage {stage.noise.stage + 1}; lower "
                "--step-size, or leave it and --scheme unset. A forward model must be finite everywhere"
            )
