"""Preconditioned conjugate gradients on a block of members, each with its own steps."""

from collections.abc import Callable
from math import sqrt

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.kernels import EARLIER
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block, load, store, zeros

# The solve stops when its error is about this fraction of the analysis spread.
_TOLERANCE = 0.01
_BEST_RATE = 0.1  # the share of the error that an iteration is expected to leave, at least
_MOST_ITERATIONS = 1000
# Rows of the few numbers that each member has: rᵀ(FᵀF)⁻¹r, and the same an iteration earlier.
_ENERGY, _PREVIOUS = range(2)
_TINY = 1e-30  # keeps 0/0 from the lanes that no member fills

Precision = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""Lᵀ diag(scales) L + diag(diagonal), as L's columns and values, the scales and the diagonal."""


def solve_block(
    precision: Precision,
    factor: np.ndarray,
    residual: np.ndarray,
    add_product: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> np.ndarray | None:
    """The x of A x = `residual`, which it overwrites, or None if that does not converge.

    A is the `precision`, and any further matrix whose product with one block `add_product` adds to another.
    FᵀF is near A for the `factor` F.
    """
    size, columns = len(residual), precision[0]
    blocks = blank_block(4 * size + 2)
    (solution, direction, product, work), numbers = blocks[:-2].reshape(4, size, -1), blocks[-2:]
    numbers[_ENERGY], error = 1, 0.0
    for iteration in range(_MOST_ITERATIONS):
        energy = _advance(columns, factor, solution, residual, work, direction, product, numbers)
        if not energy < np.inf:
            return None
        before, error = error, sqrt(energy / size)
        if iteration and error * min(max(error / (before + _TINY), _BEST_RATE), 1) <= _TOLERANCE:
            # Adding (FᵀF)⁻¹ residual gains about as much as another iteration, for a quarter of its work.
            _finish(columns, factor, work, solution)
            return solution
        _turn(*precision, factor, work, direction, product, numbers)
        if add_product:
            add_product(direction, product)
    return None


@lean
def _advance(
    columns: np.ndarray,
    factor: np.ndarray,
    solution: np.ndarray,
    residual: np.ndarray,
    work: np.ndarray,
    direction: np.ndarray,
    product: np.ndarray,
    numbers: np.ndarray,
) -> float:
    """Step along the direction, and leave F⁻ᵀ residual in `work`. Returns the members' greatest energy."""
    size, curvature, energy = solution.shape[0], zeros(work), zeros(work)
    for i in range(size):
        curvature += load(direction, i) * load(product, i)
    length = load(numbers, _ENERGY) / (curvature + _TINY)
    for i in range(size):
        store(solution, i, load(solution, i) + length * load(direction, i))
        left = load(residual, i) - length * load(product, i)
        store(residual, i, left)
        store(work, i, left)
    for i in range(size - 1, -1, -1):
        own = 1 / factor[i, EARLIER] * load(work, i)
        store(work, i, own)
        energy += own * own
        for j in range(EARLIER):
            store(work, columns[i, j], load(work, columns[i, j]) - factor[i, j] * own)
    store(numbers, _PREVIOUS, load(numbers, _ENERGY))
    store(numbers, _ENERGY, energy)
    most = numbers[_ENERGY, 0]
    for member in range(WIDTH):
        if most == most and not numbers[_ENERGY, member] <= most:  # a NaN stays
            most = numbers[_ENERGY, member]
    return most


@lean
def _turn(
    columns: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    diagonal: np.ndarray,
    factor: np.ndarray,
    work: np.ndarray,
    direction: np.ndarray,
    product: np.ndarray,
    numbers: np.ndarray,
) -> None:
    """The new direction from F⁻¹ work, and its product with the precision. Rows need only earlier ones."""
    kept = load(numbers, _ENERGY) / (load(numbers, _PREVIOUS) + _TINY)
    for i in range(columns.shape[0]):
        solved, total = load(work, i), zeros(work)
        for j in range(EARLIER):
            solved -= factor[i, j] * load(work, columns[i, j])
            total += values[i, j] * load(direction, columns[i, j])
        solved *= 1 / factor[i, EARLIER]
        own = solved + kept * load(direction, i)
        total = scales[i] * (total + values[i, EARLIER] * own)
        store(work, i, solved)
        store(direction, i, own)
        store(product, i, diagonal[i] * own + values[i, EARLIER] * total)
        for j in range(EARLIER):
            store(product, columns[i, j], load(product, columns[i, j]) + values[i, j] * total)


@lean
def _finish(columns: np.ndarray, factor: np.ndarray, work: np.ndarray, solution: np.ndarray) -> None:
    """solution ← solution + F⁻¹ work"""
    for i in range(columns.shape[0]):
        solved = load(work, i)
        for j in range(EARLIER):
            solved -= factor[i, j] * load(work, columns[i, j])
        solved *= 1 / factor[i, EARLIER]
        store(work, i, solved)
        store(solution, i, load(solution, i) + solved)
