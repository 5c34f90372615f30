"""Linear measurements, whitened: with H and y scaled by V^-1/2 the noise is standard normal.

Whitening deals with the structure of V once, and makes any subset of rows a valid mini-batch.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Selection:
    """Row i observes component `index[i]`, times `weight[i]`. A component may be observed often."""

    index: np.ndarray
    weight: np.ndarray
    size: int

    def apply(self, states: np.ndarray) -> np.ndarray:
        return states[:, self.index] * self.weight

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(residuals @ self.matrix)

    def rows(self, rows: np.ndarray) -> "Selection":
        return Selection(self.index[rows], self.weight[rows], self.size)

    def information(self) -> np.ndarray:
        """The diagonal of HᵀH, which is all of it."""
        return np.bincount(self.index, self.weight.astype(float) ** 2, self.size)

    @property
    def matrix(self) -> sparse.csr_array:
        count = len(self.index)
        return sparse.csr_array((self.weight, self.index, np.arange(count + 1)), shape=(count, self.size))


@dataclass(frozen=True)
class MatrixOperator:
    """A dense or sparse H, of shape (observations, components)."""

    matrix: Any

    def apply(self, states: np.ndarray) -> np.ndarray:
        return states @ self.matrix.T

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        return residuals @ self.matrix

    def rows(self, rows: np.ndarray) -> "MatrixOperator":
        return MatrixOperator(self.matrix[rows])


Operator = Selection | MatrixOperator


@dataclass(frozen=True)
class Batch:
    operator: Operator
    values: np.ndarray

    @property
    def count(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Batch":
        return Batch(self.operator.rows(rows), self.values[rows])


class Measurement(Protocol):
    """One stage's observations, which may be read only as batches are taken."""

    @property
    def count(self) -> int: ...

    def take(self, rows: np.ndarray) -> Batch: ...


def pool(measurement: Measurement, batch_size: int) -> Batch:
    """Fold a measurement, one mini-batch at a time, into a batch with the same likelihood.

    The result has at most one row per component, unless H is sparse.
    """
    pooled = measurement.take(np.arange(min(batch_size, measurement.count)))
    for start in range(batch_size, measurement.count, batch_size):
        rows = np.arange(start, min(start + batch_size, measurement.count))
        pooled = _compress(_stack(pooled, measurement.take(rows)))
    return _compress(pooled)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _stack(first: Batch, second: Batch) -> Batch:
    a, b, values = first.operator, second.operator, np.concatenate([first.values, second.values])
    if isinstance(a, Selection) and isinstance(b, Selection):
        return Batch(Selection(np.r_[a.index, b.index], np.r_[a.weight, b.weight], a.size), values)
    if sparse.issparse(b.matrix):
        return Batch(MatrixOperator(sparse.vstack([a.matrix, b.matrix], format="csr")), values)
    return Batch(MatrixOperator(np.vstack([a.matrix, b.matrix])), values)


def _compress(batch: Batch) -> Batch:
    operator, dtype = batch.operator, batch.values.dtype
    if isinstance(operator, Selection):
        if (operator.index[1:] > operator.index[:-1]).all():
            return batch
        information = operator.information()
        index = np.flatnonzero(information)
        weight = np.sqrt(information[index])
        values = np.bincount(operator.index, operator.weight * batch.values, operator.size)[index] / weight
        return Batch(Selection(index, weight.astype(dtype), operator.size), values.astype(dtype))
    size = operator.matrix.shape[1]
    if batch.count <= size or sparse.issparse(operator.matrix):
        return batch
    triangle = np.asarray(np.linalg.qr(np.column_stack([operator.matrix, batch.values]), mode="r"))[:size]
    return Batch(MatrixOperator(triangle[:, :size].copy()), triangle[:, size].copy())
