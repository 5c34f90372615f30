"""Non-Gaussian responses. Each is a function of a latent z = predictor + N(0, latent_sd²).

Given an imputed z the problem is Gaussian again, so the one step applies unchanged.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from math import inf
from typing import Any, Protocol

import numpy as np

from lenkf_dist.checks import check_choice, check_number, flag
from lenkf_dist.core.noise import Noise
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.families.censored import Bernoulli, Censored
from lenkf_dist.likelihoods.families.multinomial import Multinomial
from lenkf_dist.likelihoods.families.poisson import Poisson

FAMILIES = ("gaussian", "bernoulli", "multinomial", "poisson", "censored")


class Family(Protocol):
    """`predictor` is (..., rows, *latent_shape) and `response` is (rows,), without missing values.

    Families are frozen dataclasses, and compute in float64.
    """

    @property
    def latent_sd(self) -> float | np.ndarray:
        """One number, or for a scalar latent one per row."""

    @property
    def latent_shape(self) -> tuple[int, ...]:
        """(), or for the multinomial (classes − 1,)."""

    def check(self, response: np.ndarray, where: str) -> None:
        """Refuse impossible values in any part of the data. NaN passes. `where` opens the message."""

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        """Refuse a whole data set, from its extremes, if it is impossible or has a single class."""

    def impute(self, predictor: np.ndarray, response: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        """An exact draw of z given both, in the predictor's dtype. The first axis is the members."""

    def moments(self, predictor: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of z given both. A vector z has a covariance matrix per row."""

    def log_likelihood(self, predictor: np.ndarray, response: np.ndarray) -> np.ndarray:
        """log p(response | predictor) for each row, with z integrated out."""

    def start(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A rough Gaussian observation of the predictor, as value and variance, to start a fit from."""

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        """The response's mean, or each class's probability, for independent Gaussian predictors."""

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """A draw of the response given z, from one uniform per response."""


def make_family(
    name: str,
    *,
    latent_sd: float | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    categories: Sequence[str] = (),
) -> Family | None:
    """The family that the user's settings describe. A Gaussian response has none."""
    check_choice("family", name, FAMILIES)
    for setting, value, owners in [
        ("latent_sd", latent_sd, ("poisson", "censored")),
        ("lower_bound", lower_bound, ("censored",)),
        ("upper_bound", upper_bound, ("censored",)),
    ]:
        if value is not None and name not in owners:
            raise InputError(f"{flag(setting)} applies to --family {' or '.join(owners)}, not to {name}")
    sd = {} if latent_sd is None else {"latent_sd": check_number("latent_sd", latent_sd, above=0)}
    if name == "censored":
        upper = inf if upper_bound is None else check_number("upper_bound", upper_bound)
        lower = 0.0 if upper_bound is None else -inf
        if lower_bound is not None:
            lower = check_number("lower_bound", lower_bound, below=upper)
        return Censored(lower, upper, **sd)
    if name == "multinomial":
        return Multinomial(tuple(categories))
    return Poisson(**sd) if name == "poisson" else Bernoulli() if name == "bernoulli" else None


def has_free_sd(family: Any) -> bool:
    """A probit's latent noise is 1 by definition."""
    return any(field.name == "latent_sd" for field in fields(family))


def with_latent_sd(family: Any, sd: np.ndarray) -> Family:
    """The family with this latent noise, if its noise is free."""
    return replace(family, latent_sd=sd) if has_free_sd(family) else family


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
