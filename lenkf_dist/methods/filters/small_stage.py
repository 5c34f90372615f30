"""The default stage as one kernel, for states so small that NumPy's calls would cost more than their work.

It repeats `EnsemblePredictive.prior`, one full step and `learn_inflation`, for a diagonal U and an H that
selects components. A test holds it to their result.
"""

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.methods.filters.ensemble_predictive import decorrelated
from lenkf_dist.methods.filters.inflation import inflation_factor, inflation_rate

LARGEST_SMALL_STATE = 64

_kernel = compiled(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@_kernel
def small_stage(
    propagated: np.ndarray,
    inflation: np.ndarray,
    history: np.ndarray,
    taper: np.ndarray,
    error: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    error_normals: np.ndarray,
    analysis_normals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The members, five rows, the inflation's history and the misfit.

    The rows are the forecast's mean and variance, the analysis's, and the next inflation.
    `error` is the diagonal of U. Where that is all zero, `error_normals` has no columns.
    """
    members, size = propagated.shape
    rows, states = np.zeros((5, size)), propagated.copy()
    mean, variance = rows[0], rows[1]
    _centre(states, mean)
    for i in range(members):
        for j in range(size):
            states[i, j] *= inflation[j]
    sampled = np.dot(np.ascontiguousarray(states.T), states)
    for j in range(size):
        for k in range(size):
            sampled[j, k] *= taper[j, k] * (1 / (members - 1))
        variance[j] = sampled[j, j] + error[j]
    if error_normals.size:
        draws, sds = decorrelated(error_normals, states), np.sqrt(error)
        for i in range(members):
            for j in range(size):
                states[i, j] += draws[i, j] * sds[j]
    for i in range(members):
        for j in range(size):
            states[i, j] += mean[j]

    _analyse(states, sampled, error, index, weight, values, decorrelated(analysis_normals, states))
    anomalies = states.copy()
    _centre(anomalies, rows[2])
    squares = rows[3]
    for i in range(members):
        for j in range(size):
            squares[j] += anomalies[i, j] ** 2 * (1 / (members - 1))

    pull, shares, misfit, moved, freedom = np.zeros(size), np.empty(size), 0.0, 0.0, 0.0
    for a, j in enumerate(index):
        left = values[a] - weight[a] * rows[2, j]
        pull[j] += weight[a] * left
        misfit += (values[a] - weight[a] * mean[j]) * left / len(index)
        moved += weight[a] * left * (rows[2, j] - mean[j])
        freedom += weight[a] ** 2 * squares[j]
    rate, history = inflation_rate(history, moved, freedom, members)
    for j in range(size):
        shares[j] = pull[j] * _dot(sampled[j], pull, size) * rate
    for j in range(size):
        extra = 0.0
        for k in range(size):
            extra += taper[j, k] ** 2 * shares[k]
        rows[4, j] = inflation_factor(extra, variance[j], squares[j])
    return states, rows, history, misfit


@_kernel
def _analyse(
    states: np.ndarray,
    sampled: np.ndarray,
    error: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    normals: np.ndarray,
) -> None:
    (members, size), count = states.shape, len(index)
    cross, gram, solved = np.empty((count, size)), np.zeros((count, count)), np.empty((members, count))
    for a in range(count):
        for k in range(size):
            cross[a, k] = weight[a] * sampled[index[a], k]
        cross[a, index[a]] += weight[a] * error[index[a]]
        for b in range(a + 1):
            gram[a, b] = cross[a, index[b]] * weight[b]
        gram[a, a] += 1
    for i in range(members):
        for a in range(count):
            solved[i, a] = values[a] - weight[a] * states[i, index[a]] - normals[i, a]
    inverse = _inverse_root(gram)
    moves = np.dot(np.dot(solved, inverse.T), np.dot(inverse, cross))
    for i in range(members):
        for j in range(size):
            states[i, j] += moves[i, j]


@_kernel
def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """L⁻¹, where L Lᵀ has the lower triangle of `gram`. At this size, products with it beat solves."""
    count = len(gram)
    inverse, below = np.zeros((count, count)), np.empty(count)
    for a in range(count):
        for b in range(a):
            below[b] = _dot(inverse[b], gram[a], count)
        scale = 1 / np.sqrt(gram[a, a] - _dot(below, below, a))
        for b in range(a):
            factor = scale * below[b]
            for k in range(count):
                inverse[a, k] -= factor * inverse[b, k]
        inverse[a, a] = scale
    return inverse


@compiled(inline="always")
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += first[k] * second[k]
    return total


@_kernel
def _centre(states: np.ndarray, mean: np.ndarray) -> None:
    """Move the mean of `states` into `mean`, which starts at 0."""
    members, size = states.shape
    for i in range(members):
        for j in range(size):
            mean[j] += states[i, j] * (1 / members)
    for i in range(members):
        for j in range(size):
            states[i, j] -= mean[j]
