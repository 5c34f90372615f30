"""A field of directions, as the two fields of their sines and cosines. Those know no seam at north."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from lenkf_dist.core.laws import ENDS, Law, Summary
from lenkf_dist.core.moments import Estimate
from lenkf_dist.models.field.laws import FieldLaw
from lenkf_dist.models.field.patches import Hiding
from lenkf_dist.models.field.series import FieldSeries, Observed
from lenkf_dist.models.field.transforms import Transform

_UNIFORM_VARIANCE = np.pi**2 / 3


def on_scale(series: FieldSeries, transform: Transform) -> FieldSeries:
    """What the Gaussian model sees of the data."""
    if transform.name == "circular":
        return DirectionSeries(
            **vars(series.in_layers(2)), base=series, turn=transform.upper - transform.lower
        )
    return replace(series, transform=transform) if transform.bends else series


@dataclass(frozen=True, kw_only=True)
class DirectionSeries(FieldSeries):
    base: FieldSeries
    turn: float

    def hiding(self, patches: Hiding) -> "DirectionSeries":
        return replace(self, base=self.base.hiding(patches), patches=(*self.patches, patches))

    def split(self, stage: int) -> tuple[Observed, Observed]:
        visible, hidden = map(self._components, self.base.split(stage))
        return visible, hidden

    def _components(self, observed: Observed) -> Observed:
        radians = 2 * np.pi / self.turn
        cells, angles = observed.cells[:, None], radians * observed.values
        values = np.column_stack([np.sin(angles), np.cos(angles)]).ravel()
        known = (observed.known * radians**2 / 2).repeat(2)
        return Observed((2 * cells + [0, 1]).ravel(), values, known, observed.share.repeat(2))


@dataclass(frozen=True)
class DirectionLaw(Law):
    """An error across the mean vector turns it, and the more so the shorter it is.

    An interval runs clockwise from its lower end, so one that spans the seam ends below its start.
    """

    components: FieldLaw
    circle: Transform

    @property
    def period(self) -> float:  # type: ignore[override]
        return self.circle.upper - self.circle.lower

    @cached_property
    def summary(self) -> Summary:
        angle, variance, noise = self._in_radians
        scale = (self.period / 2 / np.pi) ** 2
        return Summary(Estimate(self._in_units(angle), scale * variance), scale * noise)

    def interval(self) -> np.ndarray:
        return self._turned(*self._in_radians[:2], ENDS)

    def predicted(self, scores: np.ndarray, observed: Observed | None = None) -> np.ndarray:
        angle, variance, noise = self._in_radians
        if observed is None:
            return self._turned(angle, variance + noise, scores)
        cells, known = observed.cells, observed.known * (2 * np.pi / self.period) ** 2
        return self._turned(angle[cells], variance[cells] + known + observed.share * noise[cells], scores)

    def draws(self, scores: np.ndarray) -> np.ndarray:
        drawn = self.components.draws(scores)
        return self._in_units(np.arctan2(drawn[:, ::2], drawn[:, 1::2]))

    @cached_property
    def _in_radians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean direction, its variance, and that of an observation about it."""
        mean, variance, noise = (
            part.reshape(-1, 2) for part in (*self.components.state, self.components.noise)
        )
        angle, length = np.arctan2(*mean.T), np.square(mean).sum(axis=1)
        across = np.column_stack([np.cos(angle), np.sin(angle)]) ** 2
        variance, noise = ((across * part).sum(axis=1) for part in (variance, noise))
        scale = 1 / (length + (variance + noise) / _UNIFORM_VARIANCE)
        return angle, scale * variance, scale * noise

    def _turned(self, angle: np.ndarray, variance: np.ndarray, scores: np.ndarray) -> np.ndarray:
        # No quantile lies further out than that of a direction which could be anything.
        furthest = np.pi * abs(2 * ndtr(scores) - 1)
        errors = np.sqrt(variance) * self.components.shape.at(scores, angle)
        return self._in_units(angle + np.clip(errors, -furthest, furthest))

    def _in_units(self, angles: np.ndarray) -> np.ndarray:
        return (angles * self.period / 2 / np.pi - self.circle.lower) % self.period + self.circle.lower
