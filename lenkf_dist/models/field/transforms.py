"""The scale on which a field is taken to be Gaussian, and the bounds that its values keep to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from lenkf_dist.likelihoods.families.censored import ROUNDING

# Stored by their places: add, never reorder.
NAMES = ("none", "sqrt", "log", "logit", "circular")
_INVERSES = {"sqrt": lambda z: z * z / 4, "log": np.exp, "logit": expit}


@dataclass(frozen=True)
class Transform:
    """From `least` to `most` it is a function of u = (y − origin) / unit, and beyond them a line.

    So any new value has a place on the scale, and nothing that is brought back overshoots by a power.
    """

    kind: int = 0
    lower: float = -np.inf
    upper: float = np.inf
    origin: float = 0.0
    unit: float = 1.0
    least: float = -np.inf
    most: float = np.inf
    slack: float = 0.0  # a value this near a bound, on either side, is on it

    @property
    def name(self) -> str:
        return NAMES[self.kind]

    @property
    def bends(self) -> bool:
        return self.name not in ("none", "circular")

    @property
    def is_bounded(self) -> bool:
        return self.lower > -np.inf or self.upper < np.inf

    def apply(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values on the model's scale, and the slopes there."""
        inside = np.clip(values, self.least, self.most)
        u = (inside - self.origin) / self.unit
        if self.name == "sqrt":
            curve, slope = 2 * np.sqrt(u), u**-0.5
        elif self.name == "log":
            curve, slope = np.log(u), 1 / u
        else:
            curve, slope = logit(u), 1 / (u * (1 - u))
        return curve + slope / self.unit * (values - inside), slope / self.unit

    def admitting(self, scaled: np.ndarray) -> "Transform":
        """With a bound that these values break moved out to the furthest of them."""
        if not self.is_bounded:
            return self
        (lower, upper), (below, above) = self._scaled_bounds
        ends = np.array([scaled.min(initial=np.inf), scaled.max(initial=-np.inf)])
        if ends[0] >= lower - below and ends[1] <= upper + above:
            return self
        lowest, highest = replace(self, lower=-np.inf, upper=np.inf).undo(ends)
        return replace(self, lower=min(self.lower, lowest), upper=max(self.upper, highest))

    def sides(self, scaled: np.ndarray) -> np.ndarray:
        """1 for a value on the lower bound, −1 for one on the upper, and otherwise 0."""
        (lower, upper), (below, above) = self._scaled_bounds
        return (scaled <= lower + below).astype(float) - (scaled >= upper - above)

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        """What falls beyond a bound is censored: it piles up there."""
        if self.bends:
            (low, high), (first, last) = self._ends
            inside = np.clip(scaled, low, high)
            beyond = scaled - inside
            scaled = self.origin + self.unit * _INVERSES[self.name](inside)
            scaled += np.minimum(beyond, 0) * (1 / first) + np.maximum(beyond, 0) * (1 / last)
        scaled = scaled if self.lower == -np.inf else np.maximum(scaled, self.lower)
        return scaled if self.upper == np.inf else np.minimum(scaled, self.upper)

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.apply(np.array([self.least, self.most]))

    @cached_property
    def _scaled_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Both bounds on the model's scale, and how far rounding may have moved a value that is on each."""
        bounds = np.array([self.lower, self.upper])
        scaled, slopes = self.apply(bounds) if self.bends else (bounds, 1)
        return scaled, slopes * (self.slack + ROUNDING * np.where(np.isfinite(bounds), abs(bounds), 0))
