"""Covariances, which serve as model error and as the step's metric. All act on rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse

from lenkf_dist.core.gains import DiagonalGain, Gain, ObservationSideGain, SparseGain, StateSideGain
from lenkf_dist.core.operators import LARGEST_DENSE_STATE, Operator, Selection, dense
from lenkf_dist.core.sparse.factors import SparseFactors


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

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse.diags_array(self.variances, format="csr")

    @cached_property
    def sds(self) -> np.ndarray:
        return np.sqrt(self.variances)

    @cached_property
    def is_zero(self) -> bool:
        return not self.variances.any()

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.variances).sum())

    def times(self, factor: float) -> "DiagonalCovariance":
        return DiagonalCovariance(factor * self.variances)

    def colour(self, normals: np.ndarray) -> np.ndarray:
        return normals * self.sds

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        return deviations / self.sds

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        return deviations / self.variances

    def gain(self, operator: Operator, ridge: float) -> Gain:
        if isinstance(operator, Selection):
            shrunk = self.variances / (ridge + self.variances * operator.information())
            return DiagonalGain(operator, shrunk.astype(self.variances.dtype))
        if sparse.issparse(operator.matrix) and len(self.variances) > LARGEST_DENSE_STATE:
            return SparseCovariance(self.matrix).gain(operator, ridge)
        if operator.count > len(self.variances):
            return StateSideGain.build(operator, np.diag(self.sds), ridge)
        return ObservationSideGain.build(operator, dense(operator.matrix) * self.variances, ridge)


@dataclass(frozen=True)
class DenseCovariance:
    matrix: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return self.matrix.diagonal()

    @cached_property
    def root(self) -> np.ndarray:
        """The Cholesky factor, or for a singular matrix another root, which serves only to colour."""
        try:
            return np.linalg.cholesky(self.matrix)
        except np.linalg.LinAlgError:
            sd = np.sqrt(np.where(self.variances > 0, self.variances, 1))
            values, vectors = np.linalg.eigh(self.matrix / sd / sd[:, None])
            return np.sqrt(self.variances)[:, None] * vectors * np.sqrt(values.clip(0))

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.root.diagonal()).sum())

    def times(self, factor: float) -> "DenseCovariance":
        return DenseCovariance(factor * self.matrix)

    def colour(self, normals: np.ndarray) -> np.ndarray:
        return normals @ self.root.T

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.root, deviations.T, lower=True, check_finite=False).T

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        return linalg.cho_solve((self.root, True), deviations.T, check_finite=False).T

    def gain(self, operator: Operator, ridge: float) -> Gain:
        if operator.count > len(self.matrix):
            return StateSideGain.build(operator, self.root, ridge)
        return ObservationSideGain.build(operator, operator.apply(self.matrix).T, ridge)


@dataclass(frozen=True)
class SparseCovariance:
    matrix: sparse.csr_array

    def __getstate__(self) -> dict[str, Any]:
        """The factors are far larger, so each process makes its own."""
        return {"matrix": self.matrix}

    @cached_property
    def variances(self) -> np.ndarray:
        return self.matrix.diagonal()

    @cached_property
    def factors(self) -> SparseFactors:
        """A component without variance is given a unit one, which `root` takes away again."""
        return SparseFactors.of(self.matrix + sparse.diags_array((self.variances == 0).astype(float)))

    @cached_property
    def root(self) -> sparse.csr_array:
        """The Cholesky factor of the matrix reordered to limit fill, with its rows put back."""
        root = sparse.csr_array(self.factors.root)[self.factors.order]
        return root if self.variances.all() else sparse.diags_array(np.sign(self.variances)) @ root

    @property
    def log_determinant(self) -> float:
        return self.factors.log_determinant

    def times(self, factor: float) -> "SparseCovariance":
        return SparseCovariance(factor * self.matrix)

    def colour(self, normals: np.ndarray) -> np.ndarray:
        return normals @ self.root.T

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        return self.solve(deviations) @ self.root

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        return self.factors.solve(np.atleast_2d(deviations)).reshape(deviations.shape)

    def gain(self, operator: Operator, ridge: float) -> Gain:
        cross = operator.matrix @ self.matrix
        if not sparse.issparse(cross):
            return ObservationSideGain.build(operator, cross, ridge)
        return SparseGain.build(operator, cross, ridge)


MatrixCovariance = DiagonalCovariance | DenseCovariance | SparseCovariance


def identity_like(covariance: Covariance) -> DiagonalCovariance:
    return DiagonalCovariance(np.ones_like(covariance.variances))


def smallest_variance(covariance: Covariance) -> float:
    """C's smallest eigenvalue, by power iteration. It bounds the stable step under the metric I."""
    variances = covariance.variances
    if isinstance(covariance, DiagonalCovariance):
        return float(variances.min())
    vector = np.random.default_rng(0).standard_normal((1, len(variances))).astype(variances.dtype)
    for _ in range(20):
        vector = covariance.solve(vector / np.linalg.norm(vector))
    return float(1 / np.linalg.norm(vector))
