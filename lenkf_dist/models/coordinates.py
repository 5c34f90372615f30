"""Unbounded coordinates z for parameters θ that have bounds or a proper prior, which is then N(0, I) in z."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.interpolate import PchipInterpolator

from lenkf_dist.core.noise import Noise
from lenkf_dist.core.regression import Pullback, Regression

# The normal scores at which quantiles are tabulated. Beyond 37 the tail's probability underflows.
_TAIL = np.geomspace(8, 37, 120)[1:]
SCORES = np.r_[-_TAIL[::-1], np.linspace(-8, 8, 801), _TAIL]


class Coordinates(Protocol):
    @property
    def size(self) -> int: ...

    def parameters(self, states: np.ndarray) -> np.ndarray:
        """θ for each row of z."""

    def states(self, parameters: np.ndarray) -> np.ndarray:
        """z for one θ, or for the nearest that has any."""

    def pull(self, states: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Rows of gradients in θ to the same in z, at these states or at a single one."""

    def admits(self, states: np.ndarray) -> np.ndarray:
        """Which rows have their θ within the bounds."""


@dataclass(frozen=True)
class Margins(Coordinates):
    """Each parameter alone: the quantile at its normal score, a bound ± exp z, or z itself.

    Quantiles are interpolated from a table, since SciPy may take milliseconds to solve for each.
    """

    lower: np.ndarray
    upper: np.ndarray
    laws: np.ndarray  # each parameter's column of `quantiles`, or -1 if its prior is flat
    quantiles: np.ndarray  # (SCORES, distinct laws), ascending

    @property
    def size(self) -> int:
        return len(self.laws)

    @cached_property
    def is_logarithm(self) -> np.ndarray:
        return (self.laws < 0) & (np.isfinite(self.lower) | np.isfinite(self.upper))

    def parameters(self, states: np.ndarray) -> np.ndarray:
        return self._mapped(states)[0]

    def pull(self, states: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        return gradients * self._mapped(states)[1]

    def admits(self, states: np.ndarray) -> np.ndarray:
        return np.ones(len(states), bool)

    def states(self, parameters: np.ndarray) -> np.ndarray:
        """A value on a bound has no z, so it is moved a little inside."""
        states, (edge, sign) = parameters.copy(), self._edges
        gap = sign * (parameters[self.is_logarithm] - edge)
        states[self.is_logarithm] = np.log(np.where(gap > 0, gap, 1e-3 * np.maximum(np.abs(edge), 1)))
        for j in np.flatnonzero(self.laws >= 0):
            score = np.interp(parameters[j], self.quantiles[:, self.laws[j]], SCORES)
            is_inside = self.lower[j] < parameters[j] < self.upper[j]
            states[j] = score if is_inside else np.clip(score, -3, 3)
        return states

    @np.errstate(over="ignore", invalid="ignore")
    def _mapped(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """θ, and dθ/dz."""
        values, slopes, (edge, sign) = states.astype(float), np.ones(states.shape), self._edges
        slopes[:, self.is_logarithm] = gaps = sign * np.exp(values[:, self.is_logarithm])
        values[:, self.is_logarithm] = edge + gaps
        if (has_law := self.laws >= 0).any():
            scores = values[:, has_law]
            inside = scores.clip(SCORES[0], SCORES[-1])
            piece = (np.searchsorted(SCORES, inside) - 1).clip(0, len(SCORES) - 2)
            a, b, c, d = self._cubics[:, piece, self.laws[has_law]]
            t = inside - SCORES[piece]
            slopes[:, has_law] = slope = (3 * a * t + 2 * b) * t + c
            values[:, has_law] = ((a * t + b) * t + c) * t + d + slope * (scores - inside)
        return values.clip(self.lower, self.upper), slopes

    @cached_property
    def _cubics(self) -> np.ndarray:
        with np.errstate(all="ignore"):  # a quantile that has reached its bound has no slope
            return PchipInterpolator(SCORES, self.quantiles).c

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The one bound of each logarithm, and the side of it on which θ lies."""
        lower, upper = self.lower[self.is_logarithm], self.upper[self.is_logarithm]
        return np.where(np.isfinite(lower), lower, upper), np.where(np.isfinite(lower), 1.0, -1.0)


@dataclass(frozen=True)
class Whitening(Coordinates):
    """θ = mean + z modes, for a joint Gaussian prior. The modes that carry most variance come first."""

    mean: np.ndarray
    modes: np.ndarray  # (rank, parameters), whose Gram matrix is the covariance
    lower: np.ndarray
    upper: np.ndarray

    @property
    def size(self) -> int:
        return len(self.modes)

    @property
    def is_truncated(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def parameters(self, states: np.ndarray) -> np.ndarray:
        return self.mean + states @ self.modes

    def pull(self, states: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        return gradients @ self.modes.T

    def admits(self, states: np.ndarray) -> np.ndarray:
        if not self.is_truncated:
            return np.ones(len(states), bool)
        parameters = self.parameters(states)
        return np.asarray(((self.lower <= parameters) & (parameters <= self.upper)).all(axis=1))

    def states(self, parameters: np.ndarray) -> np.ndarray:
        sds = np.linalg.norm(self.modes, axis=0)
        sds[sds == 0] = 1
        modes = self.modes / sds  # orthogonal, as those of a correlation matrix
        variances = np.square(modes).sum(axis=1)
        # A mode of next to no variance would put the start thousands of sds out.
        return modes @ ((parameters - self.mean) / sds) / (variances + 1e-6)


@dataclass(frozen=True)
class Reparameterised(Regression):
    """A model of θ, as a model of z."""

    model: Regression
    coordinates: Margins | Whitening
    initial: np.ndarray  # z

    @property
    def is_opaque(self) -> bool:
        return self.model.is_opaque

    @property
    def is_truncated(self) -> bool:
        return isinstance(self.coordinates, Whitening) and self.coordinates.is_truncated

    @property
    def is_ordered(self) -> bool:
        return isinstance(self.coordinates, Whitening)

    @property
    def has_gradient(self) -> bool:
        return self.model.has_gradient

    @property
    def is_vectorized(self) -> bool:
        return self.model.is_vectorized

    @property
    def precision(self) -> float:
        return self.model.precision

    @property
    def names(self) -> Sequence[str]:
        return self.model.names

    @property
    def size(self) -> int:
        return self.coordinates.size

    @property
    def is_standardised(self) -> np.ndarray:
        if isinstance(self.coordinates, Margins):
            return (self.coordinates.laws >= 0) | self.coordinates.is_logarithm
        return np.ones(self.size, bool)

    @property
    def is_logarithm(self) -> np.ndarray:
        if isinstance(self.coordinates, Margins):
            return self.coordinates.is_logarithm
        return np.zeros(self.size, bool)

    def start(self, noise: Noise) -> np.ndarray:
        return np.tile(self.initial, (len(noise.members), 1))

    def features(self, x: np.ndarray) -> np.ndarray:
        return self.model.features(x)

    def admits(self, states: np.ndarray) -> np.ndarray:
        return self.coordinates.admits(states)

    def evaluate(self, states: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """The model never sees a θ beyond its bounds, whose outputs are NaN."""
        parameters, inside = self.coordinates.parameters(states), self.admits(states)
        outputs = np.full((len(states), len(features)), np.nan)
        if not inside.any():
            return outputs, lambda cotangents: np.full(states.shape, np.nan)
        outputs[inside], pullback = self.model.evaluate(parameters[inside], features)

        def pulled(cotangents: np.ndarray) -> np.ndarray:
            gradients = np.full(parameters.shape, np.nan)
            gradients[inside] = pullback(cotangents[inside])
            return self.coordinates.pull(states, gradients)

        return outputs, pulled

    def jacobian(self, point: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Small differences in z stay within the bounds, where those in θ might not."""
        if self.model.is_linear:
            return self.coordinates.pull(point[None], features)
        outputs, step = self.evaluate(point[None], features)[0], self.precision**0.5
        slopes = self.slopes(point[None], outputs, features, np.eye(self.size), np.array([step]))[0]
        if not np.isfinite(slopes).all():
            behind = self.slopes(point[None], outputs, features, np.eye(self.size), np.array([-step]))[0]
            slopes = np.where(np.isfinite(slopes), slopes, behind)
        return slopes.T

    def checked(self, point: np.ndarray, x: np.ndarray) -> "Reparameterised":
        return replace(self, model=self.model.checked(self.coordinates.parameters(point[None])[0], x))

    def reported(self, states: np.ndarray) -> np.ndarray:
        return self.model.reported(self.coordinates.parameters(states))
