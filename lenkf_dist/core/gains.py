"""The gain K = M Hᵀ (H M Hᵀ + r I)⁻¹ for a whitened H, with r = 2/ε, in the cheapest form.

A gain does not depend on the members, so it is made once and shared. It is held as a factor,
never as an explicit inverse, and pickles.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular

from lenkf_dist.core.operators import MatrixOperator, Operator
from lenkf_dist.core.sparse.factors import SparseFactors
from lenkf_dist.errors import DivergenceError, kw


class Observing(Protocol):
    def apply(self, states: np.ndarray) -> np.ndarray:
        """H times each row."""


class Gain:
    operator: Observing

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        """K times each row: (members, observations) to (members, components)."""
        raise NotImplementedError

    def add_to(self, states: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        """states + K innovations. A gain for M = I may overwrite `states`."""
        return states + self.apply(innovations)

    @property
    def log_determinant(self) -> float:
        """Of H M Hᵀ + I, for a gain of ridge 1 that holds a factor."""
        raise NotImplementedError

    def damping(self, anomalies: np.ndarray) -> np.ndarray | None:
        """(L + I)⁻¹ times each row, if it holds a factor L Lᵀ of H M Hᵀ + I."""
        return None


@dataclass(frozen=True)
class DiagonalGain(Gain):
    """For a diagonal M and an H that selects components."""

    operator: Operator
    variances: np.ndarray  # the diagonal of (r M⁻¹ + HᵀH)⁻¹

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        return self.operator.adjoint(innovations) * self.variances


@dataclass(frozen=True)
class Scaling:
    """A diagonal H, which may differ from member to member."""

    weight: np.ndarray | float

    def apply(self, states: np.ndarray) -> np.ndarray:
        return states * self.weight


@dataclass(frozen=True)
class ScalingGain(Gain):
    """For M = I and a diagonal H."""

    operator: Scaling
    ridge: float

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        weight = self.operator.weight
        return innovations * (weight / (weight**2 + self.ridge))


@dataclass(frozen=True)
class ObservationSideGain(Gain):
    """For fewer observations than components: the factor is n × n."""

    operator: Operator
    cross: np.ndarray  # H M
    factor: np.ndarray  # of H M Hᵀ + r I

    @classmethod
    def build(cls, operator: Operator, cross: np.ndarray, ridge: float) -> "ObservationSideGain":
        return cls(operator, cross, _ridged_factor(operator.apply(cross), ridge))

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        return _solve_rows(self.factor, innovations) @ self.cross

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor.diagonal()).sum())

    def damping(self, anomalies: np.ndarray) -> np.ndarray:
        return solve_triangular(
            self.factor + np.eye(len(self.factor)), anomalies.T, lower=True, check_finite=False
        ).T


@dataclass(frozen=True)
class StateSideGain(Gain):
    """For more observations than components: with M = L Lᵀ, K = L (r I + Lᵀ HᵀH L)⁻¹ Lᵀ Hᵀ."""

    operator: Operator
    root: np.ndarray  # L
    factor: np.ndarray

    @classmethod
    def build(cls, operator: Operator, root: np.ndarray, ridge: float) -> "StateSideGain":
        projected = operator.apply(root.T)
        return cls(operator, root, _ridged_factor(projected @ projected.T, ridge))

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        return _solve_rows(self.factor, self.operator.adjoint(innovations) @ self.root) @ self.root.T

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor.diagonal()).sum())


@dataclass(frozen=True)
class _LastBlock:
    operator: Observing
    size: int

    def apply(self, states: np.ndarray) -> np.ndarray:
        return self.operator.apply(states[:, -self.size :])


class BlockGain(Gain):
    """For M = I and an H that sees only the last `size` components, whose own gain is `gain`."""

    def __init__(self, gain: Gain, size: int) -> None:
        self.operator, self._gain, self._size = _LastBlock(gain.operator, size), gain, size

    def add_to(self, states: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        states[:, -self._size :] += self._gain.apply(innovations)
        return states


@dataclass(frozen=True)
class SparseGain(Gain):
    """For a sparse M and H."""

    operator: Operator
    cross: sparse.csr_array  # H M
    factors: SparseFactors  # of H M Hᵀ + r I

    @classmethod
    def build(cls, operator: Operator, cross: sparse.csr_array, ridge: float) -> "SparseGain":
        try:
            factors = SparseFactors.of(cross @ operator.matrix.T + ridge * sparse.eye_array(operator.count))
        except np.linalg.LinAlgError:
            raise _not_definite() from None
        return cls(operator, cross, factors)

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        return (self.cross.T @ self.factors.solve(innovations).T).T

    @property
    def log_determinant(self) -> float:
        return self.factors.log_determinant

    def damping(self, anomalies: np.ndarray) -> np.ndarray:
        return self.factors.solve_shifted_root(anomalies)


def identity_factor(matrix: np.ndarray, ridge: float) -> np.ndarray:
    """The costly part of the gain for M = I and a dense H, small enough to send on its own."""
    count, size = matrix.shape
    return _ridged_factor(matrix @ matrix.T if count <= size else matrix.T @ matrix, ridge)


@dataclass(frozen=True)
class IdentityGain(Gain):
    """For M = I and a dense H, with `identity_factor` on the smaller side."""

    operator: MatrixOperator
    factor: np.ndarray

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        if len(self.factor) == innovations.shape[1]:
            return self.operator.adjoint(_solve_rows(self.factor, innovations))
        return _solve_rows(self.factor, self.operator.adjoint(innovations))

    def add_to(self, states: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        """states + K innovations. Many components are overwritten, which saves two passes over them."""
        if len(self.factor) != innovations.shape[1]:
            return states + self.apply(innovations)
        weights, gemm = _solve_rows(self.factor, innovations), get_blas_funcs("gemm", (states,))
        return gemm(1.0, self.operator.matrix.T, weights.T, 1.0, states.T, overwrite_c=True).T


def _ridged_factor(gram: np.ndarray, ridge: float) -> np.ndarray:
    """The Cholesky factor of gram + ridge·I. LAPACK is called directly: small stages are all overhead."""
    gram = np.asfortranarray(gram)
    gram.flat[:: len(gram) + 1] += ridge
    factor, failed = get_lapack_funcs("potrf", (gram,))(gram, lower=True, overwrite_a=True)
    if failed:
        raise _not_definite()
    return factor


def _not_definite() -> DivergenceError:
    return DivergenceError(
        f"the run diverged: the gain's matrix is not positive definite; lower {kw.step_size}"
    )


def _solve_rows(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return get_lapack_funcs("potrs", (factor,))(factor, rows.T, lower=True)[0].T
