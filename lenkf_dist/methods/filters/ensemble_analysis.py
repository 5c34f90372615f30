"""A stage of Algorithm 4 under the ensemble's Gaussian predictive, or under the mixture where that holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.covariances import DiagonalCovariance
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Moments
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Batch, Selection, fold
from lenkf_dist.methods.filters.chains import Chain
from lenkf_dist.methods.filters.ensemble_predictive import EnsemblePredictive, EnsemblePrior, ensemble_normals
from lenkf_dist.methods.filters.filtering import (
    DynamicModel,
    Estimate,
    Observed,
    Summary,
    check_sound,
    plan_chain,
)
from lenkf_dist.methods.filters.gathered import SinglePass
from lenkf_dist.methods.filters.imputation import LatentResponses
from lenkf_dist.methods.filters.inflation import no_history
from lenkf_dist.methods.filters.linearisation import NonlinearMeasurement
from lenkf_dist.methods.filters.nonlinear_chains import MetropolisChain, effective_size
from lenkf_dist.methods.filters.predictive import MixturePrior
from lenkf_dist.methods.filters.settings import FilterSettings
from lenkf_dist.methods.filters.small_stage import LARGEST_SMALL_STATE, small_stage

# With less model error than this share of the forecast's variance, the ensemble is the filter's
# only memory, and replacing members by fresh draws loses the truth.
_LEAST_ERROR_TO_REDRAW = 0.1
_SHARP = 1e-3
_NO_NORMALS = np.empty((0, 0), np.float32)


class Analysed(NamedTuple):
    samples: np.ndarray  # (kept iterations, members, components)
    forecast: Estimate
    analysis: Estimate
    memory: Arrays
    misfit: float = np.nan


@dataclass(frozen=True)
class LangevinAnalysis(SinglePass):
    predictive: EnsemblePredictive
    settings: FilterSettings
    summarise: Summary | None = None
    tries_mixture: bool = False

    def update(self, index: int, state: Arrays, propagated: np.ndarray) -> tuple[Arrays, Arrays]:
        noise = Noise(self.settings.seed, index, range(self.members))
        seen, error = self.model.measure(index), self.model.model_error(index)
        memory = self.predictive.learn_taper(index, propagated[-1], state)
        found = self._under_mixture(propagated, error, seen, noise, memory) if self.tries_mixture else None
        if found is None and index and self._is_small(error, seen):
            found = self._in_one_kernel(propagated[-1], error, seen, noise, memory)
        if found is None:
            found = self._under_gaussian(propagated[-1], error, seen, noise, memory)
        samples = found.samples if self.tries_mixture else found.samples[-1:]
        return found.memory | {"samples": samples}, record_stage(self.model, index, found, self.summarise)

    def _is_small(self, error: Any, seen: Observed) -> bool:
        return (
            self._has_plain_settings
            and isinstance(error, DiagonalCovariance)
            and isinstance(seen, Batch)
            and isinstance(seen.operator, Selection)
            and seen.operator.size <= LARGEST_SMALL_STATE
        )

    @cached_property
    def _has_plain_settings(self) -> bool:
        settings, predictive = self.settings, self.predictive
        one_full_step = (settings.iterations, settings.step_size, settings.batch_size) == (1, None, None)
        return one_full_step and predictive.taper is not None and not predictive.parameters

    def _in_one_kernel(
        self, propagated: np.ndarray, error: Any, seen: Any, noise: Noise, memory: Arrays
    ) -> Analysed:
        taper: Any = self.predictive.taper
        seen = fold(seen, None)
        size, fixed = propagated.shape[1], self.predictive.inflation
        inflation = memory["inflation"] if "inflation" in memory else np.full(size, fixed or 1.0)
        states, rows, history, misfit = small_stage(
            propagated,
            inflation,
            memory["moves"] if "moves" in memory else no_history(),
            taper.weights(memory),
            error.variances,
            seen.operator.index,
            seen.operator.weight,
            seen.values,
            _NO_NORMALS if error.is_zero else ensemble_normals(noise, Stream.START, 0, size),
            ensemble_normals(noise, Stream.ANALYSIS, 0, seen.count),
        )
        memory = memory if fixed else memory | {"inflation": rows[4], "moves": history}
        return Analysed(states[None], Estimate(rows[0], rows[1]), Estimate(rows[2], rows[3]), memory, misfit)

    def _under_gaussian(
        self, propagated: np.ndarray, error: Any, seen: Observed, noise: Noise, memory: Arrays
    ) -> Analysed:
        settings, prior = self.settings, self.predictive.prior(propagated, error, noise, memory)
        if seen is None or (
            isinstance(seen, NonlinearMeasurement | LatentResponses)
            and np.mean(error.variances / (prior.covariance.variances + 1e-300)) < _LEAST_ERROR_TO_REDRAW
        ):
            settings = replace(settings, iterations=1, burn_in=0, step_size=None)
        return analyse_gaussian(self.predictive, settings, prior, seen, noise, memory)

    def _under_mixture(
        self, propagated: np.ndarray, error: Any, seen: Observed, noise: Noise, memory: Arrays
    ) -> Analysed | None:
        """None if a member has no likely ancestor but its own, for then the mixture has holes."""
        prior = MixturePrior.build(propagated.reshape(-1, propagated.shape[2]), error)
        start = propagated[-1] + error.colour(prior.normals(noise, Stream.START, 0, propagated.shape[2]))
        if np.median(effective_size(prior.ancestor_weights(start[:32]))) < 2 * len(propagated):
            return None
        chain = plan_chain(self.settings, noise.stage, prior, seen)
        samples, before = _kept(chain, start, noise, self.settings.burn_in), Moments.of(prior.pool)
        forecast = Estimate(before.mean, before.variance + error.variances)
        return Analysed(samples, forecast, estimate_of(samples), memory)


def analyse_gaussian(
    predictive: EnsemblePredictive,
    settings: FilterSettings,
    prior: EnsemblePrior,
    seen: Observed,
    noise: Noise,
    memory: Arrays,
) -> Analysed:
    if not (seen is None or isinstance(seen, (LatentResponses, NonlinearMeasurement))):
        seen = fold(seen, settings.batch_size)
    chain = plan_chain(settings, noise.stage, prior, seen, prior.forecasts)
    samples = _kept(chain, prior.forecasts, noise, settings.burn_in)
    analysis, misfit, freedom = estimate_of(samples), np.nan, None
    linear = chain.pooled if isinstance(chain, MetropolisChain) else seen
    if isinstance(linear, Batch):
        before, after = linear.values - linear.operator.apply(np.array([prior.mean, analysis.mean]))
        pull, misfit = linear.operator.adjoint(after[None])[0], before @ after / linear.count
        freedom = float(linear.operator.apply(samples[-1]).var(axis=0, ddof=1).sum())
    elif seen is None:
        pull = np.zeros(len(prior.mean))
    else:
        pull = _regularised_solve(prior, analysis.mean - prior.mean)
    memory = predictive.learn_inflation(prior, analysis, pull, freedom, memory)
    return Analysed(samples, Estimate(prior.mean, prior.covariance.variances), analysis, memory, misfit)


def record_stage(model: DynamicModel, stage: int, found: Analysed, summarise: Summary | None) -> Arrays:
    check_sound(stage, found.forecast, found.analysis)
    record = model.record(stage, found.forecast, found.analysis)
    record["misfit"] = np.array(found.misfit)
    return record | summarise(found.samples) if summarise else record


def estimate_of(samples: np.ndarray) -> Estimate:
    moments = Moments.of(samples.reshape(-1, samples.shape[-1]))
    return Estimate(moments.mean, moments.variance)


def _kept(chain: Chain, start: np.ndarray, noise: Noise, burn_in: int) -> np.ndarray:
    return np.array([states for k, states in enumerate(chain.run(start, noise)) if k >= burn_in])


def _regularised_solve(prior: EnsemblePrior, shift: np.ndarray) -> np.ndarray:
    """P⁻¹ shift, for a P that may be singular: the gain of a sharp observation of everything."""
    sd = np.sqrt(prior.covariance.variances)
    everything = Selection(np.arange(len(sd)), 1 / np.where(sd > 0, sd, 1), len(sd))
    scaled = everything.apply(shift[None])
    left = scaled - everything.apply(prior.covariance.gain(everything, _SHARP).apply(scaled))
    return everything.adjoint(left / _SHARP)[0]
