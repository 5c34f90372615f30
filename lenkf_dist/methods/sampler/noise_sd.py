"""Three ways to estimate the noise sd σ from each member's misfit, the sum of its squared residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from lenkf_dist.core.noise import Noise, Stream

SHARED_ESTIMATORS = ("em", "stochastic")


@dataclass(frozen=True)
class NoiseEstimator:
    name: str
    degrees: int
    most: float = np.inf  # of σ

    @property
    def is_shared(self) -> bool:
        """Whether all members use one σ, and so must meet to update it."""
        return self.name in SHARED_ESTIMATORS

    def draw(self, misfit: np.ndarray, noise: Noise) -> np.ndarray:
        """Augmentation: each member's σ is part of its state, and is drawn given the rest."""
        chi_square = 2 * gammaincinv(self.degrees / 2, noise.uniform(Stream.PARAMETER, 0, 1)[:, 0])
        return np.minimum(np.sqrt(misfit / chi_square), self.most)

    def update(self, sd: np.ndarray, mean_misfit: float, count: int) -> np.ndarray:
        """EM moves to the maximiser, and the stochastic approximation an ever smaller part of the way."""
        rate = 1.0 if self.name == "em" else max((count + 1) / 4, 1) ** -0.6
        return np.minimum(np.sqrt((1 - rate) * sd**2 + rate * mean_misfit / self.degrees), self.most)
