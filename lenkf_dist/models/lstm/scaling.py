"""A gridded series in the network's units, and the network's estimates back in the data's."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.stage import Conclusion
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.series import FieldSeries


@dataclass(frozen=True)
class ScaledSeries:
    """Standardised anomalies or, given the data's `extremes`, the paper's map of them onto ±1."""

    series: FieldSeries
    climatology: Climatology
    basis: np.ndarray
    extremes: np.ndarray | None

    @property
    def stages(self) -> int:
        return len(self.basis)

    @property
    def fill(self) -> np.ndarray:
        """Each cell's mean: shown for a missing value, and for the lags before the first stage."""
        if self.extremes is None:
            return np.zeros(self.series.size)
        centre, scale = self._units(0)
        return (self.climatology.coefficients[:, 0] - centre) / scale

    def read(self, stage: int) -> np.ndarray:
        centre, scale = self._units(stage)
        return (self.series.read(stage).spread_over(self.series.size) - centre) / scale

    def in_data_units(self, conclusion: Conclusion) -> Conclusion:
        centre, scale = self._units(conclusion.stage)
        forecast, analysis = (
            Estimate(centre + scale * part.mean, scale**2 * part.variance)
            for part in (conclusion.forecast, conclusion.analysis)
        )
        return Conclusion(conclusion.stage, forecast, analysis, noise=scale**2 * conclusion.noise)

    def _units(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        if self.extremes is None:
            return self.climatology.mean(self.basis[stage]), self.climatology.sd(self.basis[stage])
        return self.extremes.mean(), np.ptp(self.extremes) / 2


def extremes(series: FieldSeries, stages: int) -> np.ndarray:
    """The least and the greatest value in the first `stages` stages."""
    least, greatest = np.inf, -np.inf
    for stage in range(stages):
        values = series.read(stage).values
        least, greatest = values.min(initial=least), values.max(initial=greatest)
    return np.array([least, greatest])
