"""A stage with a nonlinear measurement, by variance splitting: γ = h(x) + N(0, α), y = γ + N(0, 1 − α)."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

import numpy as np

from lenkf_dist.core.covariances import smallest_variance
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.noise import Noise, Stream, generator
from lenkf_dist.core.operators import Batch, fold, random_rows
from lenkf_dist.core.step import Step
from lenkf_dist.methods.filters.chains import FULL_STEP, printed_step_sizes
from lenkf_dist.methods.filters.linearisation import Linearisation, NonlinearMeasurement, log_density
from lenkf_dist.methods.filters.predictive import GaussianPrior, MixturePrior, StagePrior
from lenkf_dist.methods.filters.settings import FilterSettings

# Successive iterations take these parts of α: bold steps cross modes, and short ones are accepted.
_LADDER = (1, 1 / 4, 1, 1 / 32)
# In more dimensions, too few draws of the predictive come near the posterior.
LARGEST_RESAMPLED_STATE = 10
_MOST_LINEARISATIONS = 12
_FEWEST_EFFECTIVE_DRAWS = 8
_MOST_CANDIDATE_VALUES = 2**19


@dataclass(frozen=True)
class MetropolisChain:
    """The calibrated step on a linearised measurement, as a proposal that the true one accepts or refuses.

    With step h = α, the split step is reversible for the linearised posterior and has the same gain
    at every α. So the chance of acceptance depends only on what the linearisation misses.
    """

    prior: StagePrior
    measurement: NonlinearMeasurement
    first: np.ndarray  # every member's state after the first iteration
    pooled: Batch
    gain: Gain
    checks: list[tuple[float, np.ndarray, Batch]]  # for each later iteration: α, rows, their linearisation

    @classmethod
    def plan(
        cls,
        settings: FilterSettings,
        stage: int,
        prior: StagePrior,
        seen: NonlinearMeasurement,
        forecasts: np.ndarray | None,
    ) -> "MetropolisChain":
        """`forecasts` are all members' draws of a Gaussian prior. A mixture brings its own pool."""
        if isinstance(prior, MixturePrior):
            first = _start_from_pool(settings, stage, prior, seen, prior.pool)
        elif forecasts is None or (settings.iterations > 1 and forecasts.shape[1] <= LARGEST_RESAMPLED_STATE):
            assert isinstance(prior, GaussianPrior)
            first = _start_from_pool(settings, stage, prior, seen, np.tile(prior.mean, (settings.members, 1)))
        else:
            first = _solve_linearised(settings, stage, prior, seen, forecasts, forecasts)
        line, rng = Linearisation(seen, first), generator(settings.seed, Stream.BATCH, stage)
        whole = line.take(np.arange(seen.count)) if (settings.batch_size or np.inf) >= seen.count else None
        pooled, checks = fold(whole or line, settings.batch_size), []
        for k in range(settings.iterations - 1):
            rows = random_rows(seen.count, settings.batch_size, rng)
            checks.append((settings.split * _LADDER[k % len(_LADDER)], rows, whole or line.take(rows)))
        return cls(prior, seen, first, pooled, prior.covariance.gain(pooled.operator, 1.0), checks)

    def run(self, start: np.ndarray, noise: Noise) -> Iterator[np.ndarray]:
        states = self.first[noise.members.start : noise.members.stop]
        yield states
        for iteration, (split, rows, line) in enumerate(self.checks, 1):
            proposal = self._propose(states, split, noise, iteration)
            both = np.vstack([states, proposal])
            linear = log_density(line.values - line.operator.apply(both))
            before, after = np.split(self.measurement.log_likelihood(both, rows) - linear, 2)
            log_ratio = (after - before) * (self.measurement.count / len(rows))
            accepted = np.log(noise.uniform(Stream.PARAMETER, iteration, 1)) < log_ratio[:, None]
            states = np.where(accepted, proposal, states)
            yield states

    def _propose(self, states: np.ndarray, split: float, noise: Noise, iteration: int) -> np.ndarray:
        prior, (operator, values) = self.prior, (self.pooled.operator, self.pooled.values)
        gamma = split * values + (1 - split) * operator.apply(states)
        gamma += sqrt(split * (1 - split)) * noise.normal(Stream.LATENT, iteration, len(values), float)
        draws = prior.covariance.colour(noise.normal(Stream.FORECAST, iteration, states.shape[1], float))
        pull = prior.centres(states, noise, iteration) - states
        forecast = Step(2 * split, prior_is_metric=True).forecast(states, pull, draws)
        errors = sqrt(split) * noise.normal(Stream.ANALYSIS, iteration, len(values), float)
        return FULL_STEP.analyse(forecast, self.gain, gamma, errors)


