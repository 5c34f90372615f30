"""The laws of a latent Gaussian given its response: truncated, under a count, or the largest of several."""

from math import log, pi, sqrt

import numpy as np
from scipy import special

from lenkf_dist.likelihoods.families._log_concave import Index

LOG_ROOT_TWO_PI = log(2 * pi) / 2


def hazard(limit: np.ndarray) -> np.ndarray:
    """φ/Φ, to full precision in both tails."""
    return sqrt(2 / pi) / special.erfcx(-sqrt(0.5) * limit)


def draw_below(limit: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Standard normals given that they are below `limit`."""
    return np.minimum(special.ndtri_exp(np.log(uniforms) + special.log_ndtr(limit)), limit)


def moments_below(limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard normal given that it is below `limit`."""
    ratio, far = hazard(limit), 1 / np.square(np.minimum(limit, -100.0))
    # Far out the closed form cancels, and its series takes over.
    return -ratio, np.where(limit < -100, far * (1 - 6 * far + 50 * far**2), 1 - ratio * (ratio + limit))


class LogRate:
    """z ~ N(predictor, sd²) given a count from Poisson(exp z). All arguments are flat."""

    def __init__(self, predictor: np.ndarray, count: np.ndarray, sd: np.ndarray) -> None:
        variance = sd**2
        scaled_rate = special.wrightomega(np.log(variance) + predictor + variance * count)
        self.rate, self.precision = scaled_rate / variance, 1 / variance
        direct = predictor + variance * count - scaled_rate
        self.mode = np.where(scaled_rate > 1, np.log(np.maximum(scaled_rate, 1) / variance), direct)
        self.width = (self.rate + self.precision) ** -0.5

    def log_density(self, offset: np.ndarray, which: Index = slice(None)) -> np.ndarray:
        growth = np.expm1(np.minimum(offset, 300)) - offset
        return -self.rate[which] * growth - self.precision[which] * offset**2 / 2

    def slope(self, offset: np.ndarray) -> np.ndarray:
        return -self.rate * np.expm1(offset) - self.precision * offset


class Winner:
    """A standard normal given that it exceeds independent rivals N(`leads`, `sds`²), one per column."""

    def __init__(self, leads: np.ndarray, sds: np.ndarray | float = 1.0) -> None:
        self.sds = np.broadcast_to(sds, leads.shape)
        # The slope is convex and falling, so Newton's steps from the left never overshoot.
        self.mode = np.zeros(len(leads))
        for _ in range(6):
            mean, variance = moments_below((self.mode[:, None] - leads) / self.sds)
            curvature = 1 + ((1 - variance) / self.sds**2).sum(axis=1)
            self.mode -= (self.mode + (mean / self.sds).sum(axis=1)) / curvature
        self.margins, self.width = self.mode[:, None] - leads, curvature**-0.5

    def limits(self, offset: np.ndarray, which: Index = slice(None)) -> np.ndarray:
        """What each rival, standardised, must stay below."""
        return (self.margins[which] + offset[:, None]) / self.sds[which]

    def log_density(self, offset: np.ndarray, which: Index = slice(None)) -> np.ndarray:
        beaten = special.log_ndtr(self.limits(offset, which)).sum(axis=1)
        return beaten - (self.mode[which] + offset) ** 2 / 2 - LOG_ROOT_TWO_PI

    def slope(self, offset: np.ndarray) -> np.ndarray:
        return (hazard(self.limits(offset)) / self.sds).sum(axis=1) - self.mode - offset
