"""The fitted field model, as Algorithm 4 sees it. The state is each cell's standardised anomaly."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.laws import Law
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import LinearMap, Selection
from lenkf_dist.core.reduction import Reduce
from lenkf_dist.core.stage import AdditiveModel, Blocks, Conclusion, Likelihood
from lenkf_dist.likelihoods.linear import LinearLikelihood, Unobserved
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.directions import DirectionLaw
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.laws import FieldLaw
from lenkf_dist.models.field.mean_error import MeanError
from lenkf_dist.models.field.network import LearntDynamics, learn_network
from lenkf_dist.models.field.pooling import Pooling
from lenkf_dist.models.field.seasons import has_trend
from lenkf_dist.models.field.series import WILD, FieldSeries, Observed
from lenkf_dist.models.field.transforms import Transform

# In float32 a more precise observation would change nothing but the solver's conditioning.
_LEAST_NOISE = 1e-6
_MOST_LASTING = 0.8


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
    **{name: (name, ErrorShape) for name in ("gap_shape", "forecast_shape", "smoothed_shape")},
}
# The entries of its array "factors", in order: add only at the end.
_FACTORS = "gap_factor", "forecast_factor", "training", "smoothed_factor"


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

    @property
    def dynamics(self) -> AnomalyModel | LearntDynamics:
        return self.network if self.network.propagator.size else self.anomalies

    def learnt(self, series: FieldSeries, basis: np.ndarray, reduce: Reduce) -> "FieldFit":
        """With a network learnt from the stages of `basis`."""

        def measurement(stage: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            anomalies, noise, private = self.errors(basis[stage], observed := series.read(stage))
            return observed.cells, anomalies.clip(-WILD, WILD), noise + private

        return replace(
            self, network=learn_network(self.anomalies, measurement, series.elapsed[: len(basis)], reduce)
        )

    def calibrated(self, transform: Transform, training: int, *found: tuple[float, ErrorShape]) -> "FieldFit":
        """`found` has the factor and the shape for gaps, for forecasts and for smoothed gaps."""
        parts: dict[str, Any] = {}
        for name, pair in zip(("gap", "forecast", "smoothed"), found, strict=True):
            parts[f"{name}_factor"], parts[f"{name}_shape"] = pair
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
        numbers["trend"] = int(has_trend(self.climatology.waves))
        numbers["pooling"] = [self.pooling.mean, self.pooling.spread]
        numbers |= {"transform": self.transform.name, "advection": int(self.anomalies.sources.size > 0)}
        bounds = {"lower_bound": self.transform.lower, "upper_bound": self.transform.upper}
        if self.transform.name == "circular":
            numbers["period"] = self.transform.upper - self.transform.lower
        numbers |= {name: bound for name, bound in bounds.items() if np.isfinite(bound)}
        return {f"fitted_{name}": np.asarray(value).tolist() for name, value in numbers.items()}

    def factors(self, stage: int, smoothed: bool = False) -> tuple[float, float]:
        """For gaps and forecasts. The mean fits later stages less well, by Akaike's prediction error."""
        used = (1 - self.pooling.mean) * self.climatology.coefficients.shape[1] / self.training
        later = (1 + used) / (1 - used) if stage >= self.training else 1
        return (self.smoothed_factor if smoothed else self.gap_factor) * later, self.forecast_factor * later

    def errors(self, terms: np.ndarray, observed: Observed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observed anomalies, their noise variance, and the variance of what is the cell's alone.

        That last part (an uncertain mean, a wild value, a constant cell) must not move the neighbours.
        """
        observed, scale = self.climatology.standardise(terms, observed), self.climatology.sd(terms)
        noise = np.maximum(
            observed.known + observed.share * self.noise.variance(scale)[observed.cells], _LEAST_NOISE
        )
        private = (self.mean_error.variance(terms, len(scale)) / scale**2)[observed.cells]
        private += np.maximum(np.abs(observed.values) / WILD - 1, 0) ** 2
        private += 1e3 * ~self.climatology.varies[observed.cells]
        return observed.values, noise, private

    def batch(self, terms: np.ndarray, observed: Observed) -> LinearLikelihood:
        """The whitened measurement of the anomalies."""
        anomalies, noise, private = self.errors(terms, observed)
        weights = (noise + private) ** -0.5
        operator = Selection(observed.cells, weights.astype(np.float32), len(self.climatology.scale))
        return LinearLikelihood(operator, (weights * anomalies.clip(-WILD, WILD)).astype(np.float32))


@dataclass(frozen=True)
class FieldModel(AdditiveModel):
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

    def likelihood(self, stage: int) -> Likelihood:
        observed = self.series.read(self.period[stage])
        return (
            self.fit.batch(self.basis[self.period[stage]], observed) if len(observed.cells) else Unobserved()
        )

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        fit, stage = self.fit, self.period[conclusion.stage]
        forecast, analysis = conclusion.forecast, conclusion.analysis
        terms, observed = self.basis[stage], self.series.read(stage)
        mean, sd = fit.climatology.mean(terms), fit.climatology.sd(terms)
        mean_error = fit.mean_error.variance(terms, len(sd)) / sd**2
        filtered = conclusion.filtered
        gap_factor, forecast_factor = fit.factors(stage, smoothed=filtered is not None)
        forecast = Estimate(forecast.mean, forecast.variance * forecast_factor + mean_error)
        if len(observed.cells) or filtered is not None:
            analysis = self._calibrated(terms, observed, analysis, gap_factor, mean_error)
        else:
            analysis = forecast
        # Observations never widen an interval, and the last stage has no later ones to narrow it.
        widest = forecast.variance if filtered is None else filtered["variance"]
        is_last = filtered is not None and conclusion.stage == self.stages - 1
        analysis = Estimate(analysis.mean, widest if is_last else np.minimum(analysis.variance, widest))
        noise = fit.noise.variance(sd)
        # Only draws need it, and they come from the backward pass.
        lasting = 0.0 if filtered is None else self._lasting(analysis.variance, noise, mean_error, observed)
        trail = conclusion.trail | {"variance": analysis.variance}
        forecast, analysis = (Estimate(mean + sd * e.mean, sd**2 * e.variance) for e in (forecast, analysis))
        noise = sd**2 * noise
        if filtered is not None and not is_last:
            shape = fit.smoothed_shape
        else:
            shape = fit.gap_shape if len(observed.cells) else fit.forecast_shape
        law = self.law(analysis, noise, shape, observed)
        before = (
            law
            if filtered is not None
            else self.law(forecast, noise, fit.forecast_shape, observed.where(np.empty(0, int)))
        )
        after = law.summary
        return Conclusion(
            stage,
            before.summary.estimate,
            after.estimate,
            law.extras,
            after.noise,
            law,
            before,
            lasting,
            trail=trail,
            filtered=filtered,
        )

    def law(self, state: Estimate, noise: np.ndarray, shape: ErrorShape, given: Observed) -> Law:
        """What an estimate on the model's scale, `given` these values, says in the data's units."""
        if (transform := self.fit.transform).name == "circular":
            return DirectionLaw(FieldLaw(state, noise, shape, Transform()), transform)
        return FieldLaw(state, noise, shape, transform.admitting(given.values))

    def lasting_errors(self, seed: int, count: int) -> np.ndarray:
        """(count, cells) standard normals, correlated in space as the model error is."""
        error = self.fit.dynamics.error(1)
        normals = Noise(seed, 0, range(count)).normal(Stream.BACKWARD, 1, self.series.size)
        return error.colour(normals) / np.sqrt(error.variances)

    def _lasting(
        self, variance: np.ndarray, noise: np.ndarray, mean_error: np.ndarray, observed: Observed
    ) -> np.ndarray:
        """The error of a cell's mean is in all its gaps alike, and does not average out over them."""
        own_mean = (variance + noise) / np.maximum(self.fit.climatology.counts, 1)
        share = ((1 - self.fit.pooling.mean) ** 2 * own_mean + mean_error) / variance
        share[observed.cells] = 0
        return np.minimum(share, _MOST_LASTING)

    def _calibrated(
        self, terms: np.ndarray, observed: Observed, analysis: Estimate, factor: float, mean_error: np.ndarray
    ) -> Estimate:
        (anomalies, noise, private), cells = self.fit.errors(terms, observed), observed.cells
        mean, variance = analysis.mean.copy(), analysis.variance * factor + mean_error
        # The factor widens what a cell's neighbours say of it, not what its own observation says.
        own = np.minimum(analysis.variance[cells] / (noise + private), 1)
        shared = analysis.variance[cells] * factor / (1 + (factor - 1) * own)
        weight = private / (private + noise)
        mean[cells] += weight * (anomalies - mean[cells])
        variance[cells] = (1 - weight) ** 2 * shared + weight * noise
        return Estimate(mean, variance)

    def _steps(self, stage: int) -> float:
        now = self.period[stage]
        return float(self.series.elapsed[now] - self.series.elapsed[now - 1])
