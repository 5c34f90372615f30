"""Preconditioned conjugate gradients on a block of members, each with its own steps."""

from collections.abc import Callable

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.kernels import solve_transposed
from lenkf_dist.core.sparse.vectors import blank_block, load, store, zeros

# The solve stops when its error is this fraction of the analysis spread.
_TOLERANCE = 0.01
_MOST_ITERATIONS = 1000
# Rows of the few numbers that each member has: rᵀ(FᵀF)⁻¹r, the same an iteration earlier, and dᵀAd.
_ENERGY, _PREVIOUS, _CURVATURE = range(3)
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
    blocks = blank_block(4 * size + 3)
    (solution, direction, product, work), numbers = blocks[:-3].reshape(4, size, -1), blocks[-3:]
    work[:], numbers[_ENERGY] = residual, 1
    for iteration in range(_MOST_ITERATIONS):
        solve_transposed(columns, factor, work)
        numbers[_PREVIOUS] = numbers[_ENERGY]
        _dot(work, work, numbers, _ENERGY)
        if not (most := numbers[_ENERGY].max()) < np.inf:
            return None
        if iteration and most <= _TOLERANCE**2 * size:
            return solution
        _turn(*precision, factor, work, direction, product, numbers)
        if add_product:
            add_product(direction, product)
        _dot(direction, product, numbers, _CURVATURE)
        _advance(solution, residual, work, direction, product, numbers)
    return None


@lean
def _dot(x: np.ndarray, y: np.ndarray, numbers: np.ndarray, row: int) -> None:
    total = zeros(x)
    for i in range(x.shape[0]):
        total += load(x, i) * load(y, i)
    store(numbers, row, total)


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
    last, kept = columns.shape[1] - 1, load(numbers, _ENERGY) / (load(numbers, _PREVIOUS) + _TINY)
    for i in range(columns.shape[0]):
        solved, total = load(work, i), zeros(work)
        for j in range(last):
            solved -= factor[i, j] * load(work, columns[i, j])
            total += values[i, j] * load(direction, columns[i, j])
        solved *= 1 / factor[i, last]
        own = solved + kept * load(direction, i)
        total = scales[i] * (total + values[i, last] * own)
        store(work, i, solved)
        store(direction, i, own)
        store(product, i, diagonal[i] * own + values[i, last] * total)
        for j in range(last):
            store(product, columns[i, j], load(product, columns[i, j]) + values[i, j] * total)


@lean
def _advance(
    solution: np.ndarray,
    residual: np.ndarray,
    copy: np.ndarray,
    direction: np.ndarray,
    product: np.ndarray,
    numbers: np.ndarray,
) -> None:
    length = load(numbers, _ENERGY) / (load(numbers, _CURVATURE) + _TINY)
    for i in range(solution.shape[0]):
        store(solution, i, load(solution, i) + length * load(direction, i))
        left = load(residual, i) - length * load(product, i)
        store(residual, i, left)
        store(copy, i, left)
