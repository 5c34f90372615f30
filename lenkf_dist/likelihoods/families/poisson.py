"""Counts: the Poisson-lognormal model (Aitchison and Ho 1989)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lenkf_dist.compiled import compiled
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.errors import InputError, kw
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.likelihoods.families import _log_concave as log_concave
from lenkf_dist.likelihoods.families._latents import LOG_ROOT_TWO_PI, LogRate
from lenkf_dist.likelihoods.families._refusals import refuse

_LARGE_COUNT = 100


@dataclass(frozen=True)
class Poisson(Family):
    """y ~ Poisson(exp z). A smaller `latent_sd` is nearer the plain Poisson, and imputation mixes slower."""

    latent_sd: float | np.ndarray = 0.3
    has_own_scatter = True

    def check(self, response: np.ndarray, where: str) -> None:
        advice = (
            f"{kw('family', 'poisson')} needs whole counts from 0; "
            "correct the value, or choose another family"
        )
        refuse(response, response < 0, where, f"a negative count: {advice}")
        refuse(response, np.isinf(response), where, f"an infinite count: {advice}")
        refuse(response, response != np.rint(response), where, f"a fractional count: {advice}")

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        self.check(np.array([minimum, maximum]), where)
        if maximum == 0:
            raise InputError(
                f"{where} is 0 throughout, a single class that fixes no rate; give data with some counts"
            )

    def impute(self, predictor: np.ndarray, response: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        law = self._law(predictor, response)
        uniforms = noise.uniform(Stream.IMPUTATION, iteration, len(response))
        latent = law.mode + log_concave.draw(law, uniforms.ravel())
        return latent.reshape(predictor.shape).astype(predictor.dtype)

    def moments(self, predictor: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law = self._law(predictor, response)
        total, first, second = np.zeros((3, len(law.mode)))
        for offset, mass in log_concave.quadrature(law):
            total += mass
            first += mass * offset
            second += mass * offset**2
        shift = (first / total).reshape(predictor.shape)
        return law.mode.reshape(shift.shape) + shift, (second / total).reshape(shift.shape) - shift**2

    def log_likelihood(self, predictor: np.ndarray, response: np.ndarray) -> np.ndarray:
        law = self._law(predictor, response)
        mode, rest = (part.reshape(predictor.shape) for part in (law.mode, log_concave.log_integral(law)))
        count = response * mode - np.exp(mode) - special.gammaln(response + 1.0)
        latent = -(((mode - predictor) / self.latent_sd) ** 2) / 2 - np.log(self.latent_sd) - LOG_ROOT_TWO_PI
        return count + latent + rest

    def start(self, response: np.ndarray) -> np.ndarray:
        return np.log(response + 0.5)

    def level(self, mean_response: float) -> float:
        return float(np.log(mean_response))

    def variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        count = self.expected(mean, variance)
        return count + count**2 * np.expm1(variance + np.square(self.latent_sd))

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        return np.exp(mean + (variance + self.latent_sd**2) / 2)

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        from scipy.stats import poisson  # slow to import, and only prediction needs it

        return poisson.ppf(uniforms, np.exp(latent, dtype=float))

    def quantiles(self, mean: np.ndarray, variance: np.ndarray, scores: np.ndarray) -> np.ndarray:
        variance = variance + np.square(self.latent_sd)
        # A large count is nearly lognormal, once its own scatter is added.
        large = np.rint(np.exp(mean + scores * np.sqrt(variance + np.exp(-np.maximum(mean, 0)))))
        return _count_up(mean.astype(float), np.sqrt(variance), special.ndtr(scores[:, 0]), large)

    def _law(self, predictor: np.ndarray, response: np.ndarray) -> LogRate:
        parts = np.broadcast_arrays(predictor, response, self.latent_sd)
        return LogRate(*(part.astype(float, order="C").ravel() for part in parts))


@compiled(nogil=True)
def _count_up(mean: np.ndarray, sd: np.ndarray, levels: np.ndarray, large: np.ndarray) -> np.ndarray:
    """Sum the probabilities of 0, 1, ... up to each level. Beyond small counts, keep `large`."""
    nodes = np.linspace(-4.5, 4.5, 61)
    weights, found = np.exp(-(nodes**2) / 2), np.maximum(large, _LARGE_COUNT)
    for row in range(len(mean)):
        rates = np.exp(np.minimum(mean[row] + sd[row] * nodes, 700))
        chances, total, level = weights / weights.sum() * np.exp(-rates), 0.0, 0
        for count in range(_LARGE_COUNT):
            for node in range(len(nodes)):
                total += chances[node]
                chances[node] *= rates[node] / (count + 1)
            while level < len(levels) and total >= levels[level]:
                found[level, row] = count
                level += 1
            if level == len(levels):
                break
    return found
