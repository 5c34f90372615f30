"""Products and solves with a sparse lower-triangular L, on blocks of shape (components, 16 members).

Row i of L has the values `values[i]` in the columns `columns[i]`, which ascend. So the diagonal comes
last, and short rows are padded with zeros in column i.
"""

from collections.abc import Callable

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block, load, multiply_add, store

_kernel = compiled(nogil=True, error_model="numpy")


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
def gather(columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out ← S x, for any S that is stored by rows."""
    for i in range(len(out)):
        total = multiply_add(0, 0, 0)
        for j in range(columns.shape[1]):
            total = multiply_add(values[i, j], load(x, columns[i, j]), total)
        store(out, i, total)


@_kernel
def scatter(columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out ← out + Sᵀ x"""
    for i in range(len(x)):
        own = load(x, i)
        for j in range(columns.shape[1]):
            store(out, columns[i, j], multiply_add(values[i, j], own, load(out, columns[i, j])))


@_kernel
def pair_slots(columns: np.ndarray) -> np.ndarray:
    """For each pair j ≥ k of a row's earlier columns, where row j holds column k; past its end if nowhere."""
    size, width = columns.shape
    slots, places = np.empty((size, width * (width - 1) // 2), np.uint8), np.full(size, width, np.uint8)
    for i in range(size):
        for j in range(width - 1):
            row = columns[i, j]
            for place in range(width):
                places[columns[row, place]] = place
            for k in range(j + 1):
                slots[i, j * (j + 1) // 2 + k] = places[columns[i, k]]
            for place in range(width):
                places[columns[row, place]] = width
    return slots


@_kernel
def incomplete_factor(
    slots: np.ndarray, columns: np.ndarray, values: np.ndarray, scales: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """F with L's pattern and FᵀF ≈ Lᵀ diag(scales) L + diag(diagonal) (Schäfer, Katzfuss and Owhadi 2021)."""
    size, last, zero = columns.shape[0], columns.shape[1] - 1, np.float32(0)
    factor = np.zeros((size, last + 1), np.float32)
    left = np.zeros((size, last + 2), np.float32)  # by later rows; the extra column swallows dropped fill
    for i in range(size - 1, -1, -1):
        exact, own, pairs, extra = values[i], factor[i], slots[i], max(left[i, last], zero)
        own[last] = np.sqrt(scales[i] * exact[last] ** 2 + diagonal[i] + extra)
        count = last
        while count and columns[i, count - 1] == i:
            count -= 1
        for j in range(count):
            # What is left over is positive semi-definite, but for dropped fill. Holding its entries
            # well within that bound stops the breakdown that smooth fields otherwise cause.
            bound = np.sqrt(extra * max(left[columns[i, j], last], zero))
            remainder = np.float32(0.95) * min(max(left[i, j], -bound), bound)
            own[j] = (remainder + scales[i] * exact[last] * exact[j]) / own[last]
        pair = np.uint64(0)
        for j in range(count):
            row, a, b = columns[i, j], scales[i] * exact[j], own[j]
            for k in range(j + 1):
                left[row, pairs[pair]] += a * exact[k] - b * own[k]
                pair += np.uint64(1)
    return factor


def by_blocks(rows: np.ndarray, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply `work`, which may overwrite its block, to (members, components) rows."""
    rows = np.ascontiguousarray(rows, np.float32)
    out = np.empty_like(rows)
    for start in range(0, len(rows), WIDTH):
        block = blank_block(rows.shape[1])
        to_block(rows[start : start + WIDTH], block)
        from_block(work(block), out[start : start + WIDTH])
    return out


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
