"""Per-cell regressions that borrow from their neighbours where their own data are thin."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lenkf_dist.models.field.geometry import laplacian

# Ties every cell to the overall fit, so that a region without any data has an answer too.
_FLOOR = 1e-4
_PLATE_ITERATIONS = 30


class Neighbours:
    def __init__(self, points: np.ndarray) -> None:
        self._laplacian = laplacian(points)

    def regress(
        self,
        gram: np.ndarray,
        moment: np.ndarray,
        strengths: np.ndarray,
        pooling: float = 0,
        tolerance: float = 1e-5,
    ) -> np.ndarray:
        """Coefficients (cells, terms) from each cell's XᵀX and Xᵀy.

        A term's strength is the number of observations that its neighbours' opinion is worth. `pooling` then
        moves each cell that share of the way to the overall fit.
        """
        overall = np.linalg.lstsq(gram.sum(axis=0), moment.sum(axis=0))[0]
        if pooling == 1:
            return np.tile(overall, (len(moment), 1))
        # With the cells last, NumPy's loops are long ones.
        shape, ties = moment.shape[::-1], np.diag(strengths)[:, :, None]
        own = np.ascontiguousarray(np.moveaxis(gram, 0, -1)) + _FLOOR * ties
        inverses = _inverted(own + ties * self._laplacian.diagonal())

        def product(flat: np.ndarray) -> np.ndarray:
            total = np.einsum("ijn,jn->in", own, x := flat.reshape(shape))
            for term, strength in enumerate(strengths):
                total[term] += strength * (self._laplacian @ x[term])
            return total.ravel()

        def precondition(flat: np.ndarray) -> np.ndarray:
            return np.einsum("ijn,jn->in", inverses, flat.reshape(shape)).ravel()

        system, preconditioner = (
            LinearOperator((moment.size,) * 2, f, dtype=float) for f in (product, precondition)
        )
        left = moment - np.tensordot(gram, overall, 1)
        rest = cg(system, left.T.ravel(), M=preconditioner, rtol=tolerance, maxiter=500)[0]
        return overall + (1 - pooling) * rest.reshape(shape).T.copy()

    def average(
        self, totals: np.ndarray, counts: np.ndarray, strength: float, pooling: float = 0
    ) -> np.ndarray:
        """totals / counts, smoothed. They are noisy statistics, which three digits serve."""
        return self.regress(
            counts[:, None, None].astype(float), totals[:, None], np.array([strength]), pooling, 1e-3
        )[:, 0]

    def departures(self, values: np.ndarray) -> np.ndarray:
        """From the neighbours' mean, roughly."""
        return self._laplacian @ values

    def straightened(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """What to add to each column at the `free` cells, for the least squared departures: a thin plate.

        The solver stops early, so that a slope is carried only some way into a wide hole.
        """
        moves, shifts = self._laplacian[:, free], np.zeros(values.shape)
        normal = (moves.T @ moves).tocsr()
        for column, pull in enumerate((moves.T @ self.departures(values)).T):
            shifts[free, column] = cg(normal, -pull, rtol=1e-3, maxiter=_PLATE_ITERATIONS)[0]
        return shifts

    def roughness(self, values: np.ndarray) -> np.ndarray:
        """Each column's mean squared difference between neighbours."""
        return 2 * (values * (self._laplacian @ values)).mean(axis=0)


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Gauss and Jordan, in place, on positive definite (terms, terms, cells). LAPACK is slow on so many."""
    for k in range(len(matrices)):
        column, matrices[:, k] = matrices[:, k].copy(), np.eye(len(matrices))[:, k, None]
        row = matrices[k] / column[k]
        matrices -= column[:, None] * row
        matrices[k] = row
    return matrices
