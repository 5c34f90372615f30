"""The backward pass for any propagator: the ensemble form of Rauch, Tung and Striebel's (1965) smoother.

Each member of the analysis at t moves by how far a smoothed member at t + 1 lies from its forecast:

    x_t ← x_t + C S⁻¹ (x_t+1 − g(x_t) − u)      u ~ N(0, U)
    C = ρ ∘ cov(x_t, g(x_t))                    S = ρ ∘ cov(g(x_t)) + U

ρ is the filter's taper, and the trail holds its members. Counting what inflation added as part of U is ours.
The pass then forgets as the filter did, where a model without noise would otherwise be run backwards.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lenkf_dist.core.covariances import DiagonalCovariance
from lenkf_dist.core.method import Handle, Submit, at_once
from lenkf_dist.core.moments import Moments
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.stage import Blocks, Memory, Plan, Trail
from lenkf_dist.core.stage_priors import DrawnPrior
from lenkf_dist.likelihoods.linear import STAY
from lenkf_dist.methods.failures import replace_failed
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.localisation import EnsembleMemory, Taper
from lenkf_dist.methods.perturbations import decorrelated, ensemble_normals
from lenkf_dist.methods.predictives.gaussian import plus, tapered

_JITTER = 1e-6  # of each variance, since S may be singular


@dataclass(frozen=True)
class EnsembleSmoother(Filter):
    """Run it from the last stage down, with the plain `Predictive`. Shards propagate; one task solves."""

    model: Any
    trail: Trail = field(kw_only=True)
    taper: Taper | None = field(kw_only=True)
    learnt: EnsembleMemory = field(kw_only=True)  # by the end of the forward pass

    def stage(self, stage: int, state: list[Handle], submit: Submit = at_once) -> list[Handle]:
        return self.assimilate(stage, self._forecasts(stage, state, submit), None, submit)

    def forecast(self, stage: int, members: range, blocks: Blocks) -> np.ndarray:
        """(3, members, components): the filter's members, their g, and the next stage's smoothed ones."""
        later = blocks["samples"]
        own = self.trail[stage]["members"].reshape(-1, later.shape[1])[members.start : members.stop]
        is_last = stage + 1 == self.rounds
        return np.array([own, own if is_last else self.model.propagate(stage + 1, members, own), later])

    def plan(self, stage: int, summaries: list[np.ndarray], memory: Memory) -> Plan:
        states, propagated, later = np.concatenate(summaries, axis=1)
        estimate = Moments.of(states).estimate
        if stage + 1 < self.rounds:
            if self.model.may_fail:
                propagated = replace_failed(self.scheme.seed, stage + 1, [propagated])[0]
            # A member's own later state is correlated with it, which a fresh u would not allow for.
            states = states + self._moves(stage, states, propagated, np.roll(later, 1, axis=0))
        return Plan(DrawnPrior(estimate=estimate, starts=states), [STAY], 0)

    def _moves(self, stage: int, states: np.ndarray, propagated: np.ndarray, later: np.ndarray) -> np.ndarray:
        (members, size), error = states.shape, self.model.model_error(stage + 1)
        before, after = ((one - one.mean(axis=0)) / (members - 1) ** 0.5 for one in (states, propagated))
        weights = self.taper.weights(self.learnt) if self.taper else np.ones((size, size))
        stated = self.trail[stage + 1]["forecast_variance"]
        added = DiagonalCovariance((stated - np.square(after).sum(axis=0) - error.variances).clip(0))
        noise = Noise(self.scheme.seed, stage, range(members))
        for iteration, part in enumerate((error, added)):
            normals = ensemble_normals(noise, Stream.BACKWARD, iteration, size)
            propagated = propagated + part.colour(decorrelated(normals, np.hstack([before, after])))
        ridge = np.where(stated > 0, added.variances + _JITTER * stated, 1.0)
        spread = plus(plus(tapered(after, after, weights), error).matrix, DiagonalCovariance(ridge))
        return (tapered(before, after, weights) @ spread.solve(later - propagated).T).T
