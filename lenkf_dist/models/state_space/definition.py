"""What a user writes down: a model, and observations that differ from stage to stage."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceModel:
    """x_t = propagate(x_t−1) + N(0, model_noise) and y_t = observe(x_t) + N(0, observation_noise).

    The first observation is of x_0 ~ N(initial_mean, initial_covariance): nothing is propagated
    before it. Each covariance is a variance, a vector of variances, or a dense or sparse matrix.

    Attributes:
        propagate: takes states of shape (rows, components) and returns them one stage later. It is
            also given the arguments that it names among `stage` (the one it leads to), `member`,
            `rng` (a keyed generator) and the keys of `parameters`.
        initial_mean: one value per component. A DataArray lends the result its dimensions. With a Dataset,
            the functions take and return a mapping of its variables, and other arguments may be mappings.
        model_noise: may be 0.
        observe: None for every component, the indices of some, a dense or sparse matrix, or a
            function of the states, which may name `stage` and `rows` (the observations wanted).
        observation_noise: may be left out if each `Observation` or the family has its own.
        parameters: numbers that `propagate` takes by name, and that `assimilate` can estimate.
        positions: of shape (components,) or (components, axes), for localisation.
        period: the length after which the positions wrap: one number, or one (or None) per axis.
        vectorised: False if the functions take one state at a time, of shape (components,).
        initial_ensemble: of shape (members, components), in place of the mean and the covariance.
        log_likelihood: in place of `observe` and `observation_noise`, a function of the states and a stage's
            values that gives the log density of each value, in the shape (rows, values). It may name `stage`.
        bounds: (lower, upper), each None, a number or one per component. Members are clipped to them.
    """

    propagate: Callable[..., Any]
    initial_mean: Any = None
    initial_covariance: Any = None
    model_noise: Any = 0.0
    observe: Any = None
    observation_noise: Any = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    positions: Any = None
    period: Any = None
    vectorised: bool = True
    initial_ensemble: Any = None
    log_likelihood: Callable[..., Any] | None = None
    bounds: Any = None


@dataclass(frozen=True, eq=False)
class Observation:
    """One stage's values, with an `observe` or a `noise` in place of the model's."""

    values: Any
    _: KW_ONLY
    observe: Any = None
    noise: Any = None
