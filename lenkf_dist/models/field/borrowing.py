"""Per-cell regressions that borrow from their neighbours where their own data are thin."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from lenkf_dist.models.field.geometry import neighbour_graph

# Ties every cell to the overall fit, so that a region without any data has an answer too.
_FLOOR = 1e-4


class Neighbours:
    def __init__(self, points: np.ndarray) -> None:
        graph = neighbour_graph(points)
        self._laplacian = (sparse.diags_array(graph.sum(axis=1)) - graph).tocsr()

    def regress(
        self, gram: np.ndarray, moment: np.ndarray, strengths: np.ndarray, pooling: float = 0
    ) -> np.ndarray:
        """Coefficients (cells, terms) from each cell's XᵀX and Xᵀy.

        A term's strength is the number of observations that its neighbours' opinion is worth. `pooling` then
        moves each cell that share of the way to the overall fit.
        """
        overall = np.linalg.lstsq(gram.sum(axis=0), moment.sum(axis=0))[0]
        if pooling == 1:
            return np.tile(overall, (len(moment), 1))
        shape, identity = moment.shape, np.eye(len(overall))
        ties = self._laplacian.diagonal()[:, None, None] + _FLOOR
        inverses = np.linalg.inv(gram + ties * strengths * identity)

        def product(flat: np.ndarray) -> np.ndarray:
            x = flat.reshape(shape)
            return (np.einsum("nij,nj->ni", gram, x) + strengths * (self._laplacian @ x + _FLOOR * x)).ravel()

        def precondition(flat: np.ndarray) -> np.ndarray:
            return np.einsum("nij,nj->ni", inverses, flat.reshape(shape)).ravel()

        system, preconditioner = (
            LinearOperator((moment.size,) * 2, f, dtype=float) for f in (product, precondition)
        )
        rest = cg(system, (moment - gram @ overall).ravel(), M=preconditioner, rtol=1e-5, maxiter=500)[0]
        return overall + (1 - pooling) * rest.reshape(shape)

    def average(
        self, totals: np.ndarray, counts: np.ndarray, strength: float, pooling: float = 0
    ) -> np.ndarray:
        """totals / counts, smoothed."""
        return self.regress(
            counts[:, None, None].astype(float), totals[:, None], np.array([strength]), pooling
        )[:, 0]

    def departures(self, values: np.ndarray) -> np.ndarray:
        """From the neighbours' mean, roughly."""
        return self._laplacian @ values

    def roughness(self, values: np.ndarray) -> np.ndarray:
        """Each column's mean squared difference between neighbours."""
        return 2 * (values * (self._laplacian @ values)).mean(axis=0)
