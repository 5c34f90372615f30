"""Values that stop at a bound: the model of Tobin (1958)."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, Self

import numpy as np
from scipy import special

from lenkf_dist.errors import InputError, kw
from lenkf_dist.likelihoods.families._latents import LOG_ROOT_TWO_PI
from lenkf_dist.likelihoods.families._refusals import refuse
from lenkf_dist.likelihoods.families._truncated import Truncated
from lenkf_dist.options.kinds import number

# A bound such as 0.1 is not the same number once a file has stored it in float32.
ROUNDING = 2e-7


@dataclass(frozen=True)
class Censored(Truncated):
    """y = z, clipped to the bounds."""

    lower_bound: float = 0.0
    upper_bound: float = inf
    latent_sd: float | np.ndarray = 1.0
    in_data_units = True

    @classmethod
    def build(cls, **settings: Any) -> Self:
        """An upper bound that is given alone is the only bound."""
        if "upper_bound" in settings and "lower_bound" in settings:
            number(below=settings["upper_bound"]).check(kw.lower_bound, settings["lower_bound"])
        return cls(**({"lower_bound": -inf} if "upper_bound" in settings else {}) | settings)

    def check(self, response: np.ndarray, where: str) -> None:
        lower, upper = self.lower_bound, self.upper_bound
        cause = "{0} the bound {1:g} at which it is censored; correct the value, or set {2}"
        refuse(
            response, response < lower - _slack(lower), where, cause.format("below", lower, kw.lower_bound)
        )
        refuse(
            response, response > upper + _slack(upper), where, cause.format("above", upper, kw.upper_bound)
        )

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        extremes = np.array([minimum, maximum])
        self.check(extremes, where)
        if abs(self.sides(extremes)[1].sum()) == 2:
            raise InputError(
                f"{where} is censored at {minimum:g} throughout, a single class that fixes no level; "
                "give data with values off the bound"
            )

    def sides(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edge, lower, upper = response.astype(float), self.lower_bound, self.upper_bound
        return edge, (edge <= lower + _slack(lower)).astype(float) - (edge >= upper - _slack(upper))

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        sd, total = np.sqrt(variance + self.latent_sd**2), np.asarray(mean, float)
        if isfinite(self.lower_bound):
            total = self.lower_bound + _mean_excess(mean - self.lower_bound, sd)
        if isfinite(self.upper_bound):
            total = total - _mean_excess(mean - self.upper_bound, sd)
        return total

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return np.clip(latent, self.lower_bound, self.upper_bound)


def _slack(bound: float) -> float:
    return ROUNDING * abs(bound) if isfinite(bound) else 0.0


def _mean_excess(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The mean of max(N(mean, sd²), 0)."""
    return mean * special.ndtr(mean / sd) + sd * np.exp(-((mean / sd) ** 2) / 2 - LOG_ROOT_TWO_PI)
