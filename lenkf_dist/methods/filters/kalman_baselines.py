"""The baselines: Algorithm 1 (the EnKF with perturbed observations) and the LETKF (Hunt et al. 2007)."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.covariances import DenseCovariance, SparseCovariance
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Batch, Operator, Selection, row_batches
from lenkf_dist.methods.filters.ensemble_analysis import Analysed, estimate_of, record_stage
from lenkf_dist.methods.filters.ensemble_predictive import EnsemblePredictive
from lenkf_dist.methods.filters.filtering import Summary
from lenkf_dist.methods.filters.gathered import SinglePass
from lenkf_dist.methods.filters.imputation import LatentResponses
from lenkf_dist.methods.filters.linearisation import NonlinearMeasurement
from lenkf_dist.methods.filters.localisation import DistanceTaper, taper_between
from lenkf_dist.methods.filters.settings import FilterSettings


@dataclass(frozen=True)
class KalmanBaseline(SinglePass):
    """Model error is added to the members, and all covariances are theirs."""

    settings: FilterSettings
    inflation: float
    taper: DistanceTaper | None  # only for linear measurements
    transform: bool  # the LETKF
    summarise: Summary | None = None

    def update(self, index: int, state: Arrays, propagated: np.ndarray) -> tuple[Arrays, Arrays]:
        noise, states = Noise(self.settings.seed, index, range(self.members)), propagated[0]
        mean, error = states.mean(axis=0), self.model.model_error(index)
        states = mean + self.inflation * (states - mean)
        states += error.colour(noise.centred(Stream.START, 0, len(mean), float))
        forecast, seen = estimate_of(states), self.model.measure(index)
        if seen is not None:
            assert not isinstance(seen, LatentResponses)
            states = self._analyse(
                states,
                seen if isinstance(seen, NonlinearMeasurement) else seen.take(np.arange(seen.count)),
                noise,
            )
        found = Analysed(states[None], forecast, estimate_of(states), {})
        return {"samples": found.samples}, record_stage(self.model, index, found, self.summarise)

    def _analyse(self, states: np.ndarray, seen: Batch | NonlinearMeasurement, noise: Noise) -> np.ndarray:
        predicted = (
            seen.operator.apply(states)
            if isinstance(seen, Batch)
            else seen.predict(states, np.arange(seen.count))
        )
        mean, expected = states.mean(axis=0), predicted.mean(axis=0)
        anomalies, spread, surprise = states - mean, predicted - expected, seen.values - expected
        if self.transform and self.taper and isinstance(seen, Batch):
            return mean + _local_transforms(anomalies, spread, surprise, self.taper, _places(seen.operator))
        if self.transform:
            return mean + _transforms(spread, surprise, np.ones((1, seen.count)))[0] @ anomalies
        innovations = seen.values - predicted - noise.centred(Stream.ANALYSIS, 0, seen.count, float)
        if self.taper and isinstance(seen, Batch):
            matrix = EnsemblePredictive(self.taper, 1.0).covariance(anomalies, {})
            covariance = SparseCovariance(matrix) if self.taper.is_sparse else DenseCovariance(matrix)
            return states + covariance.gain(seen.operator, 1.0).apply(innovations)
        left, values, right = np.linalg.svd(spread, full_matrices=False)
        return states + (innovations @ right.T * (values / (values**2 + len(states) - 1))) @ (
            left.T @ anomalies
        )


def _local_transforms(
    anomalies: np.ndarray, spread: np.ndarray, surprise: np.ndarray, taper: DistanceTaper, places: np.ndarray
) -> np.ndarray:
    """Each component is analysed on its own, with the observations' precision tapered by distance."""
    assert taper.radius is not None
    updated = np.empty_like(anomalies)
    for components in row_batches(anomalies.shape[1], 64):
        weights = taper_between(taper.points[components], taper.points[places], taper.radius)
        near = weights.any(axis=0)
        transforms = _transforms(spread[:, near], surprise[near], weights[:, near])
        updated[:, components] = np.einsum("cij,jc->ic", transforms, anomalies[:, components])
    return updated


def _transforms(spread: np.ndarray, surprise: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of `weights`, the matrix that takes anomalies to the analysis less the forecast mean."""
    freedom, weighted = len(spread) - 1, spread * weights[:, None, :]
    values, vectors = np.linalg.eigh(weighted @ spread.T)
    precision = values.clip(0)[:, None, :] + freedom
    shift = (weighted @ surprise)[:, None, :] @ (vectors / precision) @ vectors.mT
    return shift + (vectors * np.sqrt(freedom / precision)) @ vectors.mT


def _places(operator: Operator) -> np.ndarray:
    """An observation lies at the component that it weighs most."""
    return (
        operator.index if isinstance(operator, Selection) else np.ravel(abs(operator.matrix).argmax(axis=1))
    )
