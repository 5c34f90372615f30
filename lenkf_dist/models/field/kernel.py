"""The spatial covariance of anomalies, and its sparse approximation (Vecchia 1988)."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.compiled import compiled

# A little variance of each cell's own keeps coincident cells, as at a pole, apart in float32.
JITTER = 1e-4
_TABLE_STEPS = 2**13


@dataclass(frozen=True)
class Kernel:
    """A sum of Matérn terms of smoothness 1/2, 3/2 and 5/2, so that the data choose how smooth it is.

    Each term has its own correlation with the step before: large patterns usually outlast small ones.
    """

    variances: np.ndarray
    lengths: np.ndarray
    persistences: np.ndarray
    stretch: float  # how much faster correlation falls along the first axis: north to south

    def stretched(self, points: np.ndarray) -> np.ndarray:
        return points * np.r_[self.stretch, np.ones(points.shape[-1] - 1)]

    def terms(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each term's covariance, and its derivative by the log of its length, along a new first axis."""
        a, b, c = (distances * (np.sqrt(2 * i + 1) / length) for i, length in enumerate(self.lengths))
        decays = self.variances[:, None] * np.exp(-np.stack([a, b, c]))
        values = np.stack([np.ones_like(a), 1 + b, 1 + c + c * c / 3])
        return decays * values, decays * np.stack([a, b * b, c * c * (1 + c) / 3])

    def tables(self, terms: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The covariance of stages that are each of `lags` steps apart."""
        return self.persistences ** lags[:, None] @ terms

    def sparse(self, points: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regress some points, each on the earlier ones that its row of `columns` names.

        Returns the rows of L, with C⁻¹ ≈ LᵀL, and the persistence of each component of L x.
        """
        points = self.stretched(points)
        distances, unit = distance_grid(points)
        return _regress_on_neighbours(
            points / unit, columns, self.tables(self.terms(distances)[0], np.arange(2))
        )


def distance_grid(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Distances unit·i² to tabulate a kernel at: dense near zero, where it matters most."""
    unit = (
        float(np.linalg.norm([np.ptp(points[..., axis]) for axis in range(points.shape[-1])])) or 1
    ) / _TABLE_STEPS**2
    return unit * np.arange(_TABLE_STEPS + 2.0) ** 2, unit


@compiled
def distance(points: np.ndarray, i: int, j: int) -> float:
    square = 0.0
    for axis in range(points.shape[1]):
        square += (points[i, axis] - points[j, axis]) ** 2
    return np.sqrt(square)


@compiled(error_model="numpy")
def look_up(table: np.ndarray, apart: float) -> float:
    """Interpolate a table made on `distance_grid`, at a distance in its unit."""
    i = int(np.sqrt(apart))
    return table[i] + (table[i + 1] - table[i]) * (apart - i * i) / (2 * i + 1)


@compiled(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def regress_last(matrix: np.ndarray, size: int, weights: np.ndarray) -> None:
    """Factor the lower triangle in place, and give the last row of the factor's inverse."""
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total / matrix[j, j] if j < i else np.sqrt(max(total, JITTER / 2))
    for i in range(size - 1, -1, -1):
        total = 1.0 if i == size - 1 else 0.0
        for k in range(i + 1, size):
            total -= matrix[k, i] * weights[k]
        weights[i] = total / matrix[i, i]


@compiled(nogil=True, error_model="numpy")
def _regress_on_neighbours(
    points: np.ndarray, columns: np.ndarray, tables: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    width = columns.shape[1]
    values, persistence = np.zeros(columns.shape, np.float32), np.zeros(len(columns))
    matrix, lagged, weights = np.empty((width, width)), np.empty((width, width)), np.empty(width)
    for row in range(len(columns)):
        size = 1
        while columns[row, size - 1] != columns[row, -1]:
            size += 1
        for i in range(size):
            for j in range(i + 1):
                apart = distance(points, columns[row, i], columns[row, j])
                matrix[i, j], lagged[i, j] = look_up(tables[0], apart), look_up(tables[1], apart)
            matrix[i, i] += JITTER
            lagged[i, i] = (lagged[i, i] + JITTER * tables[1, 0] / tables[0, 0]) / 2
        regress_last(matrix, size, weights)
        for i in range(size):
            values[row, i if i < size - 1 else width - 1] = weights[i]
            for j in range(i + 1):
                persistence[row] += 2 * weights[i] * weights[j] * lagged[i, j]
    return values, persistence
