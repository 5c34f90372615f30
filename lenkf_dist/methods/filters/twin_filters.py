"""The likelihood of a filter's unknown parameters, its gradient and its information, stage by stage.

Beside the ensemble runs one twin for each unknown, with that unknown nudged and the same noise.
Their differences are the sensitivities of the forecast. By Fisher's identity the gradient that
they give is the E-step's expectation over all past states, so no smoother has to store those.
"""

from dataclasses import dataclass
from math import log, pi
from typing import Any, NamedTuple, Protocol

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.operators import Batch, dense, fold
from lenkf_dist.methods.filters.ensemble_analysis import Analysed, analyse_gaussian
from lenkf_dist.methods.filters.ensemble_predictive import EnsemblePredictive, EnsemblePrior
from lenkf_dist.methods.filters.filtering import DynamicModel
from lenkf_dist.methods.filters.settings import FilterSettings
from lenkf_dist.results.assimilation import Z95

OBSERVATION_NOISE, MODEL_NOISE = VARIANCES = ("observation_noise", "model_noise")
_NUDGE = 0.003


@dataclass(frozen=True)
class Unknown:
    """Estimators work with an offset from the start, in scales. A variance moves in its logarithm."""

    name: str
    start: float
    scale: float

    def value(self, offset: Any) -> Any:
        shift = self.scale * offset
        return self.start * np.exp(shift) if self.name in VARIANCES else self.start + shift

    def trace(self, offset: float, sd: float) -> Arrays:
        """The estimate and its 95% interval, as a record holds them."""
        ends = {"": 0, "_lower": -Z95, "_upper": Z95}
        return {f"{self.name}_trace{end}": np.asarray(self.value(offset + z * sd)) for end, z in ends.items()}


def traces(unknowns: tuple[Unknown, ...], offsets: np.ndarray, sds: np.ndarray) -> Arrays:
    parts = (one.trace(offset, sd) for one, offset, sd in zip(unknowns, offsets, sds, strict=True))
    return {name: value for part in parts for name, value in part.items()}


class Tunable(DynamicModel, Protocol):
    def at(self, values: dict[str, float]) -> "Tunable":
        """The model with these parameters, and with its noises scaled to these mean variances."""


class Evidence(NamedTuple):
    """From one stage, as a function of the offsets."""

    log_likelihood: float  # up to a constant
    score: np.ndarray
    information: np.ndarray
    observations: int

    @classmethod
    def none(cls, unknowns: int) -> "Evidence":
        return cls(0.0, np.zeros(unknowns), np.zeros((unknowns, unknowns)), 0)


@dataclass(frozen=True)
class TwinFilters:
    """For linear measurements with Gaussian noise. The state's "parameters" are the offsets."""

    model: Tunable
    unknowns: tuple[Unknown, ...]
    predictive: EnsemblePredictive
    settings: FilterSettings

    def fresh(self) -> Arrays:
        copies = (len(self.unknowns) + 1, self.settings.members, 1)
        return {"samples": np.tile(self.model.initial_mean, copies)}

    def values(self, offsets: np.ndarray) -> dict[str, float]:
        return {
            one.name: float(one.value(offset)) for one, offset in zip(self.unknowns, offsets, strict=True)
        }

    def propagate(self, stage: int, members: range, shard: Arrays) -> np.ndarray:
        if stage == 0:
            return np.tile(self.model.initial_mean, (len(self.unknowns) + 1, len(members), 1))
        twins = zip(self._twins(shard["parameters"]), shard["samples"], strict=True)
        return np.array([self.model.at(values).propagate(stage, members, states) for values, states in twins])

    def update(self, stage: int, state: Arrays, propagated: np.ndarray) -> tuple[Arrays, Analysed, Evidence]:
        """The next state, the ensemble's analysis, and this stage's evidence."""
        noise, twins = (
            Noise(self.settings.seed, stage, range(self.settings.members)),
            self._twins(state["parameters"]),
        )
        state = self.predictive.learn_taper(stage, propagated[0], state)
        seen: Any = self.model.measure(stage)
        batch = seen and fold(seen, self.settings.batch_size)
        priors, found, factors = [], [], self._noise_factors(twins)
        for values, states, factor in zip(twins, propagated, factors, strict=True):
            error: Any = self.model.at(values).model_error(stage)
            priors.append(self.predictive.prior(states, error, noise, state))
            scaled = batch and batch.scaled(factor**-0.5)
            found.append(analyse_gaussian(self.predictive, self.settings, priors[-1], scaled, noise, state))
        evidence = _evidence(seen, batch, priors, factors) if seen else Evidence.none(len(self.unknowns))
        return found[0].memory | {"samples": np.array([one.samples[-1] for one in found])}, found[0], evidence

    def _twins(self, offsets: np.ndarray) -> list[dict[str, float]]:
        return [self.values(offsets + nudge) for nudge in _NUDGE * np.eye(len(offsets) + 1, len(offsets), -1)]

    def _noise_factors(self, twins: list[dict[str, float]]) -> np.ndarray:
        start = next((one.start for one in self.unknowns if one.name == OBSERVATION_NOISE), 1.0)
        return np.array([values.get(OBSERVATION_NOISE, start) / start for values in twins])


def _evidence(seen: Batch, batch: Batch, priors: list[EnsemblePrior], factors: np.ndarray) -> Evidence:
    """The innovation is N(0, S), with S = H P Hᵀ + factor·I. What pooling left out is pure noise."""
    matrix, identity = batch.operator.matrix, np.eye(batch.count)
    innovations = batch.values - batch.operator.apply(np.array([prior.mean for prior in priors]))
    spreads = np.array([dense(matrix @ (matrix @ prior.covariance.matrix).T) for prior in priors])
    spreads += factors[:, None, None] * identity
    root = np.linalg.cholesky(spreads[0])
    whiten = np.linalg.inv(root)
    surprise, shifts = whiten @ innovations[0], (innovations[1:] - innovations[0]) @ whiten.T / _NUDGE
    growths = (whiten @ (spreads[1:] - spreads[0]) @ whiten.T / _NUDGE).reshape(len(shifts), -1)

    spare, rates = seen.count - batch.count, (factors[1:] / factors[0] - 1) / _NUDGE
    squares = (seen.values @ seen.values - batch.values @ batch.values) / factors[0] if spare else 0.0
    deviance = surprise @ surprise + 2 * np.log(root.diagonal()).sum() + squares + spare * log(factors[0])
    return Evidence(
        -(deviance + seen.count * log(2 * pi)) / 2,
        (growths @ (np.outer(surprise, surprise) - identity).ravel() + rates * (squares - spare)) / 2
        - shifts @ surprise,
        shifts @ shifts.T + (growths @ growths.T + spare * np.outer(rates, rates)) / 2,
        seen.count,
    )
