"""A filter's scheme: how many steps a stage takes, of what size, and on which mini-batches."""

from dataclasses import dataclass, replace

import numpy as np

from lenkf_dist.core.covariances import Covariance, smallest_variance
from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.step import Schedule, Step


@dataclass(frozen=True)
class Scheme:
    name: str  # "calibrated", or "paper" for the algorithm as printed
    members: int
    shard_size: int
    iterations: int  # the paper's K
    burn_in: int  # k₀
    batch_size: int | None  # n
    step_size: float | None  # None: 2 if calibrated, and otherwise from the model error
    step_decay: float
    seed: int
    split: float = 0.9  # α, for nonlinear observations

    @property
    def calibrated(self) -> bool:
        return self.name == "calibrated"

    @property
    def chosen(self) -> dict[str, int]:
        """The settings that a job may have chosen, as a result stores them."""
        return {"shard_size": self.shard_size, "iterations": self.iterations, "burn_in": self.burn_in}

    @property
    def one_full_step(self) -> "Scheme":
        return replace(self, iterations=1, burn_in=0, step_size=None)

    def steps(self, covariance: Covariance, fraction: float = 1.0) -> list[Step]:
        """For a prior of this covariance, and mini-batches of this `fraction` of the observations."""
        if self.calibrated:
            schedule = Schedule(self.step_size or 2.0, self.step_decay)
        else:  # the paper's 0.5 is for U = I; this keeps its margin of stability in any units
            schedule = Schedule(self.step_size or 0.5 * smallest_variance(covariance), self.step_decay)
        return [
            Step(schedule.at(k), fraction, self.calibrated, self.calibrated) for k in range(self.iterations)
        ]

    def mini_batches(self, stage: int, count: int) -> list[np.ndarray]:
        """For each iteration, rows out of `count`, drawn without replacement."""
        if self.batch_size is None or self.batch_size >= count:
            return [np.arange(count)] * self.iterations
        rng = generator(self.seed, Stream.BATCH, stage)
        return [np.sort(rng.choice(count, self.batch_size, replace=False)) for _ in range(self.iterations)]

    def mini_batch_steps(
        self, stage: int, count: int, covariance: Covariance
    ) -> list[tuple[Step, np.ndarray]]:
        batches = self.mini_batches(stage, count)
        return list(zip(self.steps(covariance, len(batches[0]) / count), batches, strict=True))
