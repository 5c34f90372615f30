"""Products and solves with a sparse lower-triangular L, on blocks of shape (components, 16 members).

Row i of L has the values `values[i]` in the columns `columns[i]`. The diagonal comes last, and
short rows are padded with zeros in column i.
"""

import numpy as np
from numba import njit

from lenkf_dist.methods.sparse.lanes import WIDTH, load, multiply_add, store

_kernel = njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def multiply(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L x"""
    for i in range(len(x) - 1, -1, -1):
        total = multiply_add(values[i, 0], load(x, columns[i, 0]), 0)
        for j in range(1, columns.shape[1]):
            total = multiply_add(values[i, j], load(x, columns[i, j]), total)
        store(x, i, total)


@_kernel
def multiply_transposed(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← Lᵀ x"""
    last = columns.shape[1] - 1
    for i in range(len(x)):
        own = load(x, i)
        store(x, i, multiply_add(values[i, last], own, 0))
        for j in range(last):
            store(x, columns[i, j], multiply_add(values[i, j], own, load(x, columns[i, j])))


@_kernel
def solve(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻¹ x"""
    last = columns.shape[1] - 1
    for i in range(len(x)):
        total = load(x, i)
        for j in range(last):
            total = multiply_add(-values[i, j], load(x, columns[i, j]), total)
        store(x, i, multiply_add(1 / values[i, last], total, 0))


@_kernel
def solve_transposed(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻ᵀ x"""
    last = columns.shape[1] - 1
    for i in range(len(x) - 1, -1, -1):
        own = multiply_add(1 / values[i, last], load(x, i), 0)
        store(x, i, own)
        for j in range(last):
            store(x, columns[i, j], multiply_add(-values[i, j], own, load(x, columns[i, j])))


@_kernel
def incomplete_factor(columns: np.ndarray, values: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """F with L's pattern and FᵀF ≈ LᵀL + diag(diagonal), after Schäfer, Katzfuss and Owhadi (2021)."""
    size, last = columns.shape[0], columns.shape[1] - 1
    factor = np.zeros((size, last + 1), np.float32)  # until row i is reached, its share of LᵀL − FᵀF
    exact, approximate = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for i in range(size - 1, -1, -1):
        pivot = np.sqrt(values[i, last] ** 2 + diagonal[i] + max(factor[i, last], 0))
        for j in range(last):
            # The remainder is positive semi-definite, but for dropped fill. Holding its entries
            # well within that bound stops the breakdown that smooth fields otherwise cause.
            bound = np.sqrt(max(factor[i, last], 0) * max(factor[columns[i, j], last], 0))
            remainder = 0.95 * min(max(factor[i, j], -bound), bound)
            factor[i, j] = (remainder + values[i, last] * values[i, j]) / pivot
            if columns[i, j] == i:
                factor[i, j] = 0
            exact[columns[i, j]], approximate[columns[i, j]] = values[i, j], factor[i, j]
        factor[i, last] = pivot
        for j in range(last):
            row, a, b = columns[i, j], values[i, j], factor[i, j]
            for k in range(last + 1):
                factor[row, k] += a * exact[columns[row, k]] - b * approximate[columns[row, k]]
        for j in range(last):
            exact[columns[i, j]] = approximate[columns[i, j]] = 0
    return factor


@_kernel
def column_dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    dots = np.empty((1, WIDTH), np.float32)
    total = multiply_add(0, 0, 0)
    for i in range(len(x)):
        total = multiply_add(load(x, i), load(y, i), total)
    store(dots, 0, total)
    return dots


@_kernel
def combine(out: np.ndarray, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """out ← weights·x + y, with one weight per member."""
    for i in range(len(x)):
        store(out, i, multiply_add(load(weights, 0), load(x, i), load(y, i)))


@_kernel
def apply_precision(
    columns: np.ndarray, values: np.ndarray, diagonal: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out ← (LᵀL + diag(diagonal)) x, in one pass over L."""
    for i in range(len(x)):
        total = multiply_add(0, 0, 0)
        for j in range(columns.shape[1]):
            total = multiply_add(values[i, j], load(x, columns[i, j]), total)
        store(out, i, multiply_add(diagonal[i], load(x, i), 0))
        for j in range(columns.shape[1]):
            store(out, columns[i, j], multiply_add(values[i, j], total, load(out, columns[i, j])))
