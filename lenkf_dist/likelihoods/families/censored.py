"""Responses that tell on which side of a bound the latent fell: Tobit and probit."""

from dataclasses import dataclass
from math import inf, isfinite, pi, sqrt

import numpy as np
from scipy import special

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.families.checks import refuse, refuse_single_class
from lenkf_dist.likelihoods.families.latents import LOG_ROOT_TWO_PI, draw_below, moments_below

# A bound such as 0.1 is not the same number once a file has stored it in float32.
_ROUNDING = 2e-7


class _Truncated:
    latent_sd: float | np.ndarray
    latent_shape: tuple[int, ...] = ()

    def sides(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row an edge, and 1 if the latent is below it, −1 if above and 0 if equal to it."""
        raise NotImplementedError

    def impute(self, predictor: np.ndarray, response: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        edge, side = self.sides(response)
        hidden = np.flatnonzero(side)
        latent = np.broadcast_to(edge, predictor.shape).astype(predictor.dtype, order="C")
        scale, centre = (side * self.latent_sd)[hidden], predictor[:, hidden]
        uniforms = noise.uniform(Stream.IMPUTATION, iteration, len(hidden))
        latent[:, hidden] = centre + scale * draw_below((edge[hidden] - centre) / scale, uniforms)
        return latent

    def moments(self, predictor: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edge, side = self.sides(response)
        mean, variance = moments_below(side * (edge - predictor) / self.latent_sd)
        scale = side * self.latent_sd
        return np.where(side, predictor + scale * mean, edge), scale**2 * variance

    def log_likelihood(self, predictor: np.ndarray, response: np.ndarray) -> np.ndarray:
        edge, side = self.sides(response)
        distance = (edge - predictor) / self.latent_sd
        exact = -(distance**2) / 2 - np.log(self.latent_sd) - LOG_ROOT_TWO_PI
        return np.where(side, special.log_ndtr(side * distance), exact)

    def start(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One Newton step from the edge."""
        edge, side = self.sides(response)
        return edge - side * self.latent_sd * sqrt(pi / 2), np.where(side, pi / 2, 1) * self.latent_sd**2


@dataclass(frozen=True)
class Bernoulli(_Truncated):
    """y = 1 if z > 0, else 0."""

    latent_sd = 1.0

    def check(self, response: np.ndarray, where: str) -> None:
        cause = "but --family bernoulli knows only the categories 0 and 1; recode it, or use multinomial"
        refuse(response, (response != 0) & (response != 1), where, cause)

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        self.check(np.array([minimum, maximum]), where)
        refuse_single_class(minimum, maximum, where)

    def sides(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(response.shape), 1 - 2 * response.astype(float)

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        return special.ndtr(mean / np.sqrt(1 + variance))

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return (latent > 0).astype(float)


@dataclass(frozen=True)
class Censored(_Truncated):
    """y = z, clipped to the bounds."""

    lower_bound: float = 0.0
    upper_bound: float = inf
    latent_sd: float | np.ndarray = 1.0

    def check(self, response: np.ndarray, where: str) -> None:
        lower, upper = self.lower_bound, self.upper_bound
        cause = "{0} the bound {1:g} at which it is censored; correct the value, or set --{2}-bound"
        refuse(response, response < lower - _slack(lower), where, cause.format("below", lower, "lower"))
        refuse(response, response > upper + _slack(upper), where, cause.format("above", upper, "upper"))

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
    return _ROUNDING * abs(bound) if isfinite(bound) else 0.0


def _mean_excess(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The mean of max(N(mean, sd²), 0)."""
    return mean * special.ndtr(mean / sd) + sd * np.exp(-((mean / sd) ** 2) / 2 - LOG_ROOT_TWO_PI)
