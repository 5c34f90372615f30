"""Products and solves with a sparse lower-triangular L, on blocks of shape (components, 16 members).

Row i of L has the values `values[i]` in the columns `columns[i]`, which ascend. So the diagonal comes
last, and short rows are padded with zeros in column i. D is the diagonal matrix of the `scales`.
"""

from collections.abc import Callable

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block, load, store, transpose_tile, zeros

ROW = 24  # entries. As a constant, it lets the loops unroll.
EARLIER = ROW - 1  # those before the diagonal


@lean
def multiply(columns: np.ndarray, values: np.ndarray, scales: np.ndarray, x: np.ndarray) -> None:
    """x ← D L x"""
    for i in range(x.shape[0] - 1, -1, -1):
        total = values[i, EARLIER] * load(x, i)
        for j in range(EARLIER):
            total += values[i, j] * load(x, columns[i, j])
        store(x, i, scales[i] * total)


@lean
def multiply_transposed(columns: np.ndarray, values: np.ndarray, scales: np.ndarray, x: np.ndarray) -> None:
    """x ← Lᵀ D x"""
    for i in range(x.shape[0]):
        own = scales[i] * load(x, i)
        store(x, i, values[i, EARLIER] * own)
        for j in range(EARLIER):
            store(x, columns[i, j], load(x, columns[i, j]) + values[i, j] * own)


@lean
def solve(columns: np.ndarray, values: np.ndarray, scales: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻¹ D x"""
    for i in range(x.shape[0]):
        total = scales[i] * load(x, i)
        for j in range(EARLIER):
            total -= values[i, j] * load(x, columns[i, j])
        store(x, i, 1 / values[i, EARLIER] * total)


@lean
def gather(columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out ← S x, for any S that is stored by rows."""
    for i in range(out.shape[0]):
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


def by_blocks(rows: np.ndarray, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply `work`, which may overwrite its block, to (members, components) rows."""
    if len(rows) > WIDTH:
        return np.vstack([by_blocks(rows[i : i + WIDTH], work) for i in range(0, len(rows), WIDTH)])
    block = blank_block(rows.shape[1], make=np.empty)
    if len(block) < WIDTH:
        block[:] = 0
        block[:, : len(rows)] = rows.T
    else:
        _transpose(np.ascontiguousarray(rows, np.float32), block, True)
    if len(block := work(block)) < WIDTH:
        return block.T[: len(rows)].copy()
    out = np.empty((len(rows), len(block)), np.float32)
    _transpose(block, out, False)
    return out


@lean
def _transpose(source: np.ndarray, target: np.ndarray, into_block: bool) -> None:
    """NumPy's transposing copy is many times slower. The last tile may overlap the one before it."""
    last = (target.shape[0] if into_block else source.shape[0]) - WIDTH
    for start in range(0, last + WIDTH, WIDTH):
        first = start if start < last else last
        across, down = (first, 0) if into_block else (0, first)
        transpose_tile(source, (down, across), target, (across, down))
