"""How the likelihood of counts depends on their latent variance v = σ².

A row weighs about as much as a Gaussian one of variance c + v, where c is from the count's own scatter.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from lenkf_dist.likelihoods.families import Family, slope_and_curvature

PRIOR_SCALE = 2.0  # σ is half-normal
_NUDGE = 0.01  # of v, for its differences


def variance_scores(slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Each row's ∂/∂v. The likelihood is a Gaussian convolution, and so obeys the heat equation."""
    return (slope**2 - curvature) / 2


class DispersionSums(NamedTuple):
    """Over the table, at one point."""

    score: float  # the log-likelihood's slope in v
    information: float  # minus its curvature
    weights: float  # the rows' curvatures in their predictors
    squares: float  # their squares

    @classmethod
    def of(
        cls, family: Family, outputs: np.ndarray, y: np.ndarray, slope: np.ndarray, curvature: np.ndarray
    ) -> tuple["DispersionSums", np.ndarray]:
        """The sums for these rows, and the change of each row's `slope` with v."""
        nudged = slope_and_curvature(family.with_sd(family.latent_sd * sqrt(1 + _NUDGE)), outputs, y)
        score, step = variance_scores(slope, curvature).sum(), _NUDGE * family.latent_sd**2
        information = (score - variance_scores(*nudged).sum()) / step
        return cls(score, information, curvature.sum(), np.square(curvature).sum()), (
            nudged[0] - slope
        ) / step

    @property
    def total_variance(self) -> float:
        """c + v."""
        return self.weights / self.squares

    def profiled(self, explained: float) -> float:
        """The information less what the parameters take, but never far below its expected value."""
        return max(self.information - explained, self.squares / 8)

    def next_variance(self, variance: float, explained: float, fitted: float) -> float:
        """A Newton step to the mode of log σ, which unlike σ's is never at 0."""
        total, information = self.total_variance, self.profiled(explained)
        linear = self.score + (fitted / total - PRIOR_SCALE**-2) / 2 + information * variance
        root = sqrt(linear**2 + 2 * information)
        best = (linear + root) / (2 * information) if linear > 0 else 1 / (root - linear)
        return float(np.clip(best, variance / 10, variance + min(3 * total, 1 + variance)))
