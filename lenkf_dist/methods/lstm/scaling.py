"""A gridded series in the network's units, and the network's estimates back in the data's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.methods.filters.filtering import Estimate
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.series import Series


@dataclass(frozen=True)
class ScaledSeries:
    """Standardised anomalies or, given the data's `extremes`, the paper's map of them onto ±1."""

    series: Series
    climatology: Climatology
    basis: np.ndarray
    extremes: np.ndarray | None
    recorder: Callable[[int, Estimate, Estimate, np.ndarray], Arrays]

    @property
    def stages(self) -> int:
        return len(self.basis)

    @property
    def fill(self) -> np.ndarray:
        """Each cell's mean."""
        if self.extremes is None:
            return np.zeros(self.series.size)
        centre, scale = self._units(0)
        return (self.climatology.coefficients[:, 0] - centre) / scale

    def read(self, stage: int) -> np.ndarray:
        centre, scale = self._units(stage)
        return (self.series.read(stage).spread_over(self.series.size) - centre) / scale

    def record(self, stage: int, forecast: Estimate, analysis: Estimate, noise: np.ndarray) -> Arrays:
        centre, scale = self._units(stage)
        forecast, analysis = (
            Estimate(centre + scale * part.mean, scale**2 * part.variance) for part in (forecast, analysis)
        )
        return self.recorder(stage, forecast, analysis, scale**2 * noise)

    def _units(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        if self.extremes is None:
            return self.climatology.mean(self.basis[stage]), self.climatology.sd(self.basis[stage])
        return self.extremes.mean(), np.ptp(self.extremes) / 2


def extremes(series: Series, stages: int) -> np.ndarray:
    """The least and the greatest value in the first `stages` stages."""
    least, greatest = np.inf, -np.inf
    for stage in range(stages):
        values = series.read(stage).values
        least, greatest = values.min(initial=least), values.max(initial=greatest)
    return np.array([least, greatest])
