"""The baselines: Algorithm 1 (the EnKF with perturbed observations) and the LETKF (Hunt et al. 2007)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lenkf_dist.core.covariances import DenseCovariance, SparseCovariance
from lenkf_dist.core.moments import Moments
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import places, row_batches
from lenkf_dist.core.stage import AdditiveModel, Memory, Plan
from lenkf_dist.core.stage_priors import DrawnPrior
from lenkf_dist.likelihoods.linear import STAY
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.localisation import DistanceTaper, taper_between
from lenkf_dist.methods.predictives.gaussian import EnsemblePredictive


@dataclass(frozen=True, kw_only=True)
class KalmanBaseline(Filter):
    """Model error is added to the members, and all covariances are theirs. One task analyses them all."""

    model: AdditiveModel
    inflation: float
    taper: DistanceTaper | None  # only for linear observations
    transform: bool  # the LETKF

    def plan(self, stage: int, summaries: list[np.ndarray], memory: Memory) -> Plan:
        states = np.concatenate(summaries)
        noise, mean = Noise(self.scheme.seed, stage, range(len(states))), states.mean(axis=0)
        states = mean + self.inflation * (states - mean)
        states += self.model.model_error(stage).colour(noise.centred(Stream.START, 0, len(mean), float))
        prior = DrawnPrior(estimate=Moments.of(states).estimate, starts=states)
        likelihood, extras = self.screened(stage, prior)
        analysis = self._update(states, likelihood, noise) if likelihood.count else states
        return Plan(replace(prior, starts=analysis), [STAY], 0, extras=extras)

    def _update(self, states: np.ndarray, likelihood: Any, noise: Noise) -> np.ndarray:
        predicted = likelihood.predict(states)
        mean, expected = states.mean(axis=0), predicted.mean(axis=0)
        anomalies, spread, innovation = states - mean, predicted - expected, likelihood.values - expected
        if self.transform and self.taper:
            return mean + _local_transforms(
                anomalies, spread, innovation, self.taper, places(likelihood.operator)
            )
        if self.transform:
            return mean + _transforms(spread, innovation, np.ones((1, likelihood.count)))[0] @ anomalies
        innovations = (
            likelihood.values - predicted - noise.centred(Stream.ANALYSIS, 0, likelihood.count, float)
        )
        if self.taper:
            matrix = EnsemblePredictive(self.taper, 1.0).covariance(anomalies, {})
            covariance = SparseCovariance(matrix) if self.taper.is_sparse else DenseCovariance(matrix)
            return states + covariance.gain(likelihood.operator, 1.0).apply(innovations)
        left, values, right = np.linalg.svd(spread, full_matrices=False)
        return states + (innovations @ right.T * (values / (values**2 + len(states) - 1))) @ (
            left.T @ anomalies
        )


def _local_transforms(
    anomalies: np.ndarray,
    spread: np.ndarray,
    innovation: np.ndarray,
    taper: DistanceTaper,
    observed_at: np.ndarray,
) -> np.ndarray:
    """Each component is analysed on its own, with the observations' precision tapered by distance."""
    assert taper.radius is not None
    updated = np.empty_like(anomalies)
    for components in row_batches(anomalies.shape[1], 64):
        weights = taper_between(taper.points[components], taper.points[observed_at], taper.radius)
        near = weights.any(axis=0)
        transforms = _transforms(spread[:, near], innovation[near], weights[:, near])
        updated[:, components] = np.einsum("cij,jc->ic", transforms, anomalies[:, components])
    return updated


def _transforms(spread: np.ndarray, innovation: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of `weights`, the matrix that takes anomalies to the analysis less the forecast mean."""
    freedom, weighted = len(spread) - 1, spread * weights[:, None, :]
    values, vectors = np.linalg.eigh(weighted @ spread.T)
    precision = values.clip(0)[:, None, :] + freedom
    shift = (weighted @ innovation)[:, None, :] @ (vectors / precision) @ vectors.mT
    return shift + (vectors * np.sqrt(freedom / precision)) @ vectors.mT
