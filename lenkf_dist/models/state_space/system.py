"""A user's model and observations, checked, as the filter runs them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.covariances import DiagonalCovariance, MatrixCovariance
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.stage import Blocks, Conclusion
from lenkf_dist.core.unknowns import MODEL_NOISE, OBSERVATION_NOISE, VARIANCES, Tunable
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.likelihoods.linear import Unobserved
from lenkf_dist.models.state_space.arguments import as_covariance, as_points, finite_numbers
from lenkf_dist.models.state_space.definition import Observation, StateSpaceModel
from lenkf_dist.models.state_space.functions import Calling, UserFunction
from lenkf_dist.models.state_space.sensors import AnyLikelihood, Sensor
from lenkf_dist.models.state_space.start import Start
from lenkf_dist.models.state_space.variables import NamedVariables, Spread
from lenkf_dist.options.kinds import number

_PROPAGATOR_KEYWORDS = ("stage", "member", "rng")


class Survey(NamedTuple):
    nonlinear: bool
    most: int  # observations at a stage
    reaches: dict[int, float]  # of the stages that have any: see `Sensor.reach`
    correlated: bool  # whether any stage's errors are


@dataclass(frozen=True)
class System(Tunable):
    model: StateSpaceModel
    series: Sequence[Observation]  # whose values are flat and float64, and may be read lazily
    family: Family | None
    propagator: UserFunction
    start: Start
    model_noise: MatrixCovariance
    observation_noise: Any  # as the model has it, but with a mapping made flat
    points: np.ndarray | None
    parameters: dict[str, Any]
    keeps_observed: bool = False
    noise_factor: float = 1.0
    _sensors: dict[int, Sensor] = field(default_factory=dict)

    @classmethod
    def build(
        cls, model: StateSpaceModel, series: Sequence[Observation], family: Family | None, calling: Calling
    ) -> "System":
        start, noise = Start.of(model), model.observation_noise
        for name in set(model.parameters) & {"stage", "member", *VARIANCES, "analysis"}:
            raise InputError(f"a parameter cannot be called {name}; rename it")
        if model.log_likelihood is not None and (family or model.observe is not None or noise is not None):
            raise InputError("with a log_likelihood, leave out observe, observation_noise and any family")
        calling, size = (
            replace(calling, bounds=start.bounds(model.bounds), variables=start.variables),
            len(start.mean),
        )
        return cls(
            model,
            series,
            family,
            UserFunction.wrap("propagate", model.propagate, calling, _PROPAGATOR_KEYWORDS, model.parameters),
            start,
            as_covariance(
                "model_noise", start.flat("model_noise", model.model_noise, 0), size, definite=False
            ),
            start.flat("observation_noise", noise, 1) if model.observe is None else noise,
            as_points(start.positions(model.positions), model.period, size),
            {name: float(_parameter(name, value)) for name, value in model.parameters.items()},
        )

    def fitted_to(self, series: Sequence[Observation], observed: NamedVariables | None) -> "System":
        """With these observations, which may be several variables end to end."""
        noise, own = self.model.observation_noise, self.start.variables
        if observed is None:
            return replace(self, series=series)
        if own is None or self.model.observe is not None or self.model.log_likelihood is not None:
            return replace(
                self, series=series, observation_noise=observed.flat("observation_noise", noise), _sensors={}
            )
        # Each observes the state's variable of its name, and the others have gaps.
        for name, array in observed.templates.items():
            own.check_observes(name, array)
            if isinstance(noise, Mapping) and name not in noise:
                raise InputError(f"observation_noise lacks {name}, which is observed")
        return replace(self, series=Spread(series, own.places_of(observed), self.size))

    @property
    def initial_mean(self) -> np.ndarray:  # type: ignore[override]
        return self.start.mean

    @property
    def initial_covariance(self) -> MatrixCovariance:
        return self.start.covariance

    @property
    def may_fail(self) -> bool:  # type: ignore[override]
        return self.propagator.calling.spares_members

    @property
    def has_gaussian_noise(self) -> bool:
        return self.family is None and self.model.log_likelihood is None

    @property
    def is_bounded(self) -> bool:
        return self.propagator.calling.bounds is not None

    def confined(self, states: np.ndarray, components: Any = slice(None)) -> np.ndarray:
        if (bounds := self.propagator.calling.bounds) is None:
            return states
        lower, upper = (end[components] for end in bounds)
        return np.hstack([states[:, : len(lower)].clip(lower, upper), states[:, len(lower) :]])

    def initial(self, noise: Noise) -> Blocks:
        if (ensemble := self.start.ensemble) is None:
            return super().initial(noise)
        return {"samples": ensemble[noise.members.start : noise.members.stop]}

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
        conclusion.bounds = self.propagator.calling.bounds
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
        noise = self.observation_noise if observation.noise is None else observation.noise
        law, calling = self.model.log_likelihood, self.propagator.calling
        try:
            if law is not None and usual:
                sensor = Sensor.of_law(count, law, calling)
            else:
                sensor = Sensor.build(count, observe, noise, self.family, self.size, calling)
        except InputError as error:
            raise InputError(f"at stage {stage}, {error.marked}") from None
        return self._sensors.setdefault(count, sensor) if usual else sensor

    def survey(self, is_regular: bool, stages: range | None = None) -> Survey:
        """Check the observations before any work is done. Where all stages are alike, the first will do."""
        nonlinear, most, lowest, highest, family = False, 0, np.inf, -np.inf, None
        reaches: dict[int, float] = {}
        correlated = False
        for stage in stages or range(1 if is_regular and not self.family else self.stages):
            if not len((observation := self.series[stage]).values):
                continue
            sensor = self.sensor(stage, observation)
            nonlinear, most = nonlinear or isinstance(sensor.observe, UserFunction), max(most, sensor.count)
            if self.points is not None and (reach := sensor.reach(self.points)):
                reaches |= dict.fromkeys(range(self.stages) if is_regular and not stage else [stage], reach)
            correlated |= not isinstance(sensor.noise, DiagonalCovariance)
            if family := sensor.family:
                family.check(observation.values, f"stage {stage} of the observations")
                lowest, highest = (
                    np.fmin.reduce(observation.values, initial=lowest),
                    np.fmax.reduce(observation.values, initial=highest),
                )
        if is_regular and all(np.isnan(self.series[stage].values).all() for stage in range(self.stages)):
            raise InputError("the observations are all missing; for a forecast alone, pass a list of None")
        if family and lowest <= highest and not stages:
            family.check_range(lowest, highest, "the series of observations")
        return Survey(nonlinear, most, reaches, correlated)

    def value_of(self, name: str) -> float:
        """A parameter, or a noise's mean variance. Noise that only the observations give counts as 1."""
        if name == MODEL_NOISE:
            return float(self.model_noise.variances.mean())
        if name != OBSERVATION_NOISE:
            return self.parameters[name]
        noise = self.observation_noise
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
