"""The gain K = M Hᵀ (H M Hᵀ + r I)⁻¹ for a whitened H, with r = 2/ε, in the cheapest form.

A gain does not depend on the members, so it is made once and shared. It is held as a factor,
never as an explicit inverse, and pickles.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse.linalg import SuperLU

from lenkf_dist.compiled import compiled
from lenkf_dist.core.operators import MatrixOperator, Operator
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
    """For a sparse M and H, with H M Hᵀ + r I = L D Lᵀ once row and column i move to `order[i]`."""

    operator: Operator
    cross: sparse.csr_array  # H M
    lower: sparse.csc_array  # L
    pivots: np.ndarray  # D
    order: np.ndarray

    @classmethod
    def build(cls, operator: Operator, cross: sparse.csr_array, factors: SuperLU) -> "SparseGain":
        """SuperLU's own object does not pickle, so every worker would have to factorise again."""
        if not np.array_equal(factors.perm_r, factors.perm_c):
            raise _not_definite()
        return cls(operator, cross, factors.L, factors.U.diagonal(), factors.perm_r.copy())

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        lower, solved = self.lower, np.empty(innovations.shape[::-1])
        for first in range(0, len(innovations), _AT_ONCE):
            some, block = innovations[first : first + _AT_ONCE], np.zeros((len(solved), _AT_ONCE))
            block[self.order, : len(some)] = some.T
            _solve_sparse(lower.indptr, lower.indices.view(np.uint32), lower.data, self.pivots, block)
            solved[:, first : first + len(some)] = block[self.order, : len(some)]
        return (self.cross.T @ solved).T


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