def _solve_linearised(
    settings: FilterSettings,
    stage: int,
    prior: StagePrior,
    seen: NonlinearMeasurement,
    forecasts: np.ndarray,
    around: np.ndarray,
) -> np.ndarray:
    """One full step from `forecasts`, repeated with the same noise until its linearisation settles."""
    noise = Noise(settings.seed, stage, range(len(forecasts)))
    for sweep in range(_MOST_LINEARISATIONS):
        batch = fold(Linearisation(seen, around), settings.batch_size)
        errors = prior.normals(noise, Stream.ANALYSIS, 0, batch.count)
        states = FULL_STEP.analyse(
            forecasts, prior.covariance.gain(batch.operator, 1.0), batch.values, errors
        )
        if (np.square(states - around).mean(axis=0) <= 0.05 * states.var(axis=0)).all():
            break
        around = states if sweep < _MOST_LINEARISATIONS // 2 else (around + states) / 2
    return states


def _start_from_pool(
    settings: FilterSettings, stage: int, prior: StagePrior, seen: NonlinearMeasurement, ancestors: np.ndarray
) -> np.ndarray:
    """Resample draws of the predictive by their likelihood, which weighs modes that no step would cross."""
    rng = generator(settings.seed, Stream.ANCESTOR, stage)

    def perturbed(centres: np.ndarray) -> np.ndarray:
        return centres + prior.covariance.colour(rng.standard_normal(centres.shape))

    copies, draws, scores = 1, ancestors[:0], np.empty(0)
    while not len(draws) or (
        effective_size(_weights(scores)) < 2 * settings.members
        and len(draws) * (seen.count + draws.shape[1]) < _MOST_CANDIDATE_VALUES
    ):
        more = perturbed(np.tile(ancestors, (copies, 1)))
        draws, copies = np.vstack([draws, more]), 2 * copies
        scores = np.concatenate([scores, seen.total_log_likelihood(more, settings.batch_size)])
    power, enough = 1.0, min(_FEWEST_EFFECTIVE_DRAWS, len(draws) / 2)
    while effective_size(weights := _weights(power * scores)) < enough:
        power /= 2
    marks = (rng.uniform() + np.arange(settings.members)) / settings.members
    chosen = rng.permutation(
        np.searchsorted(weights.cumsum(), marks * weights.sum()).clip(max=len(draws) - 1)
    )
    if power == 1:
        return draws[chosen]
    # The observations are too sharp for any draw, so solve from the nearest, unless that fits them worse.
    forecasts = perturbed(ancestors[chosen % len(ancestors)])
    solved = _solve_linearised(settings, stage, prior, seen, forecasts, draws[chosen])
    better = np.median(seen.total_log_likelihood(solved, settings.batch_size)) > np.median(scores[chosen])
    return solved if better else draws[chosen]


def _weights(scores: np.ndarray) -> np.ndarray:
    return np.exp(scores - scores.max())


def effective_size(weights: np.ndarray) -> np.ndarray:
    return weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)


@dataclass(frozen=True)
class PrintedSplitChain:
    """Section 3.4: Langevin steps on (x, γ), with γ started at y, and again at each new mini-batch."""

    prior: StagePrior
    measurement: NonlinearMeasurement
    split: float
    unit: float  # the variance that counts as 1 for the step size, since γ is whitened and x is not
    steps: list[tuple[Step, np.ndarray]]

    @classmethod
    def plan(
        cls, settings: FilterSettings, stage: int, prior: StagePrior, seen: NonlinearMeasurement
    ) -> "PrintedSplitChain":
        rng, steps = generator(settings.seed, Stream.BATCH, stage), []
        for size in printed_step_sizes(settings, prior.covariance):
            rows = random_rows(seen.count, settings.batch_size, rng)
            steps.append((Step(size, len(rows) / seen.count, calibrated=False), rows))
        return cls(prior, seen, settings.split, smallest_variance(prior.covariance), steps)

    def run(self, start: np.ndarray, noise: Noise) -> Iterator[np.ndarray]:
        prior, seen, split, states = self.prior, self.measurement, self.split, start
        scales = np.sqrt(prior.covariance.variances)
        for iteration, (step, rows) in enumerate(self.steps):
            values = seen.values[rows]
            if iteration == 0 or step.fraction < 1:
                gamma = np.tile(values, (len(states), 1))
            residuals = (gamma - seen.predict(states, rows)) / split
            drift = prior.covariance.solve(prior.centres(states, noise, iteration) - states)
            drift += seen.pull_back(states, rows, residuals, scales) / step.fraction
            normals = prior.normals(noise, Stream.FORECAST, iteration, states.shape[1])
            states = step.forecast(states, drift, normals)

            own = Step(step.size / self.unit, step.fraction, calibrated=False)
            gamma = own.forecast(gamma, -residuals, noise.normal(Stream.LATENT, iteration, len(rows), float))
            errors = own.analysis_sd * sqrt(1 - split) * noise.normal(Stream.ANALYSIS, iteration, len(rows))
            gamma += (values - gamma - errors) / (1 + own.ridge * (1 - split))
            yield states
