"""Non-Gaussian responses. Each is a function of a latent z = predictor + N(0, latent_sd²).

Given an imputed z the problem is Gaussian again, so the one step applies unchanged: section 6 of the paper,
after Albert and Chib (1993). A module here is a choice of `family`, and holds the class of its own name.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from importlib import import_module
from typing import Any, Self

import numpy as np
from scipy.special import roots_hermitenorm

from lenkf_dist.core.noise import Noise
from lenkf_dist.errors import InputError, kw
from lenkf_dist.options import FAMILIES
from lenkf_dist.options.kinds import choice

_NODES, _WEIGHTS, _TOTAL = roots_hermitenorm(15, mu=True)


class Family:
    """`predictor` is (..., rows, *latent_shape) and `response` is (rows,), without missing values.

    A family is a frozen dataclass whose fields are the settings that it takes. It computes in float64.
    """

    latent_sd: Any = 1.0  # one number, or for a scalar latent one per row
    in_data_units = False  # some responses are z itself, so its noise has no default and can be estimated
    has_own_scatter = False  # given z the response is random, and a regression estimates the excess
    takes_labels = False  # a table's response may be class labels
    per_class = False  # it has a predictor for each class after the first
    has_latent = True  # without one nothing can be imputed, and `respond` takes the predictor itself

    @classmethod
    def takes(cls, setting: str) -> bool:
        return any(field.name == setting for field in fields(cls))  # type: ignore[arg-type]

    @classmethod
    def build(cls, **settings: Any) -> Self:
        return cls(**settings)

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return ()

    def with_sd(self, sd: np.ndarray | float) -> Self:
        """With this latent noise, if that is free. A probit's is 1 by definition."""
        return replace(self, latent_sd=sd) if self.takes("latent_sd") else self  # type: ignore[type-var]

    def check(self, response: np.ndarray, where: str) -> None:
        """Refuse impossible values in any part of the data. NaN passes. `where` opens the message."""

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        """Refuse a whole data set, from its extremes, if it is impossible or has a single class."""
        self.check(np.array([minimum, maximum]), where)

    def impute(self, predictor: np.ndarray, response: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        """An exact draw of z given both, in the predictor's dtype. The first axis is the members."""
        raise NotImplementedError

    def moments(self, predictor: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of z given both. A vector z has a covariance matrix per row."""
        raise NotImplementedError

    def log_likelihood(self, predictor: np.ndarray, response: np.ndarray) -> np.ndarray:
        """log p(response | predictor) for each row, with z integrated out."""
        raise NotImplementedError

    def start(self, response: np.ndarray) -> np.ndarray:
        """A rough value of each response's predictor, for a field's first fit."""
        raise NotImplementedError

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        """The response's mean, or each class's probability, for independent Gaussian predictors."""
        raise NotImplementedError

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """A draw of the response given z, from one uniform per response."""
        raise NotImplementedError

    def variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The response's, for Gaussian predictors. The default suits a response that z fixes."""
        latents = gaussian_nodes(mean, variance + np.square(self.latent_sd))
        return gaussian_mean((self.respond(latents, np.empty(0)) - self.expected(mean, variance)) ** 2)

    def quantiles(self, mean: np.ndarray, variance: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The response's, at ascending (levels, 1) normal scores. The default suits one that rises with z."""
        return self.respond(mean + np.sqrt(variance + np.square(self.latent_sd)) * scores, np.empty(0))

    def level(self, mean_response: float) -> float:
        """A predictor that suits the average row."""
        return mean_response if self.in_data_units else 0.0


def family_class(name: str) -> type[Family] | None:
    """A Gaussian response has none."""
    if choice(*FAMILIES).check(kw.family, name) == "gaussian":
        return None
    return getattr(import_module(f"{__name__}.{name}"), name.title().replace("_", ""))


def make_family(
    name: str, *, categories: Sequence[str] = (), link: str = "probit", **settings: float | None
) -> Family | None:
    """The family that the user's settings describe."""
    kind, given = family_class(name), dict[str, Any]()
    for setting, value in settings.items():
        if value is not None and not (kind and kind.takes(setting)):
            owners = [other for other in FAMILIES if (one := family_class(other)) and one.takes(setting)]
            raise InputError(f"{kw(setting)} applies to {kw.family} {' or '.join(owners)}, not to {name}")
        if value is not None:
            given[setting] = value
    if kind is None:
        return None
    if link == "logit":
        return import_module(f"{__name__}._logit").Logit()
    return kind.build(**given | ({"categories": tuple(categories)} if kind.per_class else {}))


def gaussian_nodes(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(nodes, rows), for `gaussian_mean` to average a function over."""
    return mean + np.sqrt(variance) * _NODES[:, None]


def gaussian_mean(values: np.ndarray) -> np.ndarray:
    return _WEIGHTS / _TOTAL @ values


def slope_and_curvature(
    family: Family, predictor: np.ndarray, response: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood's gradient in the predictor and minus its Hessian, free of imputation noise."""
    mean, variance = family.moments(predictor, response)
    precision = np.asarray(family.latent_sd, float) ** -2
    if family.latent_shape:
        return precision * (mean - predictor), precision * (
            np.eye(family.latent_shape[0]) - precision * variance
        )
    return precision * (mean - predictor), precision * np.maximum(1 - precision * variance, 0)
