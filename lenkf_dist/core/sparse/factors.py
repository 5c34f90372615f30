"""The exact factors of a sparse positive definite matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from lenkf_dist.compiled import compiled

# With so many entries a row, a factor fills most of a band, where LAPACK is many times faster than SuperLU.
_CROWDED = 128
_WIDEST_BAND = 12  # times the entries of a row


@dataclass(frozen=True)
class SparseFactors:
    """The matrix is L D Lᵀ once row and column i move to `order[i]`. Unlike SuperLU's, it pickles."""

    lower: sparse.csc_array  # L, with a unit diagonal
    pivots: np.ndarray  # D
    order: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SparseFactors":
        """Raises `LinAlgError` for a matrix that cannot be factorised without pivoting."""
        if (entries := matrix.nnz / matrix.shape[0]) >= _CROWDED:
            order, width = _narrowest_order(matrix)
            if width <= _WIDEST_BAND * entries:
                return cls._of_band(matrix, order, width)
        options = {"SymmetricMode": True, "Equil": False}
        try:
            found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError as singular:
            raise np.linalg.LinAlgError(str(singular)) from None
        if not np.array_equal(found.perm_r, found.perm_c):
            raise np.linalg.LinAlgError("a pivot is 0")
        return cls(found.L, found.U.diagonal(), found.perm_r.copy())

    @classmethod
    def _of_band(cls, matrix: sparse.csr_array, order: np.ndarray, width: int) -> "SparseFactors":
        size, entries = len(order), matrix.tocoo()
        rows, columns = order[entries.row], order[entries.col]
        band, below = np.zeros((size, width + 1)), rows >= columns  # a row of it is a column of the matrix
        band[columns[below], (rows - columns)[below]] = entries.data[below]
        band = linalg.cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False).T
        roots = band[:, 0].copy()
        band /= roots[:, None]
        kept, places = (
            band != 0,
            np.lib.stride_tricks.sliding_window_view(np.arange(size + width, dtype=np.int32), width + 1),
        )
        starts = np.append(0, kept.sum(axis=1).cumsum())
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        return cls(sparse.csc_array((band[kept], places[kept], starts), (size, size)), roots**2, order)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum())

    @property
    def root(self) -> sparse.csc_array:
        """L √D, which is lower triangular in the new order."""
        lower, scales = self.lower, np.sqrt(self.pivots.clip(0)).repeat(np.diff(self.lower.indptr))
        return sparse.csc_array((lower.data * scales, lower.indices, lower.indptr), lower.shape)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """The matrix's inverse times each row."""
        lower, solved = self.lower, np.empty(rows.shape[::-1])
        places = lower.indices.view(f"u{lower.indices.itemsize}")
        for first in range(0, len(rows), _AT_ONCE):
            some, block = rows[first : first + _AT_ONCE], np.zeros((len(solved), _AT_ONCE))
            block[self.order, : len(some)] = some.T
            _solve_sparse(lower.indptr, places, lower.data, self.pivots, block)
            solved[:, first : first + len(some)] = block[self.order, : len(some)]
        return solved.T

    def solve_shifted_root(self, rows: np.ndarray) -> np.ndarray:
        """(L √D + I)⁻¹ times each row."""
        ordered = np.empty(rows.shape[::-1])
        ordered[self.order] = rows.T
        lower = self.lower
        _solve_shifted(lower.indptr, lower.indices, lower.data, np.sqrt(self.pivots.clip(0)), ordered)
        return ordered[self.order].T


def _narrowest_order(matrix: sparse.csr_array) -> tuple[np.ndarray, int]:
    """The given order or Cuthill and McKee's, and how far from the diagonal its entries lie."""
    entries, given = matrix.tocoo(), np.arange(matrix.shape[0], dtype=np.int32)
    orders = (
        given,
        reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True).argsort().astype(np.int32),
    )
    return min(
        ((one, int(abs(one[entries.row] - one[entries.col]).max())) for one in orders),
        key=lambda pair: pair[1],
    )


@compiled(nogil=True, fastmath={"contract"})
def _solve_shifted(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, roots: np.ndarray, x: np.ndarray
) -> None:
    """x ← (L diag(roots) + I)⁻¹ x, for x of shape (observations, members)."""
    known = np.empty(x.shape[1])
    for j in range(len(x)):
        for k in range(len(known)):
            x[j, k] = x[j, k] / (roots[j] + 1)
            known[k] = roots[j] * x[j, k]
        for entry in range(starts[j], starts[j + 1]):
            i, value = rows[entry], values[entry]
            if i != j:
                for k in range(len(known)):
                    x[i, k] -= value * known[k]


_AT_ONCE = 4  # members, whose values then stay in registers


@compiled(nogil=True, error_model="numpy", fastmath={"contract"})
def _solve_sparse(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, pivots: np.ndarray, x: np.ndarray
) -> None:
    """x ← (L D Lᵀ)⁻¹ x, for x of shape (observations, 4)."""
    for j in range(len(x)):
        a, b, c, d = x[j, 0], x[j, 1], x[j, 2], x[j, 3]
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            i, v = rows[entry], values[entry]
            x[i, 0], x[i, 1], x[i, 2], x[i, 3] = (
                x[i, 0] - v * a,
                x[i, 1] - v * b,
                x[i, 2] - v * c,
                x[i, 3] - v * d,
            )
        x[j, 0], x[j, 1], x[j, 2], x[j, 3] = a / pivots[j], b / pivots[j], c / pivots[j], d / pivots[j]
    for j in range(len(x) - 1, -1, -1):
        a, b, c, d = 2 * x[j, 0], 2 * x[j, 1], 2 * x[j, 2], 2 * x[j, 3]  # the diagonal takes one away
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            i, v = rows[entry], values[entry]
            a, b, c, d = a - v * x[i, 0], b - v * x[i, 1], c - v * x[i, 2], d - v * x[i, 3]
        x[j, 0], x[j, 1], x[j, 2], x[j, 3] = a, b, c, d
