"""The predictive π(x_t | y_1:t−1), which is the prior of a stage of Algorithm 4."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.moments import Moments
from lenkf_dist.core.noise import Noise, Stream


class StagePrior(Protocol):
    """A prior under which each member is Gaussian about a centre of its own."""

    @property
    def covariance(self) -> Covariance: ...

    def centres(self, states: np.ndarray, noise: Noise, iteration: int) -> np.ndarray: ...

    def spread(self, propagated: np.ndarray) -> np.ndarray:
        """The members' propagated states as the stage starts from them: inflated, if at all."""

    def draws(self, noise: Noise, iteration: int) -> np.ndarray:
        """Draws from N(0, covariance)."""

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        """Standard normals in the states' dtype, centred if the mean should carry no noise."""


class Predictive(Protocol):
    @property
    def uses_pool(self) -> bool:
        """Whether all samples after the burn-in are propagated, or only each member's last."""

    def message(self, propagated: np.ndarray) -> Any:
        """What a shard tells the others about its propagated samples."""

    def combine(self, stage: int, messages: list[Any], moments: Moments, error: Covariance) -> StagePrior:
        """The prior, from every shard's message, the propagated samples' moments and U."""


@dataclass(frozen=True)
class GaussianPrior:
    mean: np.ndarray
    covariance: Covariance
    inflation: float = 1.0

    def centres(self, states: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        return self.mean

    def spread(self, propagated: np.ndarray) -> np.ndarray:
        return propagated if self.inflation == 1 else self.mean + self.inflation * (propagated - self.mean)

    def draws(self, noise: Noise, iteration: int) -> np.ndarray:
        return self.covariance.colour(self.normals(noise, Stream.FORECAST, iteration, len(self.mean)))

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return noise.centred(stream, iteration, width, self.mean.dtype)


@dataclass(frozen=True)
class MixturePrior:
    """Equal parts N(g(x_j), U) over the last stage's samples: the paper's importance resampling."""

    pool: np.ndarray
    covariance: Covariance
    origin: np.ndarray  # distances are taken about the pool's mean, to keep their digits
    whitened: np.ndarray

    @classmethod
    def build(cls, pool: np.ndarray, error: Covariance) -> "MixturePrior":
        origin = pool.mean(axis=0, dtype=float).astype(pool.dtype)
        return cls(pool, error, origin, error.whiten(pool - origin))

    def centres(self, states: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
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

    def spread(self, propagated: np.ndarray) -> np.ndarray:
        return propagated

    def draws(self, noise: Noise, iteration: int) -> np.ndarray:
        return self.covariance.colour(self.normals(noise, Stream.FORECAST, iteration, len(self.origin)))

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return noise.normal(stream, iteration, width, self.pool.dtype)


class MixturePredictive:
    uses_pool = True

    def message(self, propagated: np.ndarray) -> np.ndarray:
        return propagated

    def combine(self, stage: int, messages: list[Any], moments: Moments, error: Covariance) -> StagePrior:
        # At stage 0 every member is the prior's mean, and one ancestor will do.
        return MixturePrior.build(np.concatenate(messages) if stage else messages[0][:1], error)
