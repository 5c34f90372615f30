"""Preconditioned conjugate gradients on a block of members, each with its own steps."""

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.sparse.kernels import apply_precision, gather, scatter, solve, solve_transposed
from lenkf_dist.core.sparse.vectors import WIDTH, load, multiply_add, store

# The solve stops when its error is this fraction of the analysis spread.
_TOLERANCE = 0.01
_MOST_ITERATIONS = 1000

_kernel = compiled(nogil=True, error_model="numpy")


@_kernel
def solve_block(
    precision: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    factor: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    times: int,
    carried_scales: np.ndarray,
    residual: np.ndarray,
    blocks: np.ndarray,
) -> bool:
    """Solve (Q + Sᵀ Lᵀ diag(carried_scales) L S) x = residual into blocks[0], and say whether that converged.

    Q is the `precision`, and FᵀF is near the whole for the `factor` F. S is a `Transport`; if `times` is 0,
    its term is left out. `blocks` are three blank ones, or five with a transport.
    """
    columns, values, scales, diagonal = precision
    solution, direction, work, previous = blocks[0], blocks[1], blocks[2], np.ones((1, WIDTH), np.float32)
    nothing = np.zeros(len(residual) if times else 0, np.float32)
    for iteration in range(_MOST_ITERATIONS):
        _combine(work, np.zeros((1, WIDTH), np.float32), residual, residual)
        solve_transposed(columns, factor, work)
        energy, is_done = _column_dots(work, work), iteration > 0
        for member in range(WIDTH):
            if not energy[0, member] < np.inf:
                return False
            is_done &= energy[0, member] <= _TOLERANCE**2 * len(residual)
        if is_done:
            return True
        solve(columns, factor, work)
        _combine(direction, _ratio(energy, previous, 1), direction, work)
        apply_precision(columns, values, scales, diagonal, direction, work)
        if times:
            one, other = blocks[3], blocks[4]
            for step in range(times):
                gather(sources, weights, one if step else direction, other)
                one, other = other, one
            apply_precision(columns, values, carried_scales, nothing, one, other)
            for _ in range(times - 1):
                one, other = other, one
                other.fill(0)
                scatter(sources, weights, one, other)
            scatter(sources, weights, other, work)
        curvature, previous = _column_dots(direction, work), energy
        _combine(solution, _ratio(energy, curvature, 1), direction, solution)
        _combine(residual, _ratio(energy, curvature, -1), work, residual)
    return False


@compiled(inline="always")
def _ratio(top: np.ndarray, bottom: np.ndarray, sign: int) -> np.ndarray:
    """Zero in the lanes that no member fills."""
    ratio = np.zeros((1, WIDTH), np.float32)
    for member in range(WIDTH):
        if bottom[0, member] > 0:
            ratio[0, member] = sign * (top[0, member] / bottom[0, member])
    return ratio


@_kernel
def _column_dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    dots = np.empty((1, WIDTH), np.float32)
    total = multiply_add(0, 0, 0)
    for i in range(len(x)):
        total = multiply_add(load(x, i), load(y, i), total)
    store(dots, 0, total)
    return dots


@_kernel
def _combine(out: np.ndarray, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """out ← weights·x + y, with one weight per member."""
    for i in range(len(x)):
        store(out, i, multiply_add(load(weights, 0), load(x, i), load(y, i)))
