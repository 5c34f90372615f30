"""Linear measurements, whitened: with H and y scaled by V^-1/2 the noise is standard normal.

Whitening deals with the structure of V once, and makes any subset of rows a valid mini-batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

# Above this many components, sparse matrices are kept sparse.
LARGEST_DENSE_STATE = 1000


@dataclass(frozen=True)
class Selection:
    """Row i observes component `index[i]`, times `weight[i]`. A component may be observed often."""

    index: np.ndarray
    weight: np.ndarray
    size: int

    @property
    def count(self) -> int:
        return len(self.index)

    @cached_property
    def increasing(self) -> bool:
        return bool((self.index[1:] > self.index[:-1]).all())

    def apply(self, states: np.ndarray) -> np.ndarray:
        return states.take(self.index, axis=1) * self.weight

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        if not self.increasing:
            return np.ascontiguousarray(residuals @ self.matrix)
        weighted = residuals * self.weight
        if self.count == self.size:
            return weighted
        spread = np.zeros((len(weighted), self.size), weighted.dtype)
        spread[:, self.index] = weighted
        return spread

    def scaled(self, factors: np.ndarray | float) -> "Selection":
        """Each row times its factor."""
        return Selection(self.index, (self.weight * factors).astype(self.weight.dtype), self.size)

    def rows(self, rows: np.ndarray) -> "Selection":
        return Selection(self.index[rows], self.weight[rows], self.size)

    def padded(self, extra: int) -> "Selection":
        """For a state with `extra` more components, which it does not see."""
        return Selection(self.index, self.weight, self.size + extra)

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

    @property
    def count(self) -> int:
        return self.matrix.shape[0]

    def apply(self, states: np.ndarray) -> np.ndarray:
        return states @ self.matrix.T

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        return residuals @ self.matrix

    def scaled(self, factors: np.ndarray | float) -> "MatrixOperator":
        column = np.broadcast_to(factors, self.count)
        if sparse.issparse(self.matrix):
            return MatrixOperator(sparse.diags_array(column) @ self.matrix)
        return MatrixOperator(self.matrix * column[:, None])

    def rows(self, rows: np.ndarray) -> "MatrixOperator":
        return MatrixOperator(self.matrix[rows])

    def padded(self, extra: int) -> "MatrixOperator":
        stack = partial(sparse.hstack, format="csr") if sparse.issparse(self.matrix) else np.hstack
        return MatrixOperator(stack([self.matrix, np.zeros((self.count, extra))]))


Operator = Selection | MatrixOperator


class LinearMap(Protocol):
    """All that a gain needs of an operator. Both methods act on rows."""

    @property
    def count(self) -> int: ...

    def apply(self, states: np.ndarray) -> np.ndarray: ...

    def adjoint(self, residuals: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Stacked:
    """The rows of `top`, and then those of `bottom`."""

    top: Operator
    bottom: LinearMap

    @property
    def count(self) -> int:
        return self.top.count + self.bottom.count

    def apply(self, states: np.ndarray) -> np.ndarray:
        return np.hstack([self.top.apply(states), self.bottom.apply(states)])

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        split = self.top.count
        return self.top.adjoint(residuals[:, :split]) + self.bottom.adjoint(residuals[:, split:])


@dataclass(frozen=True)
class Batch:
    """y = H x + N(0, I), with `values` of shape (observations,)."""

    operator: Operator
    values: np.ndarray
    # Where it stands in for other observations: their log-likelihood, less its own −|y − H x|²/2.
    log_factor: float = field(default=0.0, kw_only=True)

    @property
    def count(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Batch":
        factor = self.log_factor * len(rows) / max(self.count, 1)
        return Batch(self.operator.rows(rows), self.values[rows], log_factor=factor)

    def scaled(self, factors: np.ndarray | float) -> Self:
        return type(self)(self.operator.scaled(factors), self.values * factors)


class Measurement(Protocol):
    """One stage's observations, which may be read only as batches are taken."""

    @property
    def count(self) -> int: ...

    def take(self, rows: np.ndarray) -> Batch: ...


def fold(measurement: Measurement, batch_size: int | None) -> Batch:
    """Fold a measurement, one mini-batch at a time, into a batch with the same likelihood.

    The result has at most one row per component, unless H is sparse and the state large.
    """
    if isinstance(measurement, Batch) and batch_size is None:
        return _compress(measurement)
    batches = map(measurement.take, row_batches(measurement.count, batch_size))
    return _compress(reduce(lambda folded, batch: _compress(_stack(folded, batch)), batches))


def row_batches(count: int, batch_size: int | None) -> Iterator[np.ndarray]:
    """All rows, a mini-batch at a time."""
    size = batch_size or count
    return (np.arange(start, min(start + size, count)) for start in range(0, count, size))


def places(operator: Operator) -> np.ndarray:
    """An observation lies at the component that it weighs most."""
    return (
        operator.index if isinstance(operator, Selection) else np.ravel(abs(operator.matrix).argmax(axis=1))
    )


def reach_of(matrix: Any, points: np.ndarray) -> float:
    """Half the longest side of the box about the components that any one row of a CSR matrix holds."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    if not len(starts):
        return 0.0
    sides = (
        np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)
        for x in (axis[matrix.indices] for axis in points.T)
    )
    return max(float(side.max()) for side in sides) / 2


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _stack(first: Batch, second: Batch) -> Batch:
    a, b, values = first.operator, second.operator, np.concatenate([first.values, second.values])
    if isinstance(a, Selection) and isinstance(b, Selection):
        both: Operator = Selection(np.r_[a.index, b.index], np.r_[a.weight, b.weight], a.size)
    elif sparse.issparse(a.matrix) or sparse.issparse(b.matrix):
        both = MatrixOperator(sparse.vstack([sparse.csr_array(a.matrix), b.matrix], format="csr"))
    else:
        both = MatrixOperator(np.vstack([a.matrix, b.matrix]))
    return Batch(both, values, log_factor=first.log_factor + second.log_factor)


def _compress(batch: Batch) -> Batch:
    operator, dtype = batch.operator, batch.values.dtype
    if isinstance(operator, Selection):
        if operator.increasing:
            return batch
        information = operator.information()
        index = np.flatnonzero(information)
        weight = np.sqrt(information[index])
        values = np.bincount(operator.index, operator.weight * batch.values, operator.size)[index] / weight
        fitted = np.zeros(operator.size)
        fitted[index] = values / weight
        left = batch.values - operator.weight * fitted[operator.index]
        folded = Selection(index, weight.astype(dtype), operator.size)
        return Batch(folded, values.astype(dtype), log_factor=batch.log_factor - float(left @ left) / 2)
    size = operator.matrix.shape[1]
    if batch.count <= size or (sparse.issparse(operator.matrix) and size > LARGEST_DENSE_STATE):
        return batch
    stacked = np.column_stack([dense(operator.matrix), batch.values])
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    factor = batch.log_factor - float(triangle[size, size]) ** 2 / 2
    return Batch(
        MatrixOperator(triangle[:size, :size].copy()), triangle[:size, size].copy(), log_factor=factor
    )
