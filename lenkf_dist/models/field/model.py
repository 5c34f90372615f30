"""The fitted field model, as Algorithm 4 sees it. The state is each cell's standardised anomaly."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.laws import Law
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import LinearMap
from lenkf_dist.core.reduction import Reduce
from lenkf_dist.core.stage import Blocks, Conclusion, Linearisable, SmoothableModel
from lenkf_dist.likelihoods.linear import Unobserved
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.directions import DirectionLaw
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.gap_shift import GapShift, fit_gap_shift
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.laws import FieldLaw
from lenkf_dist.models.field.mean_error import MeanError
from lenkf_dist.models.field.network import LearntDynamics, learn_network
from lenkf_dist.models.field.piles import Piles
from lenkf_dist.models.field.pooling import Pooling
from lenkf_dist.models.field.roughness import Roughness
from lenkf_dist.models.field.seasons import has_trend
from lenkf_dist.models.field.series import WILD, FieldSeries, Observed
from lenkf_dist.models.field.setting import Setting
from lenkf_dist.models.field.spread import Calibration, Coherence, Widening, class_of
from lenkf_dist.models.field.transforms import Transform

# In float32 a more precise observation would change nothing but the solver's conditioning.
_LEAST_NOISE = 1e-6
_MOST_LASTING = 0.8
_ESTIMATES = "gap", "forecast", "smoothed"  # each has a calibration


@dataclass(frozen=True)
class ObservationError:
    nugget: float  # a variance, relative to the cell's own
    sd: float = np.nan  # in the data's units; if given, it replaces the nugget

    def variance(self, scale: np.ndarray) -> np.ndarray:
        """Relative to the variance of cells whose sd is `scale`."""
        return np.full(len(scale), self.nugget) if np.isnan(self.sd) else (self.sd / scale) ** 2


# The prefix of each part's arrays in a checkpoint: its attribute and its type.
_PARTS: dict[str, tuple[str, type]] = {
    "climatology": ("climatology", Climatology),
    "kernel": ("kernel", Kernel),
    "anomalies": ("anomalies", AnomalyModel),
    "noise": ("noise", ObservationError),
    "doubt": ("mean_error", MeanError),
    "pooling": ("pooling", Pooling),
    "network": ("network", LearntDynamics),
    "transform": ("transform", Transform),
    "coherence": ("coherence", Coherence),
    "piles": ("piles", Piles),
    "roughness": ("roughness", Roughness),
    "shift": ("gap_shift", GapShift),
    **{f"{name}_shape": (f"{name}_shape", ErrorShape) for name in _ESTIMATES},
    **{f"{name}_widening": (f"{name}_widening", Widening) for name in _ESTIMATES},
}
# The entries of its array "factors", in order: add only at the end.
_FACTORS = "gap_factor", "forecast_factor", "training", "smoothed_factor", "censored", "likeness"


@dataclass(frozen=True)
class FieldFit:
    climatology: Climatology
    kernel: Kernel
    anomalies: AnomalyModel
    noise: ObservationError
    mean_error: MeanError
    # From hidden patches: what the variance must be multiplied by for 95% intervals to hold.
    gap_factor: float = 1.0
    forecast_factor: float = 1.0
    training: float = np.inf  # the stages that those were measured within
    smoothed_factor: float = 1.0
    pooling: Pooling = field(default_factory=Pooling)
    transform: Transform = field(default_factory=Transform)
    gap_shape: ErrorShape = field(default_factory=ErrorShape)
    forecast_shape: ErrorShape = field(default_factory=ErrorShape)
    smoothed_shape: ErrorShape = field(default_factory=ErrorShape)
    network: LearntDynamics = field(default_factory=LearntDynamics)
    gap_widening: Widening = field(default_factory=Widening)
    forecast_widening: Widening = field(default_factory=Widening)
    smoothed_widening: Widening = field(default_factory=Widening)
    coherence: Coherence = field(default_factory=Coherence)
    censored: float = np.nan  # 1 or 0, if validation chose whether the shapes allow for a pile on a bound
    likeness: float = 0.0  # 1 if the kernel also saw how alike the cells are
    gap_shift: GapShift = field(default_factory=GapShift)
    piles: Piles = field(default_factory=Piles)
    roughness: Roughness = field(default_factory=Roughness)

    @property
    def dynamics(self) -> AnomalyModel | LearntDynamics:
        return self.network if self.network.propagator.size else self.anomalies

    def learnt(self, series: FieldSeries, basis: np.ndarray, reduce: Reduce) -> "FieldFit":
        """With a network learnt from the stages of `basis`."""

        def measurement(stage: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found = self.setting(stage, basis[stage], series.read(stage))
            return found.observed.cells, found.anomalies.clip(-WILD, WILD), found.own_noise + found.private

        return replace(
            self, network=learn_network(self.anomalies, measurement, series.elapsed[: len(basis)], reduce)
        )

    def refitted(self, other: "FieldFit") -> "FieldFit":
        """With this calibration, for an `other` fit of the same dependence to other values."""
        parts = "climatology", "anomalies", "mean_error", "network", "roughness"
        return replace(self, **{name: getattr(other, name) for name in parts})

    def shifted(self, series: FieldSeries, basis: np.ndarray) -> "FieldFit":
        """With the shift of the gaps, if only one of the stages of `basis` has data."""
        if series.stages_with_data(len(basis)) > 1 or self.transform.name == "circular":
            return self
        stage = next(stage for stage in range(len(basis)) if len(series.read(stage).cells))
        (visible, held_out), is_gap = series.split(stage), np.ones(series.size, bool)
        is_gap[visible.cells] = is_gap[held_out.cells] = False
        batch = self.setting(stage, basis[stage], visible).batch()
        found = fit_gap_shift(stage, series.points, is_gap, visible.cells, self.anomalies.covariance, batch)
        return replace(self, gap_shift=found)

    def calibrated(self, transform: Transform, training: int, *found: Calibration) -> "FieldFit":
        """`found` is for gaps, for forecasts and for smoothed gaps."""
        parts: dict[str, Any] = {
            f"{name}_{part}": value
            for name, one in zip(_ESTIMATES, found, strict=True)
            for part, value in one._asdict().items()
        }
        return replace(self, transform=transform, training=training, **parts)

    def to_arrays(self) -> Arrays:
        arrays = {
            f"{part}.{field.name}": getattr(getattr(self, attribute), field.name)
            for part, (attribute, kind) in _PARTS.items()
            for field in fields(kind)
        }
        arrays["factors"] = [getattr(self, name) for name in _FACTORS]
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "FieldFit":
        """What an earlier release did not store takes its default."""
        parts: dict[str, Any] = {
            attribute: kind(
                **{name.partition(".")[2]: arrays[name][()] for name in arrays if name.startswith(f"{part}.")}
            )
            for part, (attribute, kind) in _PARTS.items()
        }
        return cls(**parts, **dict(zip(_FACTORS, arrays["factors"], strict=False)))

    def summary(self) -> dict[str, Any]:
        """The few numbers worth reading, as attributes of the result."""
        factors = ("gap_factor", "forecast_factor", "smoothed_factor")
        numbers = vars(self.kernel) | {name: getattr(self, name) for name in factors}
        numbers["network"] = int(self.dynamics is self.network)
        numbers["likeness"] = int(self.likeness)
        numbers["trend"] = int(has_trend(self.climatology.waves))
        if self.coherence.lasting or self.coherence.common:
            numbers["coherence"] = [self.coherence.lasting, self.coherence.common]
        if self.gap_shift.typical:
            numbers["gap_shift"] = self.gap_shift.typical
        numbers["roughness"] = self.smoothed_widening.powers
        numbers["pooling"] = [self.pooling.mean, self.pooling.spread]
        numbers |= {"transform": self.transform.name, "advection": int(self.anomalies.sources.size > 0)}
        bounds = {"lower_bound": self.transform.lower, "upper_bound": self.transform.upper}
        if not np.isnan(self.censored):
            numbers["censored"] = int(self.censored)
        if self.transform.name == "circular":
            numbers["period"] = self.transform.upper - self.transform.lower
        numbers |= {name: bound for name, bound in bounds.items() if np.isfinite(bound)}
        return {f"fitted_{name}": np.asarray(value).tolist() for name, value in numbers.items()}

    def calibration(self, estimate: str, stage: int) -> Calibration:
        """The mean fits later stages less well, by Akaike's prediction error."""
        factor, shape, widening = (getattr(self, f"{estimate}_{part}") for part in Calibration._fields)
        used = (1 - self.pooling.mean) * self.climatology.coefficients.shape[1] / self.training
        later = (1 + used) / (1 - used) if stage >= self.training else 1
        return Calibration(factor * later, shape, widening)

    @cached_property
    def classes(self) -> np.ndarray:
        return np.broadcast_to(class_of(self.climatology.own_counts), self.climatology.scale.shape)

    @cached_property
    def cell_factors(self) -> np.ndarray:
        return self.piles.factors(self.climatology)

    def local_factors(self, widening: Widening, stage_roughness: float) -> np.ndarray:
        """On the ensemble's variance in each cell."""
        return self.cell_factors * widening.of_roughness(self.roughness.cells, stage_roughness)

    def setting(self, stage: int, terms: np.ndarray, observed: Observed) -> Setting:
        (cells, values, known, share), climatology = observed, self.climatology
        mean, sd = climatology.mean(terms), climatology.sd(terms)
        squares = sd**2
        mean_error, noise = self.mean_error.variance(terms, len(sd)) / squares, self.noise.variance(sd)
        anomalies = (values - mean[cells]) / sd[cells]
        own_noise = np.maximum(known / squares[cells] + share * noise[cells], _LEAST_NOISE)
        private = mean_error[cells] + np.maximum(np.abs(anomalies) / WILD - 1, 0) ** 2
        private[~climatology.varies[cells]] += 1e3
        mean_error += self.gap_shift.variance(stage)
        roughness = self.roughness.of_stage(observed, mean, sd) if self.roughness.usual.size else 1.0
        return Setting(stage, observed, roughness, mean, sd, mean_error, noise, anomalies, own_noise, private)


