"""The paper's predictive: equal parts N(g(x_j), U) over the last stage's samples."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.moments import Estimate, Moments
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.stage import AdditiveModel, Memory, Predictive
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.methods.predictives import Tuning


def build(model: AdditiveModel, tuning: Tuning) -> Predictive:
    return MixturePredictive()


class MixturePredictive(Predictive):
    keeps_pool = True

    def combine(
        self, model: AdditiveModel, summaries: list[np.ndarray], memory: Memory, noise: Noise
    ) -> "MixturePrior":
        # At stage 0 every member is the prior's mean, and one ancestor will do.
        pool = np.concatenate(summaries) if noise.stage else summaries[0][:1]
        return MixturePrior.build(pool, model.model_error(noise.stage))


@dataclass(frozen=True, kw_only=True)
class MixturePrior(CentredPrior):
    pool: np.ndarray  # (samples, components): the g(x_j)
    origin: np.ndarray  # distances are taken about the pool's mean, to keep their digits
    whitened: np.ndarray

    @classmethod
    def build(cls, pool: np.ndarray, error: Covariance) -> "MixturePrior":
        moments = Moments.of(pool)
        origin = moments.mean.astype(pool.dtype)
        return cls(
            estimate=Estimate(moments.mean, moments.variance + error.variances),
            covariance=error,
            error=error,
            perturb=partial(Noise.normal, dtype=pool.dtype),
            pool=pool,
            origin=origin,
            whitened=error.whiten(pool - origin),
        )

    def ancestors(self, members: int) -> np.ndarray:
        return self.pool

    def centres(self, states: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        """Step 2 of Algorithm 4."""
        totals = self.ancestor_weights(states).cumsum(axis=1, dtype=float)
        thresholds = noise.uniform(Stream.ANCESTOR, iteration, 1) * totals[:, -1:]
        return self.pool[(totals < thresholds).argmin(axis=1)]

    def ancestor_weights(self, states: np.ndarray) -> np.ndarray:
        """(members, pool), with each row's largest weight 1."""
        log_weights = self.covariance.whiten(states - self.origin) @ self.whitened.T
        log_weights -= np.einsum("ij,ij->i", self.whitened, self.whitened) / 2
        log_weights -= log_weights.max(axis=1, keepdims=True)
        # Single precision is ample for a weight, and exp is slow where it underflows.
        return np.exp(np.maximum(log_weights, -80, dtype=np.float32))
