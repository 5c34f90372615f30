"""Priors for an inversion. They act on rows of parameters, and a precision of 0 is flat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.regression import ParameterPrior
from lenkf_dist.errors import InputError, RunError
from lenkf_dist.models.coordinates import Margins

f32 = np.float32


@dataclass(frozen=True)
class NormalPrior(ParameterPrior):
    precision: np.ndarray
    is_normal = True

    def gradient(self, states: np.ndarray) -> np.ndarray:
        return states * (-self.precision).astype(states.dtype, copy=False)

    def rise(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return ((before - after) * (before + after)) @ self.precision / 2

    def curvature(self, states: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self.precision


@dataclass(frozen=True)
class SpikeSlab(ParameterPrior):
    """(1 − p) N(0, spike²) + p N(0, slab²) for each parameter."""

    slab: np.ndarray  # the slab's precision
    gap: np.ndarray  # the spike's precision less the slab's
    odds: np.ndarray  # of the spike against the slab, at 0

    @classmethod
    def build(cls, spike_sd: np.ndarray, slab_sd: np.ndarray, inclusion: float) -> "SpikeSlab":
        """A parameter whose `slab_sd` is 0 is flat and always included."""
        covered = slab_sd > 0
        spike, slab = np.where(covered, spike_sd, 1), np.where(covered, slab_sd, 1)
        odds = (1 - inclusion) / inclusion * slab / spike
        return cls(covered / slab**2, spike**-2.0 - slab**-2.0, covered * odds)

    def gradient(self, states: np.ndarray) -> np.ndarray:
        return self._weigh(states, pull=True)

    def rise(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """In closed form, since a quadrature could step over the spike."""
        squares = np.square([before, after])
        logs = np.log1p(self.odds * np.exp(-self.gap * squares / 2)) - self.slab * squares / 2
        return (logs[1] - logs[0]).sum(axis=1)

    def curvature(self, states: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self.slab + self.gap * self._weigh(states, pull=False).mean(axis=0)

    def relaxed(self) -> NormalPrior:
        """The slab, since no variable leaves the spike by ascent."""
        return NormalPrior(self.slab)

    def inclusion(self, states: np.ndarray) -> np.ndarray:
        """The chance of the slab, given each value."""
        return 1 - self._weigh(states, pull=False)

    def _weigh(self, states: np.ndarray, *, pull: bool) -> np.ndarray:
        return _weigh(np.ascontiguousarray(states), *self._in_precision[states.dtype], pull)

    @cached_property
    def _in_precision(self) -> dict[np.dtype, list[np.ndarray]]:
        vectors = self.slab, self.gap, self.odds
        return {np.dtype(kind): [vector.astype(kind) for vector in vectors] for kind in (f32, float)}


@compiled(nogil=True, error_model="numpy", fastmath={"contract"})
def _weigh(states: np.ndarray, slab: np.ndarray, gap: np.ndarray, odds: np.ndarray, pull: bool) -> np.ndarray:
    """The chance of the spike given each value or, with `pull`, the gradient that follows from it."""
    out = np.empty(states.shape, states.dtype)
    for row in range(len(out)):
        for j in range(len(gap)):
            # exp(gap θ²/2) as the 64th power of a short series, which vectorises where libm does not.
            t = min(gap[j] * states[row, j] * states[row, j] * f32(1 / 128), f32(1.25))
            series = f32(1 / 6) + t * (f32(1 / 24) + t * (f32(1 / 120) + t * f32(1 / 720)))
            power = f32(1) + t * (f32(1) + t * (f32(1 / 2) + t * series))
            for _ in range(6):
                power *= power
            chance = odds[j] / (odds[j] + power)
            out[row, j] = -states[row, j] * (slab[j] + gap[j] * chance) if pull else chance
    return out


@dataclass(frozen=True)
class UserPrior(ParameterPrior):
    """The user's ∇log prior of one vector of the `covered` parameters. The others are flat."""

    function: Callable[[np.ndarray], np.ndarray]
    covered: np.ndarray

    def gradient(self, states: np.ndarray) -> np.ndarray:
        gradient = np.zeros_like(states)
        gradient[:, self.covered] = [self._at(point) for point in states[:, self.covered].astype(float)]
        return gradient

    def curvature(self, states: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return _secant_curvature(self, states, spread)

    def _at(self, point: np.ndarray) -> np.ndarray:
        try:
            gradient = np.asarray(self.function(point), float)
        except Exception as error:
            raise RunError(f"the prior's gradient raised {type(error).__name__}: {error}") from error
        if gradient.shape != point.shape:
            raise InputError(
                f"the prior's gradient has shape {gradient.shape}, not {point.shape}; "
                "return one value for each parameter that it is given"
            )
        return gradient


@dataclass(frozen=True)
class MarginalPrior(ParameterPrior):
    """The prior in the coordinates of `Margins`, times any `prior` of the parameters themselves.

    A normal score is N(0, 1). A flat prior beyond one bound is exp z in the logarithm of the distance.
    """

    margins: Margins
    prior: ParameterPrior | None = None

    def gradient(self, states: np.ndarray) -> np.ndarray:
        gradient = self.margins.is_logarithm - states * (self.margins.laws >= 0)
        if self.prior:
            gradient += self.margins.pull(states, self.prior.gradient(self.margins.parameters(states)))
        return gradient

    def rise(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        margins = self.margins
        rise = (after - before) @ margins.is_logarithm + (before**2 - after**2) @ (margins.laws >= 0) / 2
        if self.prior:
            rise += self.prior.rise(margins.parameters(before), margins.parameters(after))
        return rise

    def curvature(self, states: np.ndarray, spread: np.ndarray) -> np.ndarray:
        # exp z has no curvature, but a posterior that piles on the bound has a variance of about 1.6 in z.
        least = np.where(self.margins.laws >= 0, 1.0, self.margins.is_logarithm / 4)
        if not self.prior:
            return least
        spread = np.where(least > 0, np.minimum(spread, 1), spread)
        bend = _secant_curvature(self, states, spread)
        return bend + least / 4 if bend.ndim == 1 else bend + np.diag(least / 4)

    def inclusion(self, states: np.ndarray) -> np.ndarray | None:
        return self.prior.inclusion(self.margins.parameters(states)) if self.prior else None


def _secant_curvature(prior: ParameterPrior, states: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """By differences as wide as the posterior, which smooth over kinks."""
    centre, shifts = states.mean(axis=0), np.diag(spread)
    scaled = (prior.gradient(centre - shifts) - prior.gradient(centre + shifts)) * spread / 2
    if not np.isfinite(scaled).all():
        raise InputError(
            "the prior's gradient is not finite near the posterior; it must be defined wherever the "
            "parameters may go, so give the ForwardModel bounds"
        )
    if np.count_nonzero(scaled) == np.count_nonzero(scaled.diagonal()):
        return np.maximum(scaled.diagonal(), 0) / spread**2
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T / np.outer(spread, spread)
