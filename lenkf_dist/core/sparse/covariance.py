"""A covariance with a sparse inverse, and its gain."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from lenkf_dist.core.gains import Gain
from lenkf_dist.core.operators import Operator, Selection, Stacked
from lenkf_dist.core.sparse import kernels
from lenkf_dist.core.sparse.conjugate_gradients import Precision, solve_block
from lenkf_dist.core.sparse.incomplete_factor import incomplete_factor, shuffles
from lenkf_dist.core.sparse.transition import SparseRows, WhitenedTransition
from lenkf_dist.errors import DivergenceError, kw


@dataclass(frozen=True)
class SparseInverseCovariance:
    """C = L⁻¹ diag(weights) L⁻ᵀ, with L stored as `kernels` describes."""

    columns: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray | float = 1.0
    places: Callable[[], np.ndarray] | None = None  # keeps L's `shuffles`, for one who makes many gains

    def __getstate__(self) -> dict[str, Any]:
        # Shards only apply gains, so the largest array need not travel.
        return {part.name: getattr(self, part.name) for part in fields(self)} | {"places": None}

    def reweighted(self, weights: np.ndarray, variances: np.ndarray) -> "SparseInverseCovariance":
        return replace(self, weights=weights.astype(np.float32), variances=variances.astype(np.float32))

    def given(self, later: WhitenedTransition) -> tuple["SparseInverseCovariance", np.ndarray]:
        """After a transition without a transport is observed, and each component's gain in its new sds."""
        weights = 1 / (1 / self.weights + later.factors**2)
        return replace(self, weights=weights), np.sqrt(weights) * later.factors

    def colour(self, normals: np.ndarray) -> np.ndarray:
        return self._apply(normals, (kernels.solve, self._sds))

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        return self._apply(deviations, (kernels.multiply, 1 / self._sds))

    def components(self, states: np.ndarray) -> np.ndarray:
        """L x"""
        return self._apply(states, (kernels.multiply, self._ones))

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        scales = 1 / self._sds
        return self._apply(deviations, (kernels.multiply, scales), (kernels.multiply_transposed, scales))

    def damp(self, states: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """L⁻¹ diag(factors) L x"""
        return self._apply(states, (kernels.multiply, factors), (kernels.solve, self._ones))

    def gain(self, operator: Operator | Stacked, ridge: float) -> "ConjugateGradientGain":
        """Only a selection keeps the posterior's precision sparse. A transition is applied beside that."""
        top, later = (operator.top, operator.bottom) if isinstance(operator, Stacked) else (operator, None)
        assert isinstance(top, Selection) and isinstance(later, WhitenedTransition | None)
        information = (top.information() / ridge).astype(np.float32)
        scales = rough = self._ones / self.weights
        if later is not None:
            assert ridge == 1 and later.transport, "a backward pass takes full steps; see also `given`"
            # A transport moves each component's precision elsewhere, and leaves its size much the same.
            rough = scales + later.factors**2
        places = shuffles(self.columns) if self.places is None else self.places()
        factor = incomplete_factor(places, self.columns, self.values, rough, information)
        precision = self.columns, self.values, scales, information
        return ConjugateGradientGain(SparseRows.of(top, later), ridge, precision, factor)

    @cached_property
    def _ones(self) -> np.ndarray:
        return np.ones(len(self.values), np.float32)

    @cached_property
    def _sds(self) -> np.ndarray:
        return np.sqrt(self.weights * self._ones)

    def _apply(self, rows: np.ndarray, *passes: tuple[Callable[..., None], np.ndarray]) -> np.ndarray:
        def work(block: np.ndarray) -> np.ndarray:
            for kernel, scales in passes:
                kernel(self.columns, self.values, scales, block)
            return block

        return kernels.by_blocks(rows, work)


@dataclass(frozen=True)
class ConjugateGradientGain(Gain):
    """K = (C⁻¹ + HᵀH/r)⁻¹ Hᵀ/r, applied by conjugate gradients.

    An exact factor would fill in and cost n^1.5. The incomplete one costs n, and as a
    preconditioner leaves a handful of iterations.
    """

    operator: SparseRows
    ridge: float
    precision: Precision  # C⁻¹ + HᵀH/r, but for the rows of a transition
    factor: np.ndarray

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        return kernels.by_blocks(innovations if self.ridge == 1 else innovations / self.ridge, self._solve)

    def _solve(self, innovations: np.ndarray) -> np.ndarray:
        later = self.operator.later
        residual, carried = self.operator.back(innovations), later.add_normal if later else None
        solution = solve_block(self.precision, self.factor, residual, carried)
        if solution is not None:
            return solution
        raise DivergenceError(
            "the run diverged: the gain's solve did not converge; look for wild values in the input, "
            f"or raise {kw.obs_error_sd}"
        )
