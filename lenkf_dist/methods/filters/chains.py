"""The iterations of one stage of Algorithm 4, planned once for all members, for linear measurements."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lenkf_dist.core.covariances import Covariance, DiagonalCovariance, smallest_variance
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.noise import Noise, Stream, generator
from lenkf_dist.core.operators import Measurement, fold, random_rows
from lenkf_dist.core.step import Schedule, Step
from lenkf_dist.methods.filters.imputation import LatentResponses
from lenkf_dist.methods.filters.predictive import GaussianPrior, StagePrior
from lenkf_dist.methods.filters.settings import FilterSettings

# h = 1: the forecast forgets the state, and the step is a fresh draw from the posterior.
FULL_STEP = Step(2.0, prior_is_metric=True)


class Chain(Protocol):
    @property
    def prior(self) -> StagePrior: ...

    def run(self, start: np.ndarray, noise: Noise) -> Iterator[np.ndarray]:
        """The states of `noise.members` after each iteration, from their draws of the prior."""


class Update(NamedTuple):
    """One iteration's share of the plan. Without observations there is no gain."""

    step: Step
    gain: Gain | None = None
    values: np.ndarray | LatentResponses = np.empty(0)

    def analyse(
        self, prior: StagePrior, forecast: np.ndarray, given: np.ndarray, noise: Noise, iteration: int
    ) -> np.ndarray:
        """Latents, if there are any, are imputed from the states `given`."""
        step, gain, values = self
        if gain is None:
            return forecast
        if isinstance(values, LatentResponses):
            values = values.impute(given, noise, iteration)
        normals = prior.normals(noise, Stream.ANALYSIS, iteration, values.shape[-1])
        return step.analyse(forecast, gain, values, normals)


@dataclass(frozen=True)
class CalibratedChain:
    """The prior's covariance is the metric, and equal steps share one gain."""

    prior: StagePrior
    updates: list[Update]

    @classmethod
    def plan(
        cls,
        settings: FilterSettings,
        stage: int,
        prior: StagePrior,
        seen: Measurement | LatentResponses | None,
    ) -> "CalibratedChain":
        schedule, metric = Schedule(settings.step_size or 2.0, settings.step_decay), prior.covariance
        steps = [Step(schedule.at(k), prior_is_metric=True) for k in range(settings.iterations)]
        if seen is None:
            return cls(prior, [Update(step) for step in steps])
        if not isinstance(seen, LatentResponses):
            # Removing mini-batch noise takes a pass over the batches. For a linear measurement the
            # same pass yields the curvature, so the batches are pooled and no such noise is left.
            batch = fold(seen, settings.batch_size)
            gains = {size: metric.gain(batch.operator, 2 / size) for size in {step.size for step in steps}}
            return cls(prior, [Update(step, gains[step.size], batch.values) for step in steps])
        first = []
        if isinstance(prior, GaussianPrior):
            batch = seen.approximate(prior.mean, metric, settings.seed, stage)
            first, steps = [Update(FULL_STEP, metric.gain(batch.operator, 1.0), batch.values)], steps[1:]
        gains = {size: metric.gain(seen.whitened, 2 / size) for size in {step.size for step in steps}}
        return cls(prior, first + [Update(step, gains[step.size], seen) for step in steps])

    def run(self, start: np.ndarray, noise: Noise) -> Iterator[np.ndarray]:
        prior, states, carried_at = self.prior, start, self._carried_at()
        for iteration, update in enumerate(self.updates):
            if iteration == carried_at and update.step.h == 1:
                forecast = start
            else:
                centres = prior.centres(states, noise, iteration)
                draws = start - centres if iteration == carried_at else prior.draws(noise, iteration)
                forecast = update.step.forecast(states, centres - states, draws)
            states = update.analyse(prior, forecast, states, noise, iteration)
            yield states

    def _carried_at(self) -> int | None:
        """The iteration whose draw of a Gaussian prior is the member's own forecast anomaly.

        That anomaly keeps what the covariance's approximation loses, but must be independent of the
        state and the latents that it meets. A shorter first step keeps it anyway, in the state.
        """
        if not isinstance(self.prior, GaussianPrior):
            return None
        if isinstance(self.updates[-1].values, LatentResponses):
            return len(self.updates) - 1
        return 0 if self.updates[0].step.h == 1 else None


@dataclass(frozen=True)
class PrintedChain:
    """The metric is I, and each iteration draws its own mini-batch."""

    prior: StagePrior
    updates: list[Update]

    @classmethod
    def plan(
        cls,
        settings: FilterSettings,
        stage: int,
        prior: StagePrior,
        seen: Measurement | LatentResponses | None,
    ) -> "PrintedChain":
        sizes = printed_step_sizes(settings, prior.covariance)
        if seen is None:
            return cls(prior, [Update(Step(size, calibrated=False)) for size in sizes])
        identity = DiagonalCovariance(np.ones_like(prior.covariance.variances))
        rng, updates = generator(settings.seed, Stream.BATCH, stage), []
        for size in sizes:
            batch = seen.take(random_rows(seen.count, settings.batch_size, rng))
            step = Step(size, batch.count / seen.count, calibrated=False)
            if isinstance(batch, LatentResponses):
                updates.append(Update(step, identity.gain(batch.whitened, step.ridge), batch))
            else:
                updates.append(Update(step, identity.gain(batch.operator, step.ridge), batch.values))
        return cls(prior, updates)

    def run(self, start: np.ndarray, noise: Noise) -> Iterator[np.ndarray]:
        prior, states = self.prior, start
        for iteration, update in enumerate(self.updates):
            drift = prior.covariance.solve(prior.centres(states, noise, iteration) - states)
            normals = prior.normals(noise, Stream.FORECAST, iteration, states.shape[1])
            forecast = update.step.forecast(states, drift, normals)
            states = update.analyse(prior, forecast, forecast, noise, iteration)
            yield states


def printed_step_sizes(settings: FilterSettings, error: Covariance) -> list[float]:
    # The paper's 0.5 is for U = I; this keeps its margin of stability in any units.
    schedule = Schedule(settings.step_size or 0.5 * smallest_variance(error), settings.step_decay)
    return [schedule.at(k) for k in range(settings.iterations)]
