"""The fitted field model, as Algorithm 4 sees it. The state is each cell's standardised anomaly."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lenkf_dist.methods.covariances import Covariance
from lenkf_dist.methods.filtering import Estimate
from lenkf_dist.methods.measurements import Batch, Selection
from lenkf_dist.methods.protocol import Arrays
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.series import Observed, Series

# In float32 a more precise observation would change nothing but the solver's conditioning.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class ObservationError:
    nugget: float  # a variance, relative to the cell's own
    sd: float = np.nan  # in the data's units; if given, it replaces the nugget

    def variance(self, scale: np.ndarray) -> np.ndarray:
        """Relative to the variance of cells whose sd is `scale`."""
        return np.full(len(scale), self.nugget) if np.isnan(self.sd) else (self.sd / scale) ** 2


_PARTS: dict[str, type] = {
    "climatology": Climatology,
    "kernel": Kernel,
    "anomalies": AnomalyModel,
    "noise": ObservationError,
}


@dataclass(frozen=True)
class FieldFit:
    climatology: Climatology
    kernel: Kernel
    anomalies: AnomalyModel
    noise: ObservationError
    # From hidden patches: what the variance must be multiplied by for 95% intervals to hold.
    gap_factor: float = 1.0
    forecast_factor: float = 1.0

    def to_arrays(self) -> Arrays:
        arrays = {
            f"{part}.{name}": value for part in _PARTS for name, value in vars(getattr(self, part)).items()
        }
        arrays["factors"] = [self.gap_factor, self.forecast_factor]
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "FieldFit":
        parts: list[Any] = [
            kind(*(arrays[f"{part}.{field.name}"][()] for field in fields(kind)))
            for part, kind in _PARTS.items()
        ]
        return cls(*parts, *arrays["factors"])

    def summary(self) -> dict[str, Any]:
        """The few numbers worth reading, as attributes of the result."""
        numbers = vars(self.kernel) | {"gap_factor": self.gap_factor, "forecast_factor": self.forecast_factor}
        return {f"fitted_{name}": np.asarray(value).tolist() for name, value in numbers.items()}

    def selection(self, terms: np.ndarray, seen: Observed) -> Selection:
        """The whitened H, which weights each observed anomaly by its precision."""
        scale = self.climatology.sd(terms)[seen.cells]
        noise = seen.known / scale**2 + seen.share * self.noise.variance(scale)
        weights = np.maximum(noise, _LEAST_NOISE) ** -0.5
        return Selection(seen.cells, weights.astype(np.float32), len(self.climatology.scale))

    def batch(self, terms: np.ndarray, seen: Observed) -> Batch:
        operator, anomalies = self.selection(terms, seen), self.climatology.standardise(terms, seen).values
        return Batch(operator, (operator.weight * anomalies).astype(np.float32))


Recorder = Callable[[int, Estimate, Estimate, np.ndarray], Arrays]
"""Takes a stage, its forecast and analysis, and the observation error's variance, in the data's units."""


@dataclass(frozen=True)
class FieldModel:
    fit: FieldFit
    series: Series
    basis: np.ndarray
    period: range  # the stages of the series that the filter runs over
    recorder: Recorder

    @property
    def stages(self) -> int:
        return len(self.period)

    @property
    def initial_mean(self) -> np.ndarray:
        return np.zeros(self.series.size, np.float32)

    def model_error(self, stage: int) -> Covariance:
        return self.fit.anomalies.error(self._steps(stage)) if stage else self.fit.anomalies.covariance

    def propagate(self, stage: int, members: range, states: np.ndarray) -> np.ndarray:
        return self.fit.anomalies.propagate(states, self._steps(stage))

    def measure(self, stage: int) -> Batch | None:
        seen = self.series.read(self.period[stage])
        return self.fit.batch(self.basis[self.period[stage]], seen) if len(seen.cells) else None

    def record(self, stage: int, forecast: Estimate, analysis: Estimate) -> Arrays:
        fit, stage = self.fit, self.period[stage]
        mean, sd = fit.climatology.mean(self.basis[stage]), fit.climatology.sd(self.basis[stage])
        doubt = fit.climatology.doubt
        forecast = Estimate(
            mean + sd * forecast.mean, sd**2 * forecast.variance * fit.forecast_factor + doubt
        )
        seen = self.series.read(stage)
        # The factor widens what a cell's neighbours say of it, not what its own observation says.
        own = np.minimum(analysis.variance * fit.selection(self.basis[stage], seen).information(), 1)
        variance = sd**2 * analysis.variance * fit.gap_factor / (1 + (fit.gap_factor - 1) * own)
        variance += doubt * (1 - own)
        # Observations never widen an interval, and without any the analysis is the forecast.
        variance = np.minimum(variance, forecast.variance)
        analysis = Estimate(mean + sd * analysis.mean, variance) if len(seen.cells) else forecast
        return self.recorder(stage, forecast, analysis, sd**2 * fit.noise.variance(sd))

    def _steps(self, stage: int) -> float:
        now = self.period[stage]
        return float(self.series.elapsed[now] - self.series.elapsed[now - 1])
