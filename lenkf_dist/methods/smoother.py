"""The backward pass, which turns the filter's forecasts into draws given the whole record.

It is the forward filtering, backward sampling of Carter and Kohn (1994) and Frühwirth-Schnatter (1994). With
a linear g = A, the next state observes this one: U^-1/2 x_t+1 = U^-1/2 A x_t + N(0, I). So a backward draw is
one more analysis, of the filter's own prior N(m_t, P_t), by y_t and by the member's x_t+1:

    x_t ~ N(·, (P_t⁻¹ + HᵀH + AᵀU⁻¹A)⁻¹)

Where A and U are diagonal in the same components as P_t, the next state's part needs no solve.

That makes it a `Filter` whose stages descend. Its gain does not depend on the members, so its shards never
meet, and it needs only the trail of the forward pass: a few vectors for each stage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Stacked
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.sparse.covariance import SparseInverseCovariance
from lenkf_dist.core.sparse.transition import WhitenedTransition
from lenkf_dist.core.stage import (
    Blocks,
    Collector,
    Conclusion,
    DynamicModel,
    Memory,
    Plan,
    Predictive,
    SmoothableModel,
    Trail,
)
from lenkf_dist.core.stage_priors import GaussianPrior
from lenkf_dist.core.step import FULL_STEP, Prior, Update
from lenkf_dist.methods.filter import Filter


def smoother(forward: Filter, trail: Trail, collectors: Sequence[Collector], draws: int = 0) -> Filter:
    """Run it over descending stages. A chain that starts before the record's end needs a spin-up."""
    assert isinstance(forward.model, SmoothableModel)
    scheme = replace(forward.scheme.one_full_step, members=max(forward.scheme.members, draws))
    return Filter(_Reversed(forward.model), _Recalled(forward.predictive, trail), scheme, collectors)


@dataclass(frozen=True)
class _Reversed(DynamicModel):
    forward: SmoothableModel

    @property
    def stages(self) -> int:
        return self.forward.stages

    def initial(self, noise: Noise) -> Blocks:
        return self.forward.initial(noise)

    def forecast(self, blocks: Blocks, noise: Noise) -> np.ndarray:
        return blocks["samples"]

    def likelihood(self, stage: int) -> "_WithNextState":
        return _WithNextState(self.forward)

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        return self.forward.interpret_smoothed(conclusion)


@dataclass(frozen=True)
class _Recalled(Predictive):
    """The prior that the forward pass had."""

    forward: Predictive
    trail: Trail

    meets = False

    def combine(self, model: _Reversed, summaries: list[Any], memory: Memory, noise: Noise) -> GaussianPrior:
        kept = self.trail[noise.stage]
        return replace(self.forward.recall(model.forward, noise.stage, kept), memory=kept)

    def conclude(
        self, stage: int, plan: Plan, analysis: Estimate, statistics: Sequence[Any]
    ) -> tuple[Conclusion, Memory]:
        return Conclusion(stage, plan.prior.estimate, analysis, filtered=plan.prior.memory), None


@dataclass(frozen=True)
class _WithNextState:
    model: SmoothableModel

    def plan(self, prior: GaussianPrior, scheme: Scheme, stage: int) -> Plan:
        model = self.model
        observed = model.likelihood(stage).as_gaussian(prior, scheme.seed, stage)

        def by(prior: GaussianPrior, operator: Any) -> list[Update]:
            return [
                Update(FULL_STEP, prior.covariance.gain(operator, 1.0), observed.values, keeps_anomaly=True)
            ]

        if stage + 1 == model.stages:
            return _Fresh(prior, by(prior, observed.operator), 0)
        transition, error = model.transition(stage + 1), model.model_error(stage + 1)
        if isinstance(transition, WhitenedTransition) and not transition.transport:
            assert isinstance(prior.covariance, SparseInverseCovariance)
            covariance, pull = prior.covariance.given(transition)
            prior, expected = replace(prior, covariance=covariance), transition.apply(prior.mean[None])
            return _Narrowed(
                prior, by(prior, observed.operator), 0, error=error, pull=pull, expected=expected
            )
        prior = replace(prior, perturb=partial(_as_in_the_filter, prior.perturb, observed.count))
        return _Stacked(prior, by(prior, Stacked(observed.operator, transition)), 0, error=error)


class _Fresh(Plan):
    """The members start as new draws from the prior. Their `forecast` is their state at the next stage."""

    def of_shard(self, forecast: np.ndarray, noise: Noise) -> tuple[np.ndarray, Prior, Sequence[Update]]:
        start = self.prior.covariance.colour(self.normals(forecast, noise))
        start += self.prior.mean
        return start, self.prior, self.updates

    def normals(self, forecast: np.ndarray, noise: Noise) -> np.ndarray:
        return self.prior.normals(noise, Stream.START, 0, forecast.shape[1])


@dataclass(frozen=True, kw_only=True)
class _Stacked(_Fresh):
    """The next state is further values of the analysis."""

    error: Covariance  # U, of the step to it

    def of_shard(self, forecast: np.ndarray, noise: Noise) -> tuple[np.ndarray, Prior, Sequence[Update]]:
        start, prior, (update,) = super().of_shard(forecast, noise)
        values = np.hstack([np.tile(update.values, (len(start), 1)), self.error.whiten(forecast)])
        return start, prior, [replace(update, values=values)]


@dataclass(frozen=True, kw_only=True)
class _Narrowed(_Fresh):
    """The next state observes each component alone, so the starts are drawn given it, in closed form."""

    error: Covariance
    expected: np.ndarray  # U^-1/2 A m
    pull: np.ndarray  # of each innovation on its component's normal

    def normals(self, forecast: np.ndarray, noise: Noise) -> np.ndarray:
        return super().normals(forecast, noise) + self.pull * (self.error.whiten(forecast) - self.expected)


def _as_in_the_filter(
    perturb: Any, observations: int, noise: Noise, stream: int, iteration: int, width: int
) -> np.ndarray:
    """With the filter's own perturbations, the two spreads share their sampling error and can be compared."""
    if stream != Stream.ANALYSIS:
        return perturb(noise, stream, iteration, width)
    later = perturb(noise, Stream.BACKWARD, iteration, width - observations)
    return np.hstack([perturb(noise, stream, iteration, observations), later])
