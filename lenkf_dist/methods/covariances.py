"""Covariances, which serve as model error and as the step's metric. All act on rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from lenkf_dist.methods.gains import DiagonalGain, Gain, ObservationSideGain, StateSideGain
from lenkf_dist.methods.measurements import Operator, Selection, dense


class Covariance(Protocol):
    """C = L Lᵀ, for any square root L."""

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of C, in the dtype that states should have."""

    def colour(self, normals: np.ndarray) -> np.ndarray:
        """L z"""

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        """L⁻¹ x"""

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        """C⁻¹ x"""

    def gain(self, operator: Operator, ridge: float) -> Gain:
        """C Hᵀ (H C Hᵀ + ridge·I)⁻¹"""


@dataclass(frozen=True)
class DiagonalCovariance:
    variances: np.ndarray

    def colour(self, normals: np.ndarray) -> np.ndarray:
        return normals * np.sqrt(self.variances)

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        return deviations / np.sqrt(self.variances)

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        return deviations / self.variances

    def gain(self, operator: Operator, ridge: float) -> Gain:
        if isinstance(operator, Selection):
            shrunk = self.variances / (ridge + self.variances * operator.information())
            return DiagonalGain(operator, shrunk.astype(self.variances.dtype))
        count, size = operator.matrix.shape
        if count > size:
            return StateSideGain.build(operator, np.diag(np.sqrt(self.variances)), ridge)
        return ObservationSideGain.build(
            operator, dense(operator.matrix @ sparse.diags_array(self.variances)), ridge
        )


@dataclass(frozen=True)
class DenseCovariance:
    matrix: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return self.matrix.diagonal()

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.matrix)

    def colour(self, normals: np.ndarray) -> np.ndarray:
        return normals @ self.root.T

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.root, deviations.T, lower=True, check_finite=False).T

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self.root, True), deviations.T, check_finite=False).T

    def gain(self, operator: Operator, ridge: float) -> Gain:
        count = len(operator.index) if isinstance(operator, Selection) else operator.matrix.shape[0]
        if count > len(self.matrix):
            return StateSideGain.build(operator, self.root, ridge)
        return ObservationSideGain.build(operator, operator.apply(self.matrix).T, ridge)


def smallest_variance(covariance: Covariance) -> float:
    """C's smallest eigenvalue, by power iteration. It bounds the stable step under the metric I."""
    variances = covariance.variances
    if isinstance(covariance, DiagonalCovariance):
        return float(variances.min())
    vector = np.random.default_rng(0).standard_normal((1, len(variances))).astype(variances.dtype)
    for _ in range(20):
        vector = covariance.solve(vector / np.linalg.norm(vector))
    return float(1 / np.linalg.norm(vector))
