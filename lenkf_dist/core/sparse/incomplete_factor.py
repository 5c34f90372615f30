"""The incomplete Cholesky factor that preconditions a gain (Schäfer, Katzfuss and Owhadi 2021).

Eliminating a row changes the rows of its earlier columns. A row fits in two vectors, so each change is
worked out whole, and shuffled into the other row's order. What that row has no place for is dropped.
"""

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.kernels import EARLIER, ROW
from lenkf_dist.core.sparse.shuffling import BITS, shuffled
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block, fetch_earlier, larger, load, root, store

_PER_WORD = 32 // BITS  # places in a row
_WORDS = -(-EARLIER // _PER_WORD)
_PACKED_ROW = _WORDS * ROW
_NOWHERE = EARLIER  # the diagonal's place, which holds 0 in a change
_VALUES, _FACTOR, _DIAGONALS = range(3)  # the rows of `_factor`'s scratch


def shuffles(columns: np.ndarray) -> np.ndarray:
    """For each row and each of its earlier columns j: where the row holds each column of row j."""
    packed = np.zeros((len(columns) + 1, _WORDS, ROW), np.uint32)  # vectors read past the last
    _find_places(columns, packed, np.full(len(columns), _NOWHERE, np.uint8))
    return packed


@lean
def _find_places(columns: np.ndarray, packed: np.ndarray, places: np.ndarray) -> None:
    for i in range(columns.shape[0]):
        for j in range(columns.shape[1] - 1):
            row = columns[i, j]
            places[row] = j if row != i else _NOWHERE
            for k in range(columns.shape[1]):
                column = columns[row, k]
                place = places[column]
                if column == row and k < EARLIER:  # a short row's padding is not its diagonal
                    place = _NOWHERE
                packed[i, j // _PER_WORD, k] |= place << BITS * (j % _PER_WORD)
        for j in range(columns.shape[1]):
            places[columns[i, j]] = _NOWHERE


def incomplete_factor(
    places: np.ndarray, columns: np.ndarray, values: np.ndarray, scales: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """F with L's pattern and FᵀF ≈ Lᵀ diag(scales) L + diag(diagonal). `places` are L's `shuffles`."""
    factor, left = np.empty_like(values), blank_block(2 * len(values) + 6).reshape(-1, 2 * WIDTH)
    _factor(places, columns, values, scales, diagonal, factor, left[:-3], left[-3:])
    return factor


@lean
def _factor(
    places: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    diagonal: np.ndarray,
    factor: np.ndarray,
    left: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """`left` gathers what later rows leave over."""
    zero = np.float32(0)
    for i in range(columns.shape[0] - 1, -1, -1):
        fetch_earlier(places, i, _PACKED_ROW)
        extra, scale = left[i, EARLIER] if left[i, EARLIER] > 0 else zero, scales[i]
        scaled = scale * values[i, EARLIER]
        factor[i, EARLIER] = pivot = np.sqrt(scaled * values[i, EARLIER] + diagonal[i] + extra)
        for j in range(EARLIER):
            scratch[_VALUES, j] = values[i, j]
        for j in range(EARLIER):
            scratch[_DIAGONALS, j] = left[columns[i, j], EARLIER]
        for half in range(2):
            # What is left over is positive semi-definite, but for dropped fill. Holding its entries
            # well within that bound stops the breakdown that smooth fields otherwise cause.
            least = 0 - root(larger(extra * load(scratch, 2 * _DIAGONALS + half), 0))
            held = 0 - larger(0 - larger(load(left, 2 * i + half), least), least)
            entries = 0.92 * held + scaled * load(scratch, 2 * _VALUES + half)
            store(scratch, 2 * _FACTOR + half, entries * (np.float32(1) / pivot))
        values_low, values_high = scale * load(scratch, 2 * _VALUES), scale * load(scratch, 2 * _VALUES + 1)
        factor_low, factor_high = load(scratch, 2 * _FACTOR), load(scratch, 2 * _FACTOR + 1)
        for word in range(_WORDS):
            start, first = (i * _WORDS + word) * ROW, word * _PER_WORD
            for j in range(first, min(first + _PER_WORD, EARLIER)):
                a, b, row = values[i, j], scratch[_FACTOR, j], 2 * columns[i, j]
                low, high = a * values_low - b * factor_low, a * values_high - b * factor_high
                low, high = shuffled(low, high, places, start, BITS * (j - first))
                store(left, row, load(left, row) + low)
                store(left, row + 1, load(left, row + 1) + high)
                factor[i, j] = b
