"""Yes or no: the logistic model."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lenkf_dist.likelihoods.families import Family, gaussian_mean, gaussian_nodes
from lenkf_dist.likelihoods.families.bernoulli import Bernoulli


@dataclass(frozen=True)
class Logit(Family):
    """y = 1 with probability 1 / (1 + exp(−predictor)).

    No Gaussian latent gives this law, so nothing can be imputed. A sampler that needs only the
    log-likelihood and its derivatives is exact.
    """

    takes_labels = True
    has_latent = False

    def check(self, response: np.ndarray, where: str) -> None:
        Bernoulli().check(response, where)

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        Bernoulli().check_range(minimum, maximum, where)

    def moments(self, predictor: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those from which `slope_and_curvature` gets this likelihood's own."""
        chance = special.expit(predictor, dtype=float)
        return predictor + (response - chance), 1 - chance * (1 - chance)

    def log_likelihood(self, predictor: np.ndarray, response: np.ndarray) -> np.ndarray:
        return special.log_expit((2 * response.astype(float) - 1) * predictor)

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        if not np.any(variance):
            return special.expit(mean)
        nodes = gaussian_nodes(mean.ravel(), np.broadcast_to(variance, mean.shape).ravel())
        return gaussian_mean(special.expit(nodes)).reshape(mean.shape)

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return (uniforms < special.expit(latent)).astype(float)

    def level(self, mean_response: float) -> float:
        return float(special.logit(mean_response))
