"""The likelihood of a filter's unknown parameters, its gradient and its information, stage by stage.

Beside the ensemble runs one copy for each unknown, with that unknown nudged and the same noise. Their
differences are the sensitivities of the forecast, as in the scoring method of Gupta and Mehra (1974). By
Fisher's identity the gradient that they give is the E-step's expectation, so no smoother is needed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import log, pi
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.method import Handle, Submit, at_once
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.operators import Batch, dense, fold
from lenkf_dist.core.stage import Blocks, Memory, Plan
from lenkf_dist.core.unknowns import OBSERVATION_NOISE, Tunable, Unknown, values_at
from lenkf_dist.likelihoods.linear import LinearLikelihood
from lenkf_dist.methods.filter import Filter, Shard
from lenkf_dist.methods.predictives.gaussian import EnsemblePredictive, EnsemblePrior

_NUDGE = 0.003


class Evidence(NamedTuple):
    """From one stage, as a function of the offsets."""

    log_likelihood: float  # up to a constant
    score: np.ndarray
    information: np.ndarray
    observations: int

    @classmethod
    def none(cls, unknowns: int) -> "Evidence":
        return cls(0.0, np.zeros(unknowns), np.zeros((unknowns, unknowns)), 0)


@dataclass(frozen=True, kw_only=True)
class NudgedPlan(Plan):
    """The ensemble's plan, with those of its copies."""

    nudged: list[Plan]
    evidence: Evidence
    misfit: float  # the mean square of the whitened innovations


@dataclass(frozen=True, kw_only=True)
class SensitivityFilter(Filter):
    """For linear observations with Gaussian noise. It goes `passes` times through the first `stages` stages.

    A shard's samples are the ensemble's and then each copy's. The memory's "parameters" are the offsets.
    """

    model: Tunable
    predictive: EnsemblePredictive
    unknowns: tuple[Unknown, ...]
    stages: int
    passes: int

    @cached_property
    def rounds(self) -> int:
        return self.stages * self.passes

    def stage(self, stage: int, state: list[Handle], submit: Submit = at_once) -> list[Handle]:
        stage, offsets = stage % self.stages, submit(itemgetter("parameters"), state[-1])
        forecasts = [
            submit(self.forecast_copies, stage, members, state[i], offsets, lane=i)
            for i, members in enumerate(self.shards)
        ]
        return self.assimilate(stage, forecasts, state[-1], submit)

    def forecast_copies(self, stage: int, members: range, blocks: Blocks, offsets: np.ndarray) -> np.ndarray:
        """(copies, members, components)"""
        nudged = self._nudged(offsets)
        if not stage:
            return np.array([self.initial(members)["samples"]] * len(nudged))
        copies = zip(nudged, np.split(blocks["samples"], len(nudged)), strict=True)
        return np.array(
            [self.model.at(values).propagate(stage, members, states) for values, states in copies]
        )

    def plan(self, stage: int, summaries: list[np.ndarray], memory: Memory) -> NudgedPlan:
        propagated, nudged = np.concatenate(summaries, axis=1), self._nudged(memory["parameters"])
        noise = Noise(self.scheme.seed, stage, range(self.scheme.members))
        memory = self.predictive.learn_taper(stage, propagated[0], memory)
        priors = [
            self.predictive.prior(states, self.model.at(values).model_error(stage), memory, noise)
            for values, states in zip(nudged, propagated, strict=True)
        ]
        start = next((one.start for one in self.unknowns if one.name == OBSERVATION_NOISE), 1.0)
        factors = np.array([values.get(OBSERVATION_NOISE, start) / start for values in nudged])
        whole, extras = replace(self, model=self.model.at(nudged[0])).screened(stage, priors[0])
        likelihoods, evidence, misfit = [whole] * len(priors), Evidence.none(len(self.unknowns)), 0.0
        extras["log_likelihood"] = np.zeros(())
        if whole.count:
            to_units = whole.log_constant + whole.count * log(2 * pi * factors[0]) / 2
            whole = whole.scaled(factors[0] ** 0.5)  # whitened by the noise that the model began with
            batch = fold(whole, self.scheme.batch_size)
            likelihoods = [LinearLikelihood(batch.operator, batch.values).scaled(f**-0.5) for f in factors]
            evidence, misfit = _evidence(whole, batch, priors, factors)
            extras["log_likelihood"] += evidence.log_likelihood + to_units
        own, *others = (
            one.plan(prior, self.scheme, stage) for one, prior in zip(likelihoods, priors, strict=True)
        )
        return NudgedPlan(
            **vars(replace(own, extras=extras)),
            nudged=[self.predictive.share(plan) for plan in others],
            evidence=evidence,
            misfit=misfit,
        )

    def analyse(self, stage: int, members: range, plan: Any, forecast: np.ndarray) -> Shard:
        pairs = zip([plan, *plan.nudged], forecast, strict=True)
        shards = [Filter.analyse(self, stage, members, *pair) for pair in pairs]
        shards[0]["samples"] = np.concatenate([shard["samples"] for shard in shards])
        return shards[0]

    def _nudged(self, offsets: np.ndarray) -> list[dict[str, float]]:
        nudges = _NUDGE * np.eye(len(offsets) + 1, len(offsets), -1)
        return [values_at(self.unknowns, offsets + nudge) for nudge in nudges]


def _evidence(
    whole: Batch, batch: Batch, priors: list[EnsemblePrior], factors: np.ndarray
) -> tuple[Evidence, float]:
    """The innovation is N(0, S), with S = H P Hᵀ + factor·I. What folding left out is pure noise."""
    matrix, identity = batch.operator.matrix, np.eye(batch.count)
    innovations = batch.values - batch.operator.apply(np.array([prior.mean for prior in priors]))
    spreads = np.array([dense(matrix @ (matrix @ prior.covariance.matrix).T) for prior in priors])
    spreads += factors[:, None, None] * identity
    root = np.linalg.cholesky(spreads[0])
    whiten = np.linalg.inv(root)
    whitened, shifts = whiten @ innovations[0], (innovations[1:] - innovations[0]) @ whiten.T / _NUDGE
    growths = (whiten @ (spreads[1:] - spreads[0]) @ whiten.T / _NUDGE).reshape(len(shifts), -1)

    spare, rates = whole.count - batch.count, (factors[1:] / factors[0] - 1) / _NUDGE
    squares = (whole.values @ whole.values - batch.values @ batch.values) / factors[0] if spare else 0.0
    deviance = whitened @ whitened + 2 * np.log(root.diagonal()).sum() + squares + spare * log(factors[0])
    evidence = Evidence(
        -(deviance + whole.count * log(2 * pi)) / 2,
        (growths @ (np.outer(whitened, whitened) - identity).ravel() + rates * (squares - spare)) / 2
        - shifts @ whitened,
        shifts @ shifts.T + (growths @ growths.T + spare * np.outer(rates, rates)) / 2,
        whole.count,
    )
    return evidence, (whitened @ whitened + squares) / whole.count