@dataclass(frozen=True)
class FieldModel(SmoothableModel):
    fit: FieldFit
    series: FieldSeries
    basis: np.ndarray
    period: range  # the stages of the series that the filter runs over

    gaussian_form = "multiscale"

    @property
    def stages(self) -> int:
        return len(self.period)

    @property
    def initial_mean(self) -> np.ndarray:  # type: ignore[override]
        return np.zeros(self.series.size, np.float32)

    def initial(self, noise: Noise) -> Blocks:
        """A chain that begins within the record takes the stage beside its first from the stationary law."""
        if not noise.stage:
            return super().initial(noise)
        return {
            "samples": self.fit.dynamics.covariance.colour(noise.centred(Stream.SPIN_UP, 0, self.series.size))
        }

    def model_error(self, stage: int) -> Covariance:
        return self.fit.dynamics.error(self._steps(stage)) if stage else self.fit.dynamics.covariance

    def transition(self, stage: int) -> LinearMap:
        return self.fit.dynamics.transition(self._steps(stage))

    def propagate(self, stage: int, members: range, states: np.ndarray) -> np.ndarray:
        return self.fit.dynamics.propagate(states, self._steps(stage))

    def likelihood(self, stage: int) -> Linearisable:
        setting = self.setting(self.period[stage])
        return setting.batch() if len(setting.observed.cells) else Unobserved()

    def setting(self, stage: int) -> Setting:
        """For this stage of the series. The last is kept, since its plan and its record both ask."""
        last = vars(self).get("_last_setting")
        if last is None or last.stage != stage:
            last = self.fit.setting(stage, self.basis[stage], self.series.read(stage))
            vars(self)["_last_setting"] = last
        return last

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        setting = self.setting(self.period[conclusion.stage])
        ahead = calibration = self.fit.calibration("forecast", setting.stage)
        mean, variance = conclusion.forecast
        variance = self.fit.local_factors(ahead.widening, 1.0) * variance
        analysis = forecast = Estimate(mean, ahead.variance(variance, setting.mean_error, self.fit.classes))
        if len(setting.observed.cells):
            calibration = self.fit.calibration("gap", setting.stage)
            mean, variance = self._calibrated(setting, conclusion.analysis, calibration)
            analysis = Estimate(mean, np.minimum(variance, forecast.variance))  # observations never widen it
        unseen = setting._replace(observed=setting.observed.where(np.empty(0, int)))
        after, before = self._law(setting, analysis, calibration), self._law(unseen, forecast, ahead)
        return _concluded(setting, after, before, trail=conclusion.trail | {"variance": analysis.variance})

    def interpret_smoothed(self, conclusion: Conclusion) -> Conclusion:
        setting, filtered = self.setting(self.period[conclusion.stage]), conclusion.filtered
        assert filtered is not None
        calibration = self.fit.calibration("smoothed", setting.stage)
        mean, variance = self._calibrated(setting, conclusion.analysis, calibration)
        variance = np.minimum(variance, filtered["variance"])
        if conclusion.stage == self.stages - 1:  # which has no later observations to narrow it
            own = "gap" if len(setting.observed.cells) else "forecast"
            variance, calibration = filtered["variance"], self.fit.calibration(own, setting.stage)
        law = self._law(setting, Estimate(mean, variance), calibration)
        return _concluded(setting, law, law, lasting=self._lasting(setting, variance), filtered=filtered)

    def law(self, state: Estimate, noise: np.ndarray, shape: ErrorShape, given: Observed) -> Law:
        """What an estimate on the model's scale, `given` these values, says in the data's units."""
        if (transform := self.fit.transform).name == "circular":
            return DirectionLaw(FieldLaw(state, noise, shape, Transform()), transform)
        return FieldLaw(state, noise, shape, transform.admitting(given.values))

    def _law(self, setting: Setting, anomalies: Estimate, calibration: Calibration) -> Law:
        squares = setting.sd**2
        state = Estimate(setting.mean + setting.sd * anomalies.mean, squares * anomalies.variance)
        return self.law(state, squares * setting.noise, calibration.shape, setting.observed)

    def _lasting(self, setting: Setting, variance: np.ndarray) -> np.ndarray:
        """The error of a cell's mean is in all its gaps alike, and does not average out over them."""
        leverages = np.maximum(self.fit.coherence.leverages, 1 / np.maximum(self.fit.climatology.counts, 1))
        own_mean = (variance + setting.noise) * leverages
        share = ((1 - self.fit.pooling.mean) ** 2 * own_mean + setting.mean_error) / variance
        return np.minimum(share, _MOST_LASTING)

    def _calibrated(self, setting: Setting, analysis: Estimate, calibration: Calibration) -> Estimate:
        anomalies, noise, private = setting.anomalies, setting.own_noise, setting.private
        mean, cells = analysis.mean.copy(), setting.observed.cells
        factors = self.fit.local_factors(calibration.widening, setting.roughness)
        factor = calibration.factor * factors[cells]
        variance = calibration.variance(factors * analysis.variance, setting.mean_error, self.fit.classes)
        # The factor widens what a cell's neighbours say of it, not what its own observation says.
        seen, total = analysis.variance[cells], noise + private
        shared, weight = seen * factor / (1 + (factor - 1) * np.minimum(seen / total, 1)), private / total
        mean[cells] += weight * (anomalies - mean[cells])
        variance[cells] = (1 - weight) ** 2 * shared + weight * noise
        return Estimate(mean + self.fit.gap_shift.at(setting.stage), variance)

    def _steps(self, stage: int) -> float:
        now = self.period[stage]
        return float(self.series.elapsed[now] - self.series.elapsed[now - 1])


def _concluded(setting: Setting, law: Law, forecast_law: Law, **more: Any) -> Conclusion:
    (analysis, noise), forecast = law.summary, forecast_law.summary.estimate
    return Conclusion(setting.stage, forecast, analysis, law.extras, noise, law, forecast_law, **more)
