"""A user's model and observations, checked, as the filter runs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.covariances import DiagonalCovariance, MatrixCovariance
from lenkf_dist.core.stage import Conclusion
from lenkf_dist.core.unknowns import MODEL_NOISE, OBSERVATION_NOISE, VARIANCES, Tunable
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.likelihoods.linear import Unobserved
from lenkf_dist.models.state_space.arguments import as_covariance, as_points, finite_numbers
from lenkf_dist.models.state_space.definition import Observation, StateSpaceModel
from lenkf_dist.models.state_space.functions import Calling, UserFunction
from lenkf_dist.models.state_space.sensors import AnyLikelihood, Sensor
from lenkf_dist.options.kinds import number

_PROPAGATOR_KEYWORDS = ("stage", "member")


class Survey(NamedTuple):
    nonlinear: bool
    most: int  # observations at a stage
    reaches: np.ndarray  # (stages,): see `Sensor.reach`
    correlated: bool  # whether any stage's errors are


@dataclass(frozen=True)
class System(Tunable):
    model: StateSpaceModel
    series: Sequence[Observation]  # whose values are flat and float64, and may be read lazily
    family: Family | None
    propagator: UserFunction
    initial_mean: np.ndarray
    initial_covariance: MatrixCovariance
    model_noise: MatrixCovariance
    points: np.ndarray | None
    parameters: dict[str, Any]
    keeps_observed: bool = False
    noise_factor: float = 1.0
    _sensors: dict[int, Sensor] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        model: StateSpaceModel,
        series: Sequence[Observation],
        family: Family | None,
        timeout: float | None,
    ) -> "System":
        mean = finite_numbers("initial_mean", model.initial_mean)
        if not mean.size or (mean.ndim > 1 and not hasattr(model.initial_mean, "dims")):
            raise InputError(
                f"initial_mean has the shape {mean.shape}; give a vector, with one value a component"
            )
        for name in set(model.parameters) & {*_PROPAGATOR_KEYWORDS, *VARIANCES, "analysis"}:
            raise InputError(f"a parameter cannot be called {name}; rename it")
        calling, size = Calling(bool(model.vectorised), timeout), mean.size
        return cls(
            model,
            series,
            family,
            UserFunction.wrap("propagate", model.propagate, calling, _PROPAGATOR_KEYWORDS, model.parameters),
            mean.ravel(),
            as_covariance("initial_covariance", model.initial_covariance, size, definite=False),
            as_covariance("model_noise", model.model_noise, size, definite=False),
            as_points(model.positions, model.period, size),
            {name: float(_parameter(name, value)) for name, value in model.parameters.items()},
        )

    @property
    def stages(self) -> int:
        return len(self.series)

    @property
    def size(self) -> int:
        return len(self.initial_mean)

    @property
    def observation_variances(self) -> np.ndarray:
        """At the first stage."""
        return self.noise_factor * self.sensor(0, self.series[0]).noise.variances

    def model_error(self, stage: int) -> MatrixCovariance:
        return self.model_noise if stage else self.initial_covariance

    def propagate(self, stage: int, members: range | None, states: np.ndarray) -> np.ndarray:
        return self.propagator(states, states.shape[1], stage, members, **self.parameters)

    def likelihood(self, stage: int) -> AnyLikelihood:
        observation = self.series[stage]
        if not len(observation.values):
            return Unobserved()
        return self.sensor(stage, observation).likelihood(stage, observation.values, self.noise_factor)

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        if self.keeps_observed:
            conclusion.extras["observed"] = self.series[conclusion.stage].values
        return conclusion

    def whitening_log_determinant(self, stages: int) -> float:
        """What a log-likelihood of the whitened values of the first `stages` lacks: −½ Σ log |V_t|."""
        observed = (
            (stage, observation) for stage in range(stages) if len((observation := self.series[stage]).values)
        )
        return (
            -sum(
                self.sensor(stage, observation).log_determinant(observation.values)
                for stage, observation in observed
            )
            / 2
        )

    def sensor(self, stage: int, observation: Observation) -> Sensor:
        count, usual = len(observation.values), observation.observe is None and observation.noise is None
        if usual and count in self._sensors:
            return self._sensors[count]
        observe = self.model.observe if observation.observe is None else observation.observe
        noise = self.model.observation_noise if observation.noise is None else observation.noise
        try:
            sensor = Sensor.build(count, observe, noise, self.family, self.size, self.propagator.calling)
        except InputError as error:
            raise InputError(f"at stage {stage}, {error.marked}") from None
        return self._sensors.setdefault(count, sensor) if usual else sensor

    def survey(self, is_regular: bool) -> Survey:
        """Check the observations before any work is done. Where all stages are alike, the first will do."""
        nonlinear, most, lowest, highest, family = False, 0, np.inf, -np.inf, None
        reaches, correlated = np.zeros(self.stages), False
        for stage in range(1 if is_regular and not self.family else self.stages):
            if not len((observation := self.series[stage]).values):
                continue
            sensor = self.sensor(stage, observation)
            nonlinear, most = nonlinear or isinstance(sensor.observe, UserFunction), max(most, sensor.count)
            reaches[slice(None) if is_regular else stage] = sensor.reach(self.points)
            correlated |= not isinstance(sensor.noise, DiagonalCovariance)
            if family := sensor.family:
                family.check(observation.values, f"stage {stage} of the observations")
                lowest, highest = (
                    np.fmin.reduce(observation.values, initial=lowest),
                    np.fmax.reduce(observation.values, initial=highest),
                )
        if is_regular and all(np.isnan(self.series[stage].values).all() for stage in range(self.stages)):
            raise InputError("the observations are all missing; for a forecast alone, pass a list of None")
        if family and lowest <= highest:
            family.check_range(lowest, highest, "the series of observations")
        return Survey(nonlinear, most, reaches, correlated)

    def value_of(self, name: str) -> float:
        """A parameter, or a noise's mean variance. Noise that only the observations give counts as 1."""
        if name == MODEL_NOISE:
            return float(self.model_noise.variances.mean())
        if name != OBSERVATION_NOISE:
            return self.parameters[name]
        noise = self.model.observation_noise
        given = finite_numbers(name, 1 if noise is None else noise)
        return self.noise_factor * float((given.diagonal() if given.ndim == 2 else given).mean())

    def at(self, values: dict[str, Any]) -> "System":
        changes: dict[str, Any] = {
            "parameters": {name: values.get(name, old) for name, old in self.parameters.items()}
        }
        if MODEL_NOISE in values:
            changes["model_noise"] = self.model_noise.times(values[MODEL_NOISE] / self.value_of(MODEL_NOISE))
        if OBSERVATION_NOISE in values:
            changes["noise_factor"] = (
                self.noise_factor * values[OBSERVATION_NOISE] / self.value_of(OBSERVATION_NOISE)
            )
        return replace(self, **changes)


def _parameter(name: str, value: Any) -> float:
    return number().check(f"the parameter {name}", value)
