"""The scale on which a field is taken to be Gaussian, and the bounds that its values keep to."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

# Stored by their places: add, never reorder.
NAMES = ("none", "sqrt", "log", "logit", "circular")
# A bound such as 0.1 is not the same number once a file has stored it in float32.
ROUNDING = 2e-7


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

    @property
    def name(self) -> str:
        return NAMES[self.kind]

    @property
    def bends(self) -> bool:
        return self.name not in ("none", "circular")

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
        """Without a bound that these values break."""
        if not len(scaled) or np.isinf([self.lower, self.upper]).all():
            return self
        free = replace(self, lower=-np.inf, upper=np.inf)
        lowest, highest = free.undo(np.array([scaled.min(), scaled.max()]))
        slack = ROUNDING * max(abs(lowest), abs(highest), self.unit * self.bends)
        return replace(
            self,
            lower=self.lower if lowest >= self.lower - slack else -np.inf,
            upper=self.upper if highest <= self.upper + slack else np.inf,
        )

    def sides(self, scaled: np.ndarray) -> np.ndarray:
        """1 for a value on the lower bound, −1 for one on the upper, and otherwise 0."""
        values = self.undo(scaled)
        slack = ROUNDING * (abs(values) + self.unit * self.bends)
        return (values <= self.lower + slack).astype(float) - (values >= self.upper - slack)

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        """What falls beyond a bound is censored: it piles up there."""
        if self.bends:
            (low, high), (first, last) = self.apply(np.array([self.least, self.most]))
            inside = np.clip(scaled, low, high)
            u = (
                inside**2 / 4
                if self.name == "sqrt"
                else np.exp(inside)
                if self.name == "log"
                else expit(inside)
            )
            beyond = scaled - inside
            scaled = self.origin + self.unit * u + beyond * np.where(beyond < 0, 1 / first, 1 / last)
        return np.clip(scaled, self.lower, self.upper)
