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
def incomplete_factor(
    columns: np.ndarray, values: np.ndarray, scales: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """F with L's pattern and FᵀF ≈ Lᵀ diag(scales) L + diag(diagonal) (Schäfer, Katzfuss and Owhadi 2021)."""
    size, last, zero = columns.shape[0], columns.shape[1] - 1, np.float32(0)
    factor = np.zeros((size, last + 1), np.float32)  # until row i is reached, what later rows left over
    spread = np.zeros((size, 2), np.float32)  # row i of L and of F, by column
    for i in range(size - 1, -1, -1):
        left = max(factor[i, last], zero)
        pivot = np.sqrt(scales[i] * values[i, last] ** 2 + diagonal[i] + left)
        for j in range(last):
            column = columns[i, j]
            if column == i:
                factor[i, j] = 0
                continue
            # What is left over is positive semi-definite, but for dropped fill. Holding its entries
            # well within that bound stops the breakdown that smooth fields otherwise cause.
            bound = np.sqrt(left * max(factor[column, last], zero))
            remainder = np.float32(0.95) * min(max(factor[i, j], -bound), bound)
            factor[i, j] = (remainder + scales[i] * values[i, last] * values[i, j]) / pivot
            spread[column, 0], spread[column, 1] = values[i, j], factor[i, j]
        factor[i, last] = pivot
        for j in range(last):
            row, a, b = columns[i, j], scales[i] * values[i, j], factor[i, j]
            for k in range(columns.shape[1]):
                factor[row, k] += a * spread[columns[row, k], 0] - b * spread[columns[row, k], 1]
        for j in range(last):
            spread[columns[i, j], 0] = spread[columns[i, j], 1] = 0
    return factor


@_kernel
def to_block(rows: np.ndarray, block: np.ndarray) -> None:
    """NumPy's transposing copy is several times slower."""
    for i in range(len(block)):
        for member in range(len(rows)):
            block[i, member] = rows[member, i]


@_kernel
def from_block(block: np.ndarray, rows: np.ndarray) -> None:
    for start in range(0, len(block), 256):
        for member in range(len(rows)):
            row, part = rows[member, start:], block[start : start + 256]
            for i in range(len(part)):
                row[i] = part[i, member]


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
    columns: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    diagonal: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """out ← (Lᵀ diag(scales) L + diag(diagonal)) x, in one pass over L."""
    for i in range(len(x)):
        total = multiply_add(0, 0, 0)
        for j in range(columns.shape[1]):
            total = multiply_add(values[i, j], load(x, columns[i, j]), total)
        total = multiply_add(scales[i], total, 0)
        store(out, i, multiply_add(diagonal[i], load(x, i), 0))
        for j in range(columns.shape[1]):
            store(out, columns[i, j], multiply_add(values[i, j], total, load(out, columns[i, j])))
