"""Responses that tell on which side of a bound the latent fell."""

from math import pi, sqrt

import numpy as np
from scipy import special

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.likelihoods.families._latents import LOG_ROOT_TWO_PI, draw_below, moments_below


class Truncated(Family):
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

    def start(self, response: np.ndarray) -> np.ndarray:
        """One Newton step from the edge."""
        edge, side = self.sides(response)
        return edge - side * self.latent_sd * sqrt(pi / 2)
