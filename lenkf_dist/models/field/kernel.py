"""The spatial covariance of anomalies, and its sparse approximation (Vecchia 1988)."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.models.field.kriging import ABSENT, JITTER, Neighbourhoods, batched

_AT_ONCE = 2048  # points, whose neighbourhoods are held together


@dataclass(frozen=True)
class Kernel:
    """A sum of Matérn terms of smoothness 1/2, 3/2 and 5/2, so that the data choose how smooth it is.

    Each term has its own correlation with the step before: large patterns usually outlast small ones.
    """

    variances: np.ndarray
    lengths: np.ndarray
    persistences: np.ndarray
    stretch: float  # how much faster correlation falls along the first axis of the points that it is given
    bearing: float = 0.0  # of that axis, in degrees from north

    @property
    def terms(self) -> np.ndarray:
        """As `Neighbourhoods.krige` takes them."""
        return np.column_stack([self.variances, self.lengths, -np.log(np.maximum(self.persistences, 1e-300))])

    def sparse(self, points: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Regress some points, each on the earlier ones that its row of `columns` names.

        Returns the rows of L, with C⁻¹ ≈ LᵀL, and the persistence of each component of L x.
        """
        parts = (self._regress(points, columns[i : i + _AT_ONCE]) for i in range(0, len(columns), _AT_ONCE))
        rows, persistence = map(np.concatenate, zip(*parts, strict=True))
        return rows, persistence

    def _regress(self, points: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nothing, is_padding = np.zeros(columns.shape), columns == columns[:, -1:]
        is_padding[:, -1] = False
        cases = Neighbourhoods.of(points.take(columns, axis=0), nothing, nothing)
        found = cases.krige(self.terms, self.stretch, batched(ABSENT * is_padding))
        rows, shares = cases.by_case(found.rows), cases.by_case(found.slopes[:, :, 0])
        rows *= ~is_padding & (abs(rows) > 1e-12)  # neither padding nor slow subnormals
        # Without an error, the slope by a term's variance is half of its share in the component.
        jittered = JITTER * np.square(rows).sum(axis=1, keepdims=True) * self.variances / self.variances.sum()
        return rows.astype(np.float32), (2 * shares + jittered) @ self.persistences
