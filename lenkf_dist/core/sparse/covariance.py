"""A covariance with a sparse inverse, and its gain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lenkf_dist.core.gains import Gain
from lenkf_dist.core.operators import Operator, Selection, Stacked
from lenkf_dist.core.sparse import kernels
from lenkf_dist.core.sparse.transition import WhitenedTransition
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block
from lenkf_dist.errors import DivergenceError, kw

# The gain's solve stops when its error is this fraction of the analysis spread.
_TOLERANCE = 0.01
_MOST_ITERATIONS = 1000

_Pass = Callable[..., None] | None


@dataclass(frozen=True)
class SparseInverseCovariance:
    """C = L⁻¹ diag(weights) L⁻ᵀ, with L stored as `kernels` describes."""

    columns: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray | float = 1.0
    slots: Callable[[], np.ndarray] | None = None  # keeps `kernels.pair_slots`, for one who makes many gains

    def __getstate__(self) -> dict[str, Any]:
        # Shards only apply gains, so the largest array need not travel.
        return vars(self) | {"slots": None}

    def reweighted(self, weights: np.ndarray, variances: np.ndarray) -> "SparseInverseCovariance":
        return replace(self, weights=weights.astype(np.float32), variances=variances.astype(np.float32))

    def colour(self, normals: np.ndarray) -> np.ndarray:
        return self._apply(normals, None, self.weights**0.5, kernels.solve)

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        return self._apply(deviations, kernels.multiply, self.weights**-0.5, None)

    def components(self, states: np.ndarray) -> np.ndarray:
        """L x"""
        return self._apply(states, kernels.multiply, 1.0, None)

    def solve(self, deviations: np.ndarray) -> np.ndarray:
        return self._apply(deviations, kernels.multiply, 1 / self.weights, kernels.multiply_transposed)

    def damp(self, states: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """L⁻¹ diag(factors) L x"""
        return self._apply(states, kernels.multiply, factors, kernels.solve)

    def gain(self, operator: Operator | Stacked, ridge: float) -> "ConjugateGradientGain":
        """Only a selection, and a transition with the same L, keep the posterior's precision sparse."""
        top, later = (operator.top, operator.bottom) if isinstance(operator, Stacked) else (operator, None)
        assert isinstance(top, Selection) and isinstance(later, WhitenedTransition | None)
        information = (top.information() / ridge).astype(np.float32)
        scales = rough = np.ones_like(information) / self.weights
        if later is not None:
            assert ridge == 1, "a backward pass takes full steps"
            # A transport moves each component's precision elsewhere, and leaves its size much the same.
            rough = scales + later.factors**2
            scales, later = (scales, later) if later.transport else (rough, None)
        slots = kernels.pair_slots(self.columns) if self.slots is None else self.slots()
        factor = kernels.incomplete_factor(slots, self.columns, self.values, rough, information)
        return ConjugateGradientGain(
            operator, ridge, (self.columns, self.values, scales, information), factor, later
        )

    def _apply(self, rows: np.ndarray, first: _Pass, scales: np.ndarray | float, second: _Pass) -> np.ndarray:
        def work(block: np.ndarray) -> np.ndarray:
            if first:
                first(self.columns, self.values, block)
            if isinstance(scales, np.ndarray):  # the only scalar is 1
                block *= scales[:, None]
            if second:
                second(self.columns, self.values, block)
            return block

        return kernels.by_blocks(rows, work)


@dataclass(frozen=True)
class ConjugateGradientGain(Gain):
    """K = (C⁻¹ + HᵀH/r)⁻¹ Hᵀ/r, applied by conjugate gradients.

    An exact factor would fill in and cost n^1.5. The incomplete one costs n, and as a
    preconditioner leaves a handful of iterations.
    """

    operator: Operator | Stacked
    ridge: float
    precision: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # C⁻¹ + HᵀH/r, as the kernels take it
    factor: np.ndarray
    carried: WhitenedTransition | None = None  # rows of H that `precision` cannot hold

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        return kernels.by_blocks(self.operator.adjoint(innovations / self.ridge), self._solve)

    def _solve(self, residual: np.ndarray) -> np.ndarray:
        columns, size = self.precision[0], len(residual)
        solution, direction, work = blank_block(size), blank_block(size), blank_block(size)
        previous = np.ones((1, WIDTH), np.float32)
        for iteration in range(_MOST_ITERATIONS):
            work[:] = residual
            kernels.solve_transposed(columns, self.factor, work)
            energy = kernels.column_dots(work, work)
            if iteration and energy.max() <= _TOLERANCE**2 * size:
                return solution
            if not np.isfinite(energy).all():
                break
            kernels.solve(columns, self.factor, work)
            kernels.combine(direction, _ratio(energy, previous), direction, work)
            kernels.apply_precision(*self.precision, direction, work)
            if self.carried:
                self.carried.add_information(direction, work)
            length, previous = _ratio(energy, kernels.column_dots(direction, work)), energy
            kernels.combine(solution, length, direction, solution)
            kernels.combine(residual, -length, work, residual)
        raise DivergenceError(
            "the run diverged: the gain's solve did not converge; look for wild values in the input, "
            f"or raise {kw.obs_error_sd}"
        )


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Zero in the lanes that no member fills."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
