"""The Gaussian predictive: the propagated ensemble's covariance, inflated and tapered, plus U."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lenkf_dist.compiled import compiled
from lenkf_dist.core.covariances import (
    DenseCovariance,
    DiagonalCovariance,
    MatrixCovariance,
    SparseCovariance,
)
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import dense, row_batches
from lenkf_dist.methods.filters.filtering import Estimate
from lenkf_dist.methods.filters.inflation import inflation_factor, inflation_rate, no_history
from lenkf_dist.methods.filters.localisation import Taper
from lenkf_dist.methods.filters.predictive import GaussianPrior

# A taper changes slowly, so after the first stages it looks at only some ensembles.
_EARLY_STAGES, _LONGEST_INTERVAL = 16, 32
_MOST_DECORRELATED = 32


@dataclass(frozen=True, kw_only=True)
class EnsemblePrior(GaussianPrior):
    covariance: MatrixCovariance
    forecasts: np.ndarray  # every member's own draw of this prior
    sampled: Any  # the part of the covariance that is estimated from the ensemble

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return decorrelated(ensemble_normals(noise, stream, iteration, width), self.forecasts)


@dataclass(frozen=True)
class EnsemblePredictive:
    """It sees the whole ensemble, and keeps what it learns in `memory`, a part of the run's state."""

    taper: Taper | None
    inflation: float | None  # None: adaptive
    parameters: int = 0  # the last components, which have no place and act everywhere

    def prior(
        self, propagated: np.ndarray, error: MatrixCovariance, noise: Noise, memory: Arrays
    ) -> EnsemblePrior:
        mean = propagated.sum(axis=0) / len(propagated)
        anomalies = propagated - mean
        if noise.stage:
            anomalies *= self.inflation or memory.get("inflation", 1.0)
        forecasts = anomalies + mean
        if error.variances.any():
            forecasts += error.colour(
                decorrelated(ensemble_normals(noise, Stream.START, 0, len(mean)), anomalies)
            )
        if not noise.stage:
            return EnsemblePrior(mean, covariance=error, forecasts=forecasts, sampled=None)
        sampled = self.covariance(anomalies, memory)
        return EnsemblePrior(mean, covariance=_plus(sampled, error), forecasts=forecasts, sampled=sampled)

    def covariance(self, anomalies: np.ndarray, memory: Arrays) -> Any:
        scaled = anomalies * (len(anomalies) - 1) ** -0.5
        if self.taper is None:
            return scaled.T @ scaled
        weights = self.taper.weights(memory)
        if not self.parameters:
            return _tapered(scaled, weights)
        # What the parameters explain is left whole, and only the rest is tapered.
        explained, rest = self._split(scaled)
        covariance = explained.T @ explained
        covariance[: len(weights), : len(weights)] += _tapered(rest, weights)
        return covariance

    def learn_taper(self, stage: int, propagated: np.ndarray, memory: Arrays) -> Arrays:
        interval = min(max(1, 2 * stage // _EARLY_STAGES), _LONGEST_INTERVAL)
        if self.taper is None or not stage or stage % 2 ** (interval.bit_length() - 1):
            return memory
        anomalies = propagated - propagated.mean(axis=0)
        return memory | self.taper.learn(memory, self._split(anomalies)[1] if self.parameters else anomalies)

    def learn_inflation(
        self,
        prior: EnsemblePrior,
        analysis: Estimate,
        pull: np.ndarray,
        freedom: float | None,
        memory: Arrays,
    ) -> Arrays:
        """`pull` is P⁻¹ times the mean's move. `freedom`, if known, is the trace of H K."""
        if self.inflation is not None or prior.sampled is None:
            return memory
        moved, history = float(pull @ (analysis.mean - prior.mean)), memory.get("moves", no_history())
        rate, history = inflation_rate(
            history, moved, moved if freedom is None else freedom, len(prior.forecasts)
        )
        shares = rate * pull * (prior.sampled @ pull)
        if self.taper is None:
            extra = shares.sum()
        else:
            weights, size = self.taper.weights(memory), len(pull) - self.parameters
            extra = (weights * weights) @ shares[:size]
            if self.parameters:
                extra = np.append(extra + shares[size:].sum(), [shares.sum()] * self.parameters)
        factors = inflation_factor(extra, prior.covariance.variances, analysis.variance)
        return memory | {"inflation": factors, "moves": history}

    def _split(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates of all anomalies along the parameters', and what that leaves of the state's."""
        basis = np.linalg.qr(anomalies[:, -self.parameters :])[0]
        explained = basis.T @ anomalies
        return explained, (anomalies - basis @ explained)[:, : -self.parameters]


def ensemble_normals(noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
    """All members are in one task, so their draws can be one run, which is faster than many short ones."""
    run = Noise(noise.seed, noise.stage, range(1)).normal(stream, iteration, len(noise.members) * width)
    return run.reshape(-1, width)


def _tapered(scaled: np.ndarray, weights: Any) -> Any:
    if isinstance(weights, np.ndarray):
        return weights * (scaled.T @ scaled)
    columns, (first, second) = np.ascontiguousarray(scaled.T), weights.tocoo().coords
    products = [
        np.einsum("ij,ij->i", columns[first[pairs]], columns[second[pairs]])
        for pairs in row_batches(weights.nnz, 2**12)
    ]
    return sparse.csr_array(
        (weights.data * np.concatenate(products), weights.indices, weights.indptr), weights.shape
    )


def _plus(sampled: Any, error: MatrixCovariance) -> MatrixCovariance:
    if not isinstance(sampled, np.ndarray):
        return SparseCovariance(sampled + error.matrix)
    if not isinstance(error, DiagonalCovariance):
        return DenseCovariance(sampled + dense(error.matrix))
    total = sampled.copy()
    total.ravel()[:: len(total) + 1] += error.variances
    return DenseCovariance(total)


@compiled(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def decorrelated(normals: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Standard normals with no sample mean, and no sample correlation with some columns of `states`.

    Chance correlation between noise and anomalies is the largest error of a perturbed analysis.
    """
    members, size = states.shape
    count = min(size, (members - 1) // 3, _MOST_DECORRELATED)
    basis, rank = np.empty((count + 1, members)), 1
    for i in range(members):
        basis[0, i] = 1 / np.sqrt(members)
    for k in range(count):
        vector, column, before = basis[rank], k * (size - 1) // max(count - 1, 1), 0.0
        for i in range(members):
            vector[i] = states[i, column] - states[0, column]
            before += vector[i] ** 2
        for earlier in range(rank):
            overlap = 0.0
            for i in range(members):
                overlap += basis[earlier, i] * vector[i]
            for i in range(members):
                vector[i] -= overlap * basis[earlier, i]
        after = 0.0
        for i in range(members):
            after += vector[i] ** 2
        if after > 1e-12 * before:
            shrink = 1 / np.sqrt(after)
            for i in range(members):
                vector[i] *= shrink
            rank += 1
    width, scale = normals.shape[1], np.sqrt((members - 1) / (members - rank))
    draws = np.empty((members, width))
    for i in range(members):
        for j in range(width):
            draws[i, j] = scale * normals[i, j]
    along = np.dot(basis[:rank].T, np.dot(basis[:rank], draws))
    for i in range(members):
        for j in range(width):
            draws[i, j] -= along[i, j]
    return draws
