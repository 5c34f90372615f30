"""Products and solves with a sparse lower-triangular L, on blocks of shape (components, 16 members).

Row i of L has the values `values[i]` in the columns `columns[i]`, which ascend. So the diagonal comes
last, and short rows are padded with zeros in column i.
"""

from collections.abc import Callable
from math import copysign, sqrt

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block, load, store, transpose_tile, zeros

_SPARE = 8  # places after a row that swallow dropped fill. One alone would make each sum wait for the last.


def multiply(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L x"""
    gather(columns, values, x, x)


@lean
def multiply_transposed(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← Lᵀ x"""
    last = columns.shape[1] - 1
    for i in range(x.shape[0]):
        own = load(x, i)
        store(x, i, values[i, last] * own)
        for j in range(last):
            store(x, columns[i, j], load(x, columns[i, j]) + values[i, j] * own)


@lean
def solve(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻¹ x"""
    last = columns.shape[1] - 1
    for i in range(x.shape[0]):
        total = load(x, i)
        for j in range(last):
            total -= values[i, j] * load(x, columns[i, j])
        store(x, i, 1 / values[i, last] * total)


@lean
def solve_transposed(columns: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻ᵀ x"""
    last = columns.shape[1] - 1
    for i in range(x.shape[0] - 1, -1, -1):
        own = 1 / values[i, last] * load(x, i)
        store(x, i, own)
        for j in range(last):
            store(x, columns[i, j], load(x, columns[i, j]) - values[i, j] * own)


@lean
def gather(columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out ← S x, for any S that is stored by rows. If it is lower triangular, `out` may be x."""
    for i in range(out.shape[0] - 1, -1, -1):
        total = zeros(x)
        for j in range(columns.shape[1]):
            total += values[i, j] * load(x, columns[i, j])
        store(out, i, total)


@lean
def scatter(columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out ← out + Sᵀ x"""
    for i in range(x.shape[0]):
        own = load(x, i)
        for j in range(columns.shape[1]):
            store(out, columns[i, j], load(out, columns[i, j]) + values[i, j] * own)


@lean
def scale(factors: np.ndarray, x: np.ndarray) -> None:
    """x ← diag(factors) x. NumPy is several times slower on rows so short."""
    for i in range(x.shape[0]):
        store(x, i, factors[i] * load(x, i))


def pair_slots(columns: np.ndarray) -> np.ndarray:
    """For each pair j ≥ k of a row's earlier columns, where row j holds column k; past its end if nowhere."""
    size, width = columns.shape
    slots, nowhere = np.empty((size, width * (width - 1) // 2), np.uint8), width + np.arange(size) % _SPARE
    _find_slots(columns, slots, nowhere.copy(), nowhere)
    return slots


@lean
def _find_slots(columns: np.ndarray, slots: np.ndarray, places: np.ndarray, nowhere: np.ndarray) -> None:
    size, width = columns.shape
    for i in range(size):
        pair = 0
        for j in range(width - 1):
            row = columns[i, j]
            for place in range(width):
                places[columns[row, place]] = place
            for k in range(j + 1):
                slots[i, pair + k] = places[columns[i, k]]
            for place in range(width):
                places[columns[row, place]] = nowhere[columns[row, place]]
            pair += j + 1


def incomplete_factor(
    slots: np.ndarray, columns: np.ndarray, values: np.ndarray, scales: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """F with L's pattern and FᵀF ≈ Lᵀ diag(scales) L + diag(diagonal) (Schäfer, Katzfuss and Owhadi 2021)."""
    size, width = columns.shape
    factor, left = np.zeros((size, width), np.float32), np.zeros((size, width + _SPARE), np.float32)
    _factor(slots, columns, values, scales, diagonal, factor, left)
    return factor


@lean
def _factor(
    slots: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    diagonal: np.ndarray,
    factor: np.ndarray,
    left: np.ndarray,
) -> None:
    """`left` gathers what later rows leave over."""
    last, zero = columns.shape[1] - 1, np.float32(0)
    for i in range(columns.shape[0] - 1, -1, -1):
        extra, scaled = left[i, last] if left[i, last] > 0 else zero, scales[i] * values[i, last]
        factor[i, last] = pivot = sqrt(scaled * values[i, last] + diagonal[i] + extra)
        pair, inverse = np.uint64(0), np.float32(1) / pivot
        for j in range(last):
            row, remainder = columns[i, j], left[i, j]
            if row == i:
                break
            # What is left over is positive semi-definite, but for dropped fill. Holding its entries
            # well within that bound stops the breakdown that smooth fields otherwise cause.
            bound = extra * left[row, last]
            if remainder * remainder > bound:
                remainder = copysign(sqrt(bound), remainder) if bound > 0 else zero
            factor[i, j] = (np.float32(0.95) * remainder + scaled * values[i, j]) * inverse
            a, b = scales[i] * values[i, j], factor[i, j]
            for k in range(j + 1):
                left[row, slots[i, pair]] += a * values[i, k] - b * factor[i, k]
                pair += np.uint64(1)


def by_blocks(rows: np.ndarray, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply `work`, which may overwrite its block, to (members, components) rows."""
    rows = np.ascontiguousarray(rows, np.float32)
    out = np.empty_like(rows)
    for start in range(0, len(rows), WIDTH):
        some, block = slice(start, start + WIDTH), blank_block(rows.shape[1])
        if len(block) < WIDTH:
            block[:, : len(rows[some])] = rows[some].T
            out[some] = work(block).T[: len(rows[some])]
        else:
            _transpose(rows[some], block, True)
            _transpose(work(block), out[some], False)
    return out


@lean
def _transpose(source: np.ndarray, target: np.ndarray, into_block: bool) -> None:
    """NumPy's transposing copy is many times slower. The last tile may overlap the one before it."""
    last = (target.shape[0] if into_block else source.shape[0]) - WIDTH
    for start in range(0, last + WIDTH, WIDTH):
        first = start if start < last else last
        across, down = (first, 0) if into_block else (0, first)
        transpose_tile(source, (down, across), target, (across, down))
