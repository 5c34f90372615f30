"""Preconditioned conjugate gradients on a block of members, each with its own steps.

With FᵀF near A, they solve (F⁻ᵀ A F⁻¹) F x = F⁻ᵀ b. F has the pattern of the L in A, so one pass forth
applies both F⁻¹ and L, and one pass back both Lᵀ and F⁻ᵀ.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse import kernels
from lenkf_dist.core.sparse.kernels import EARLIER
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block, load, store, zeros

# The solve stops when its error is about this fraction of the analysis spread.
_TOLERANCE = 0.01
_BEST_RATE = 0.1  # the share of the error that an iteration is expected to leave, at least
_MOST_ITERATIONS = 1000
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
    size, (columns, values, *_) = len(residual), precision
    blocks = blank_block(5 * size + 3, make=np.empty)
    solution, direction, state, components, product = blocks[3:].reshape(5, size, WIDTH)
    # For each member: its squared residual, the curvature along its direction, and how much of that stays.
    energy, curvature, kept = blocks[:3]
    blocks[: 3 + 3 * size] = 0  # the last two are written before they are read
    _back(columns, values, factor, direction, residual, residual, energy)
    error = sqrt(energy[energy.argmax()] / size)
    for _ in range(_MOST_ITERATIONS):
        if not error < np.inf:
            break
        _forth(*precision, factor, residual, kept, direction, state, components, product)
        if add_product:
            add_product(state, product)
        _back(columns, values, factor, components, product, direction, curvature)
        _advance(solution, residual, direction, product, curvature, energy, kept)
        before, error = error, sqrt(energy[energy.argmax()] / size)
        if error * min(max(error / (before + _TINY), _BEST_RATE), 1) <= _TOLERANCE:
            solution += residual  # which gains about as much as another iteration
            kernels.solve(columns, factor, np.ones(size, np.float32), solution)
            return solution
    return None


@lean
def _forth(
    columns: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    diagonal: np.ndarray,
    factor: np.ndarray,
    residual: np.ndarray,
    kept: np.ndarray,
    direction: np.ndarray,
    state: np.ndarray,
    components: np.ndarray,
    product: np.ndarray,
) -> None:
    """A new direction; state ← F⁻¹ direction, components ← scales L state, product ← diagonal state"""
    for i in range(columns.shape[0]):
        own, total = load(residual, i) + load(kept, 0) * load(direction, i), zeros(state)
        store(direction, i, own)
        for j in range(EARLIER):
            earlier = load(state, columns[i, j])
            own -= factor[i, j] * earlier
            total += values[i, j] * earlier
        own *= 1 / factor[i, EARLIER]
        store(components, i, scales[i] * (total + values[i, EARLIER] * own))
        store(product, i, diagonal[i] * own)
        store(state, i, own)


@lean
def _back(
    columns: np.ndarray,
    values: np.ndarray,
    factor: np.ndarray,
    components: np.ndarray,
    x: np.ndarray,
    along: np.ndarray,
    dot: np.ndarray,
) -> None:
    """x ← F⁻ᵀ (x + Lᵀ components), and then dot ← x · along"""
    total = zeros(x)
    for i in range(columns.shape[0] - 1, -1, -1):
        component = load(components, i)
        own = 1 / factor[i, EARLIER] * (load(x, i) + values[i, EARLIER] * component)
        store(x, i, own)
        for j in range(EARLIER - 1, -1, -1):  # the next row may be waiting for the last column
            column = columns[i, j]
            store(x, column, load(x, column) + values[i, j] * component - factor[i, j] * own)
        total += own * load(along, i)
    store(dot, 0, total)


@lean
def _advance(
    solution: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    product: np.ndarray,
    curvature: np.ndarray,
    energy: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Step along the direction."""
    length, total = load(energy, 0) / (load(curvature, 0) + _TINY), zeros(solution)
    for i in range(solution.shape[0]):
        left = load(residual, i) - length * load(product, i)
        store(solution, i, load(solution, i) + length * load(direction, i))
        store(residual, i, left)
        total += left * left
    store(kept, 0, total / (load(energy, 0) + _TINY))
    store(energy, 0, total)
