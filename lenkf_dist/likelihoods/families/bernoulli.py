"""Yes or no: the probit model."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lenkf_dist.errors import kw
from lenkf_dist.likelihoods.families._refusals import refuse, refuse_single_class
from lenkf_dist.likelihoods.families._truncated import Truncated


@dataclass(frozen=True)
class Bernoulli(Truncated):
    """y = 1 if z > 0, else 0."""

    takes_labels = True

    def check(self, response: np.ndarray, where: str) -> None:
        cause = (
            f"but {kw('family', 'bernoulli')} knows only the categories 0 and 1; "
            "recode it, or use multinomial"
        )
        refuse(response, (response != 0) & (response != 1), where, cause)

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        super().check_range(minimum, maximum, where)
        refuse_single_class(minimum, maximum, where)

    def sides(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(response.shape), 1 - 2 * response.astype(float)

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        return special.ndtr(mean / np.sqrt(1 + variance))

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return (latent > 0).astype(float)

    def variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        chance = self.expected(mean, variance)
        return chance * (1 - chance)
