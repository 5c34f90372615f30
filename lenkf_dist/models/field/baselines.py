"""The simple estimates that a field's scores stand beside, in the data's units."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.moments import Estimate
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.directions import DirectionLaw
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.interpolation import Interpolation
from lenkf_dist.models.field.laws import FieldLaw
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.models.field.transforms import Transform

_PERSISTENCE_LOOKS_BACK = 3


@dataclass(frozen=True)
class Baselines:
    series: FieldSeries
    climatology: Climatology
    basis: np.ndarray

    def forecasts(self, stage: int) -> list[Estimate]:
        """Climatology, and persistence of the latest visible anomaly, which falls back on climatology."""
        climatology, size = self.climatology, self.series.size
        mean, variance = climatology.mean(self.basis[stage]), climatology.sd(self.basis[stage]) ** 2
        anomaly, share = np.zeros(size), np.ones(size)
        for earlier in range(max(stage - _PERSISTENCE_LOOKS_BACK, 0), stage):
            cells, values, *_ = self.series.read(earlier)
            anomaly[cells] = values - climatology.mean(self.basis[earlier])[cells]
            steps = self.series.elapsed[stage] - self.series.elapsed[earlier]
            share[cells] = 2 * (1 - climatology.memory[cells] ** steps)
        return [Estimate(mean, variance), Estimate(mean + anomaly, variance * share)]

    def count_beyond(self, stage: int, sds: float) -> int:
        """The visible values that lie so far from climatology."""
        _, anomalies, known, _ = self.climatology.standardise(self.basis[stage], self.series.read(stage))
        return int(np.count_nonzero(anomalies**2 > sds**2 * (1 + known)))

    def interpolations(self, stage: int, cells: np.ndarray) -> list[Estimate]:
        """At `cells`, without their own values: in time, and in space."""
        interpolation = Interpolation(self.series, self.climatology, self.basis)
        return interpolation.estimates(stage, self.series.read(stage), cells)


@dataclass(frozen=True)
class DirectionBaselines(Baselines):
    """Its series and climatology are those of the sines and cosines."""

    circle: Transform

    def forecasts(self, stage: int) -> list[Estimate]:
        return [*map(self._direction, super().forecasts(stage))]

    def interpolations(self, stage: int, cells: np.ndarray) -> list[Estimate]:
        return [*map(self._direction, super().interpolations(stage, (2 * cells[:, None] + [0, 1]).ravel()))]

    def _direction(self, components: Estimate) -> Estimate:
        law = FieldLaw(components, np.zeros_like(components.mean), ErrorShape(), Transform())
        return DirectionLaw(law, self.circle).summary.estimate
