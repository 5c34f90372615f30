"""The composite likelihood's inner loop: krige each case's last value from its neighbours, and score that.

Cases go along the last axis, a batch at a time, so that each step of a small Cholesky factor is a vector one.
"""

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.models.field.kernel import JITTER

_BATCH = 64
_kernel = compiled(nogil=True, error_model="numpy", fastmath={"contract"})


@_kernel
def score_cases(
    places: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    lags: np.ndarray,
    earlier: int,
    tables: np.ndarray,
    degrees: float,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The loss and its derivatives: by the tables, the first axis's part of that, and by the noise.

    `places` are (width, axes, cases), in the tables' unit, and `values` and `noise` are (width, cases). The
    first `earlier` values of a case are from the stage that its entry of `lags` names.
    """
    by_table, along_axis, by_noise = np.zeros(tables.shape), np.zeros(tables.shape), np.zeros(noise.shape)
    width, loss = len(values), 0.0
    pairs = width * (width + 1) // 2, _BATCH
    matrix, upper, share, rung = np.ones(pairs), np.zeros(pairs), np.zeros(pairs), np.zeros(pairs, np.uint32)
    w, a, squares = np.zeros((width, _BATCH)), np.zeros((width, _BATCH)), np.zeros(_BATCH)
    keep, pull = np.zeros(_BATCH), np.zeros(_BATCH)
    for first in range(0, values.shape[1], _BATCH):
        count, lag = min(_BATCH, values.shape[1] - first), lags[first:]
        for i in range(width):
            for j in range(i + 1):
                pair, is_across = _pair(i, j), j < earlier <= i
                _measure(places, i, j, first, squares[:count], rung[pair], upper[pair], share[pair])
                for c in range(count):
                    row, k = lag[c] * is_across, rung[pair, c]
                    matrix[pair, c] = tables[row, k] + upper[pair, c] * (tables[row, k + 1] - tables[row, k])
            for c in range(count):
                matrix[_pair(i, i), c] += noise[i, first + c] + JITTER
                a[i, c], w[i, c] = values[i, first + c], i == width - 1
        _factor(matrix, a, count)
        for c in range(count):
            error, a[-1, c] = a[-1, c], 0.0
            loss += (degrees + 1) / 2 * np.log1p(error**2 / (degrees - 2)) - np.log(matrix[-1, c])
            pull[c] = (degrees + 1) * error / (degrees - 2 + error**2)
            keep[c] = 1 - pull[c] * error
        # Now w is the last row of the factor's inverse, and a is K⁻¹y over the neighbours.
        _solve_transposed(matrix, w, count)
        _solve_transposed(matrix, a, count)
        for i in range(width):
            for j in range(i + 1):
                pair, is_across = _pair(i, j), j < earlier <= i
                for c in range(count):
                    slope = keep[c] * w[i, c] * w[j, c] - pull[c] * (a[i, c] * w[j, c] + a[j, c] * w[i, c])
                    if i == j:
                        by_noise[i, first + c] = slope = slope / 2
                    row, k, above = lag[c] * is_across, rung[pair, c], slope * upper[pair, c]
                    by_table[row, k] += slope - above
                    by_table[row, k + 1] += above
                    along_axis[row, k] += (slope - above) * share[pair, c]
                    along_axis[row, k + 1] += above * share[pair, c]
    return loss, by_table, along_axis, by_noise


@compiled(inline="always")
def _pair(i: int, j: int) -> int:
    return i * (i + 1) // 2 + j


@_kernel
def _measure(
    places: np.ndarray,
    i: int,
    j: int,
    first: int,
    squares: np.ndarray,
    rung: np.ndarray,
    upper: np.ndarray,
    share: np.ndarray,
) -> None:
    """Where two places' distances lie on `distance_grid`, and the first axis's share of their squares."""
    for c in range(len(squares)):
        squares[c] = 0
    for axis in range(places.shape[1] - 1, -1, -1):
        one, other = places[i, axis, first:], places[j, axis, first:]
        for c in range(len(squares)):
            share[c] = (one[c] - other[c]) ** 2
            squares[c] += share[c]
    for c in range(len(squares)):
        apart = np.sqrt(squares[c])
        k = np.floor(np.sqrt(apart))
        rung[c], upper[c], share[c] = (
            np.int32(k),
            (apart - k * k) / (2 * k + 1),
            share[c] / (squares[c] + 1e-18),
        )


@_kernel
def _factor(matrix: np.ndarray, values: np.ndarray, count: int) -> None:
    """Cholesky's factor in place, with its diagonal inverted, and `values` whitened by it."""
    for i in range(len(values)):
        for j in range(i + 1):
            own = matrix[_pair(i, j)]
            for k in range(j):
                _subtract_products(own, matrix[_pair(i, k)], matrix[_pair(j, k)], count)
            if j < i:
                _scale(own, matrix[_pair(j, j)], count)
                _subtract_products(values[i], own, values[j], count)
        for c in range(count):
            own[c] = 1 / np.sqrt(max(own[c], JITTER / 2))
        _scale(values[i], own, count)


@_kernel
def _solve_transposed(factor: np.ndarray, values: np.ndarray, count: int) -> None:
    for i in range(len(values) - 1, -1, -1):
        for k in range(i + 1, len(values)):
            _subtract_products(values[i], factor[_pair(k, i)], values[k], count)
        _scale(values[i], factor[_pair(i, i)], count)


@compiled(inline="always")
def _subtract_products(total: np.ndarray, first: np.ndarray, second: np.ndarray, count: int) -> None:
    for c in range(count):
        total[c] -= first[c] * second[c]


@compiled(inline="always")
def _scale(values: np.ndarray, factors: np.ndarray, count: int) -> None:
    for c in range(count):
        values[c] *= factors[c]
