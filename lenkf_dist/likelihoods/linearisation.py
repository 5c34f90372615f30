"""Nonlinear observations, and the linear ones that stand in for them when a gain is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lenkf_dist.core.operators import LARGEST_DENSE_STATE, Batch, MatrixOperator, row_batches
from lenkf_dist.likelihoods.evidence import normal_constant

VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class NonlinearObservations:
    """y = h(x) + N(0, I), already whitened. `function(states, rows)` gives those rows of h."""

    function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    values: np.ndarray
    log_sds: np.ndarray | None = None  # what whitening took from each row's log density, if that is known

    @property
    def log_constant(self) -> float:
        return normal_constant(self.count, self.log_sds)

    @property
    def count(self) -> int:
        return len(self.values)

    def predict(self, states: np.ndarray) -> np.ndarray:
        return self.function(states, np.arange(self.count))

    def linearised(self, around: np.ndarray) -> "Linearisation":
        return Linearisation(self, around)

    def log_likelihood(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return log_density(self.values[rows] - self.function(states, rows))

    def total_log_likelihood(self, states: np.ndarray, batch_size: int | None) -> np.ndarray:
        return np.sum([self.log_likelihood(states, rows) for rows in row_batches(self.count, batch_size)], 0)


@dataclass(frozen=True)
class Linearisation:
    """h as a straight line across `samples`, with what the line misses added to the noise.

    This is statistical linearisation about the posterior, as in García-Fernández and others (2015).
    """

    observations: NonlinearObservations
    samples: np.ndarray

    @property
    def count(self) -> int:
        return self.observations.count

    def take(self, rows: np.ndarray) -> Batch:
        operator = self._slopes(rows)
        missed = self.observations.function(self.samples, rows) - operator.apply(self.samples)
        batch = Batch(operator, self.observations.values[rows] - missed.mean(axis=0))
        scales = 1 / np.sqrt(1 + missed.var(axis=0))
        return replace(batch.scaled(scales), log_factor=float(np.log(scales).sum()))

    def _slopes(self, rows: np.ndarray) -> MatrixOperator:
        """Differences across ±√3 sd, which give a cubic's mean slope under a Gaussian."""
        mean, widths = self.samples.mean(axis=0), np.sqrt(3 * self.samples.var(axis=0))
        size, blocks = len(mean), []
        for components in row_batches(size, max(1, VALUES_AT_ONCE // max(size, len(rows)))):
            shifts = np.zeros((len(components), size))
            shifts[np.arange(len(components)), components] = width = widths[components]
            above, below = np.split(self.observations.function(mean + np.vstack([shifts, -shifts]), rows), 2)
            block = (above - below).T / np.where(width > 0, 2 * width, 1)
            blocks.append(sparse.csr_array(block) if size > LARGEST_DENSE_STATE else block)
        return MatrixOperator(
            sparse.hstack(blocks, format="csr") if size > LARGEST_DENSE_STATE else np.hstack(blocks)
        )


def log_density(residuals: np.ndarray) -> np.ndarray:
    """Of each row under N(0, I), up to a constant."""
    return np.einsum("ij,ij->i", residuals, residuals) / -2
