"""The one step behind Algorithms 2, 3 and 4, in both schemes.

With s = n/N, step size ε, h = εs/2, a metric M and whitened observations:

    forecast   x_f = x + h M ∇log prior(x) + w      w ~ N(0, 2h M)
    analysis   x_a = x_f + K (y − H x_f − v)        v ~ N(0, 2s I) as printed, N(0, s I) calibrated
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from numba import njit

from lenkf_dist.methods.gains import Gain

SCHEMES = ("calibrated", "paper")
_FUSED_FROM = 8192  # values: below this a temporary array costs next to nothing


@dataclass(frozen=True)
class Step:
    size: float  # ε
    fraction: float = 1.0  # s
    calibrated: bool = True
    # The prior is N(c, M). Drawing w from N(0, h(2 − h) M) then makes a full-batch step exact.
    prior_is_metric: bool = False

    @property
    def h(self) -> float:
        return self.size * self.fraction / 2

    @property
    def ridge(self) -> float:
        """The r of the gain M Hᵀ (H M Hᵀ + r I)⁻¹."""
        return 2 / self.size

    @property
    def forecast_sd(self) -> float:
        return sqrt(self.h * (2 - self.h if self.calibrated and self.prior_is_metric else 2))

    @property
    def analysis_sd(self) -> float:
        # The printed 2s inflates the variance by up to 2 at a finite step; s is exact for the likelihood.
        return sqrt(self.fraction * (1 if self.calibrated else 2))

    def forecast(self, states: np.ndarray, drift: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """`drift` is M ∇log prior, and `draws` are from N(0, M)."""
        if states.size >= _FUSED_FROM and all(_is_plain(part, states) for part in (states, drift, draws)):
            weights = np.float32(self.h), np.float32(self.forecast_sd)
            return _forecast(states.ravel(), drift.ravel(), draws.ravel(), *weights).reshape(states.shape)
        moved = self.h * drift
        moved += states
        moved += self.forecast_sd * draws
        return moved

    def analyse(self, states: np.ndarray, gain: Gain, values: np.ndarray, normals: np.ndarray) -> np.ndarray:
        innovations = values - gain.operator.apply(states)
        innovations -= self.analysis_sd * normals
        update = gain.apply(innovations)
        return np.add(states, update, out=update if _is_plain(update, states) else None)


def _is_plain(array: np.ndarray, like: np.ndarray) -> bool:
    return array.dtype == like.dtype == np.float32 and array.shape == like.shape and array.flags.c_contiguous


@njit(cache=True, nogil=True)
def _forecast(states: np.ndarray, drift: np.ndarray, draws: np.ndarray, h: float, sd: float) -> np.ndarray:
    """The same arithmetic in one pass over memory."""
    moved = np.empty_like(states)
    for i in range(len(moved)):
        moved[i] = h * drift[i] + states[i] + sd * draws[i]
    return moved


@dataclass(frozen=True)
class Schedule:
    """The paper's step sizes: size / max(plateau, k)^decay, for k = 1, 2, ..."""

    size: float
    decay: float = 0.0
    plateau: int = 1

    def at(self, index: int) -> float:
        return float(self.size / max(self.plateau, index + 1) ** self.decay)
