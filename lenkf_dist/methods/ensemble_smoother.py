"""The backward pass for any propagator: the ensemble form of Rauch, Tung and Striebel's (1965) smoother.

Each member of the analysis at t moves by how far a smoothed member at t + 1 lies from its forecast:

    x_t ← x_t + C S⁻¹ (x_t+1 − g(x_t) − u)      u ~ N(0, U)
    C = ρ ∘ cov(x_t, g(x_t))                    S = ρ ∘ cov(g(x_t)) + U

ρ is a taper, and the trail holds the filter's members. Counting what inflation added as part of U is ours.
The pass then forgets as the filter did, where a model without noise would otherwise be run backwards.

So is the cross-validation. A regression fits its own members better than it fits the truth, so each member's
anomaly moves by the regression on the other folds, as in Houtekamer and Mitchell's (1998) double EnKF. The
same folds choose ρ: the filter's knows only one time, and misses what a flow or a delay carries further.
"""

from dataclasses import dataclass, field, replace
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
from lenkf_dist.methods.localisation import DistanceTaper, EnsembleMemory, Taper
from lenkf_dist.methods.perturbations import decorrelated, ensemble_normals
from lenkf_dist.methods.predictives.gaussian import plus, tapered

_JITTER = 1e-6  # of each variance, since S may be singular
_FOLDS, _TRIAL_STAGES = 3, 3


@dataclass(frozen=True)
class EnsembleSmoother(Filter):
    """Run it from the last stage down, with the plain `Predictive`. Shards propagate; one task solves."""

    model: Any
    trail: Trail = field(kw_only=True)
    taper: Taper | None = field(kw_only=True)
    learnt: EnsembleMemory = field(kw_only=True)  # by the end of the forward pass

    def trials(self, submit: Submit) -> list[Handle]:
        """For a few stages, what each of `_tapers` leaves unexplained."""
        if self.taper is None or self.rounds < 2 or self.scheme.members < _FOLDS:
            return []
        stages = np.unique(np.linspace(0, self.rounds - 2, _TRIAL_STAGES + 1)[1:].astype(int)).tolist()
        return [
            submit(
                self.trial,
                stage,
                [submit(self.pair, stage, one, lane=i) for i, one in enumerate(self.shards)],
            )
            for stage in stages
        ]

    def trial(self, stage: int, pairs: list[np.ndarray]) -> list[float]:
        first = self._regression(stage, *np.concatenate(pairs, axis=1))
        before, after = (one - one.mean(axis=0) for one in (first.states, first.propagated + first.errors()))
        tried = (replace(first, weights=self._weights(taper)) for taper in self._tapers())
        scales = before.var(axis=0) + 1e-300
        return [((before - one.held_out(after)).var(axis=0) / scales).mean() for one in tried]

    def with_best_taper(self, trials: list[list[float]]) -> "EnsembleSmoother":
        return replace(self, taper=self._tapers()[np.sum(trials, axis=0).argmin()]) if trials else self

    def stage(self, stage: int, state: list[Handle], submit: Submit = at_once) -> list[Handle]:
        return self.assimilate(stage, self._forecasts(stage, state, submit), None, submit)

    def forecast(self, stage: int, members: range, blocks: Blocks) -> np.ndarray:
        """(3, members, components): their `pair`, and the next stage's smoothed members."""
        return np.array([*self.pair(stage, members), blocks["samples"]])

    def pair(self, stage: int, members: range) -> np.ndarray:
        """The filter's members, and their g."""
        own = self.trail[stage]["members"].reshape(self.scheme.members, -1)[members.start : members.stop]
        return np.array(
            [own, own if stage + 1 == self.rounds else self.model.propagate(stage + 1, members, own)]
        )

    def plan(self, stage: int, summaries: list[np.ndarray], memory: Memory) -> Plan:
        states, propagated, later = np.concatenate(summaries, axis=1)
        estimate = Moments.of(states).estimate
        if stage + 1 < self.rounds:
            states = states + self._regression(stage, states, propagated).moves(later)
        return Plan(DrawnPrior(estimate=estimate, starts=states), [STAY], 0)

    def _regression(self, stage: int, states: np.ndarray, propagated: np.ndarray) -> "_Regression":
        if self.model.may_fail:
            propagated = replace_failed(self.scheme.seed, stage + 1, [propagated])[0]
        error, stated = self.model.model_error(stage + 1), self.trail[stage + 1]["forecast_variance"]
        added = (stated - propagated.var(axis=0, ddof=1) - error.variances).clip(0)
        noise = Noise(self.scheme.seed, stage, range(len(states)))
        return _Regression(states, propagated, self._weights(self.taper), error, added, stated, noise)

    def _tapers(self) -> list[Taper | None]:
        """The filter's, a wider one, and none if the state is small enough."""
        if isinstance(taper := self.taper, DistanceTaper):
            return [taper, taper.widened(self.learnt), *([] if taper.is_sparse else [None])]
        return [taper, None]

    def _weights(self, taper: Taper | None) -> Any:
        return taper.weights(self.learnt) if taper else np.ones((1, 1))


@dataclass(frozen=True)
class _Regression:
    """Of a stage's members on their forecasts."""

    states: np.ndarray
    propagated: np.ndarray
    weights: Any  # ρ
    error: Any  # the model's U
    added: np.ndarray  # the variances that inflation and any learnt noise added
    stated: np.ndarray  # those of the filter's forecast
    noise: Noise

    def moves(self, later: np.ndarray) -> np.ndarray:
        if ((self.error.variances - self.added) / (self.stated + 1e-300)).sum() <= 0:
            # Without a u to speak of, a member's own later state keeps what the taper drops of their link.
            # Its forecast was inflated and the truth's was not, so the honest one to take lies between.
            centre, spread = Moments.of(self.propagated).estimate
            growth = (1 + self.added / np.where(spread > 0, spread, np.inf)) ** 0.25
            deviations = later - centre - growth * (self.propagated - centre)
        else:  # it is correlated with the member's own u, which a fresh one would not allow for
            deviations = np.roll(later, 1, axis=0) - self.propagated - self.errors()
        if len(later) < _FOLDS:
            return self.fitted_to(slice(None), deviations)
        mean = deviations.mean(axis=0, keepdims=True)
        anomalies = self.held_out(deviations - mean)
        return anomalies - anomalies.mean(axis=0) + self.fitted_to(slice(None), mean)

    def errors(self) -> np.ndarray:
        """A fresh u for each member."""
        both, size = np.hstack([self.states, self.propagated]), len(self.added)
        own, added = (
            part.colour(decorrelated(ensemble_normals(self.noise, Stream.BACKWARD, i, size), both))
            for i, part in enumerate((self.error, DiagonalCovariance(self.added)))
        )
        return own + added

    def held_out(self, deviations: np.ndarray) -> np.ndarray:
        """C S⁻¹ times each member's row, with C and S from the other folds."""
        moves = np.empty(deviations.shape)
        for held in np.arange(len(moves)) % _FOLDS == np.arange(_FOLDS)[:, None]:
            moves[held] = self.fitted_to(~held, deviations[held])
        return moves

    def fitted_to(self, members: Any, deviations: np.ndarray) -> np.ndarray:
        before, after = (
            (one - one.mean(axis=0)) / (len(one) - 1) ** 0.5
            for one in (self.states[members], self.propagated[members])
        )
        ridge = DiagonalCovariance(np.where(self.stated > 0, self.added + _JITTER * self.stated, 1.0))
        spread = plus(plus(tapered(after, after, self.weights), self.error).matrix, ridge)
        return (tapered(before, after, self.weights) @ spread.solve(deviations).T).T
