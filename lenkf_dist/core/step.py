"""The one step behind Algorithms 2, 3 and 4, and the one loop that repeats it.

With s = n/N, step size ε, h = εs/2, a metric M and whitened observations:

    forecast   x_f = x + h M ∇log prior(x) + w      w ~ N(0, 2h M)
    gain       K   = M Hᵀ (H M Hᵀ + (2/ε) I)⁻¹
    analysis   x_a = x_f + K (y − H x_f − v)        v ~ N(0, 2s I)

That is Zhang, Song and Liang's step, whose M is I. The calibrated scheme is ours: it draws v from N(0, s I),
and w from N(0, h(2 − h) M) if the prior is N(c, M). docs/method.md says why.

States are (members, components), and values are (observations,) or (members, observations).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import sqrt

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.noise import Noise, Stream, bit_buffer, fill_normal, purpose
from lenkf_dist.errors import DivergenceError, kw


def iterate(
    start: np.ndarray, prior: "Prior", updates: Iterable["Update"], noise: Noise
) -> Iterator[np.ndarray]:
    """The states of `noise.members` after each update, which a likelihood made under a scheme."""
    states = start
    for update in updates:
        step = update.step
        if not update.keeps_anomaly:
            forecast = prior.forecast(update, states, noise)
        elif step.h == 1:  # c + (start − c)
            forecast = start
        else:
            drift = prior.drift(update, states, noise)
            forecast = step.forecast(states, drift, start - (states + drift))
        gain, values = update.observe(states, forecast, noise)
        if gain is None:
            analysis = forecast
        else:
            normals = prior.normals(noise, Stream.ANALYSIS, update.iteration, values.shape[-1])
            analysis = step.analyse(forecast, gain, values, normals)
        states = update.accept(states, analysis, noise)
        yield states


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

    def analyse(
        self, forecast: np.ndarray, gain: Gain, values: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """`normals` are (members, observations). Some gains overwrite `forecast`."""
        innovations = values - gain.operator.apply(forecast)
        innovations -= normals if self.analysis_sd == 1 else self.analysis_sd * normals
        return gain.add_to(forecast, innovations)


# h = 1: the forecast forgets the state, and the step is the EnKF's analysis with perturbed observations.
FULL_STEP = Step(2.0, prior_is_metric=True)


class Prior:
    """The prior's part in a step: a static prior in an inversion, or a stage's predictive in a filter."""

    def drift(self, update: "Update", states: np.ndarray, noise: Noise) -> np.ndarray:
        """M ∇log prior at each state, or an unbiased estimate of it."""
        raise NotImplementedError

    def draws(self, update: "Update", states: np.ndarray, noise: Noise) -> np.ndarray:
        """One draw from N(0, M) for each state. By default M is I."""
        return self.normals(noise, Stream.FORECAST, update.iteration, states.shape[1])

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        """The (members, width) standard normals that w and v are made from."""
        return noise.normal(stream, iteration, width)

    def forecast(self, update: "Update", states: np.ndarray, noise: Noise) -> np.ndarray:
        """x_f, as a new array."""
        return self.move(update, states, self.drift(update, states, noise), noise)

    def move(self, update: "Update", states: np.ndarray, drift: np.ndarray, noise: Noise) -> np.ndarray:
        """The forecast along this `drift`, which it may overwrite."""
        return update.step.forecast(states, drift, self.draws(update, states, noise))


@dataclass(frozen=True)
class Update:
    """The likelihood's part in one iteration, made once for all members. Without data there is no gain."""

    step: Step
    gain: Gain | None = None
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    iteration: int = 0  # keys the noise
    # Under a prior N(c, M), a member's own start less c serves as its draw from N(0, M). That keeps
    # what an approximate M would lose.
    keeps_anomaly: bool = False

    def observe(
        self, states: np.ndarray, forecast: np.ndarray, noise: Noise
    ) -> tuple[Gain | None, np.ndarray]:
        """K and y. Override this where they depend on the members, as imputed values do."""
        return self.gain, self.values

    def accept(self, states: np.ndarray, analysis: np.ndarray, noise: Noise) -> np.ndarray:
        """The next states. Override this to refuse or to shorten a move."""
        return analysis


@dataclass(frozen=True)
class Schedule:
    """The paper's step sizes: size / max(plateau, k)^decay, for k = 1, 2, ..."""

    size: float
    decay: float = 0.0
    plateau: int = 1

    def at(self, index: int) -> float:
        return float(self.size / max(self.plateau, index + 1) ** self.decay)


def check_calibrated_step(size: float) -> None:
    """With the prior as the metric, w's variance h(2 − h) must be positive."""
    if size >= 4:
        raise DivergenceError(
            f"the run would diverge: {kw.step_size} {size:g} must be below 4 in this scheme"
        )


class IsotropicPrior(Prior):
    """A fast path for M = sd² I: the same sum in one pass, whose noise never leaves the cache."""

    sd: np.ndarray | float = 1.0  # or one for each member

    def move(self, update: Update, states: np.ndarray, drift: np.ndarray, noise: Noise) -> np.ndarray:
        step, key = update.step, purpose(Stream.FORECAST, update.iteration)
        h, sds = drift.dtype.type(step.h), np.empty(len(states), drift.dtype)
        sds[:] = step.forecast_sd * self.sd
        _forecast_over(states, drift, h, sds, np.uint64(noise.seed), noise.stage, key, noise.members.start)
        return drift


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
