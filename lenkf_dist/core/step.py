"""The one step behind Algorithms 2, 3 and 4, in both schemes.

With s = n/N, step size ε, h = εs/2, a metric M and whitened observations:

    forecast   x_f = x + h M ∇log prior(x) + w      w ~ N(0, 2h M)
    analysis   x_a = x_f + K (y − H x_f − v)        v ~ N(0, 2s I) as printed, N(0, s I) calibrated
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.noise import Noise, Stream, bit_buffer, fill_normal, purpose
from lenkf_dist.errors import DivergenceError

SCHEMES = ("calibrated", "paper")


def check_calibrated_step(size: float) -> None:
    """With the prior as the metric, w's variance h(2 − h) must be positive."""
    if size >= 4:
        raise DivergenceError(f"the run would diverge: --step-size {size:g} must be below 4 in this scheme")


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
        moved = self.h * drift
        moved += states
        moved += self.forecast_sd * draws
        return moved

    def forecast_over(
        self, states: np.ndarray, drift: np.ndarray, noise: Noise, sd: np.ndarray
    ) -> np.ndarray:
        """The same for M = sd² I with one sd for each member, in one pass that overwrites `drift`."""
        key = np.uint64(noise.seed), noise.stage, purpose(Stream.FORECAST, 0), noise.members.start
        _forecast_over(
            states, drift, drift.dtype.type(self.h), (self.forecast_sd * sd).astype(drift.dtype), *key
        )
        return drift

    def analyse(self, states: np.ndarray, gain: Gain, values: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return states + gain.apply(self.innovations(states, gain, values, normals))

    def innovations(
        self, states: np.ndarray, gain: Gain, values: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        innovations = values - gain.operator.apply(states)
        innovations -= self.analysis_sd * normals
        return innovations


@compiled(nogil=True)
def _forecast_over(
    states: np.ndarray,
    drift: np.ndarray,
    h: float,
    sds: np.ndarray,
    seed: np.uint64,
    stage: int,
    key: int,
    first: int,
) -> None:
    normals, bits = np.empty(states.shape[1], np.float32), bit_buffer()
    for row in range(len(states)):
        fill_normal(normals, bits, seed, stage, key, first + row)
        before, after, sd = states[row], drift[row], sds[row]
        for j in range(len(normals)):
            after[j] = h * after[j] + before[j] + sd * normals[j]


@dataclass(frozen=True)
class Schedule:
    """The paper's step sizes: size / max(plateau, k)^decay, for k = 1, 2, ..."""

    size: float
    decay: float = 0.0
    plateau: int = 1

    def at(self, index: int) -> float:
        return float(self.size / max(self.plateau, index + 1) ** self.decay)
