"""Priors under which each member is Gaussian about a centre: one for all, or its ancestor's forecast."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.stage import Memory, StagePrior
from lenkf_dist.core.step import Update


@dataclass(frozen=True, kw_only=True)
class DrawnPrior(StagePrior):
    """Known only by its members' starts, which is all that a full step from them needs."""

    estimate: Estimate
    # `normals`: independent, or without sampling error
    perturb: Callable[[Noise, int, int, int], np.ndarray] = Noise.normal
    starts: np.ndarray | None = None  # (all members, components), where it took them all to find these
    error: Covariance | None = None  # U, with which each shard otherwise finds its own

    def start(self, forecast: np.ndarray, noise: Noise) -> np.ndarray:
        """g(x_t−1) + u_t, from each member's last sample."""
        if self.starts is not None:
            return self.starts[noise.members.start : noise.members.stop]
        assert self.error is not None
        errors = self.error.colour(self.normals(noise, Stream.START, 0, forecast.shape[1]))
        return forecast[-len(noise.members) :] + errors

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return self.perturb(noise, stream, iteration, width)


@dataclass(frozen=True, kw_only=True)
class CentredPrior(DrawnPrior):
    """N(centre, covariance). The covariance is the metric too, except in the printed scheme."""

    covariance: Covariance
    mean: np.ndarray | None = None  # the centre, if all members have the same
    # False where the ensemble is the filter's only memory, so that fresh draws would lose the truth.
    may_redraw: bool = True
    memory: Memory = None  # the predictive's, with what this forecast has added

    def centres(self, states: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        raise NotImplementedError

    def ancestors(self, members: int) -> np.ndarray:
        """Rows of equally likely centres, to draw about as many `members` from."""
        raise NotImplementedError

    def for_gain(self, gain: Gain) -> "CentredPrior":
        """The prior to iterate if one full step from the starts, with this gain, is the whole analysis."""
        return self

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        towards = self.centres(states, noise, update.iteration) - states
        return towards if update.step.prior_is_metric else self.covariance.solve(towards)

    def draws(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        normals = super().draws(update, states, noise)
        return self.covariance.colour(normals) if update.step.prior_is_metric else normals


@dataclass(frozen=True, kw_only=True)
class GaussianPrior(CentredPrior):
    mean: np.ndarray  # (components,), in the states' dtype

    def centres(self, states: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        return self.mean

    def ancestors(self, members: int) -> np.ndarray:
        return np.tile(self.mean, (members, 1))
