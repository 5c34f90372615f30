"""Variance splitting as printed, in Algorithm 3 and section 3.4 of Zhang, Song and Liang.

A nonlinear y = h(x) + N(0, I) becomes γ = h(x) + N(0, α I) and y = γ + N(0, (1 − α) I). The first is part of
the prior of (x, γ), and the second is linear. γ is held as γ − y, after x, so that it starts at 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lenkf_dist.core.gains import BlockGain, Scaling, ScalingGain
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.step import Prior, Step, Update

Residuals = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]
"""Takes x. Gives the whitened y − h(x) of a mini-batch, and what multiplies such rows by h's Jacobian."""


@dataclass(frozen=True, kw_only=True)
class SplitUpdate(Update):
    residuals: Residuals
    split: float  # α
    latent_step: Step  # γ's, which may differ since γ is whitened and x is not
    restarts: bool  # whether γ then goes back to y, for a new mini-batch

    @classmethod
    def build(
        cls,
        step: Step,
        iteration: int,
        residuals: Residuals,
        count: int,
        split: float,
        metric: float = 1.0,
        restarts: bool = False,
    ) -> "SplitUpdate":
        """For a mini-batch of `count` observations. `metric` is γ's."""
        own, gain = _latent_parts(step.size * metric, step.fraction, split, count)
        zeros = np.zeros(count, np.float32)
        return cls(
            step, gain, zeros, iteration, residuals=residuals, split=split, latent_step=own, restarts=restarts
        )

    def accept(self, states: np.ndarray, analysis: np.ndarray, noise: Noise) -> np.ndarray:
        if self.restarts:
            analysis[:, -len(self.values) :] = 0
        return analysis


@lru_cache  # every stage of an inversion has the same ones
def _latent_parts(size: float, fraction: float, split: float, count: int) -> tuple[Step, BlockGain]:
    step = Step(size, fraction, calibrated=False)
    return step, BlockGain(ScalingGain(Scaling((1 - split) ** -0.5), step.ridge), count)


@dataclass(frozen=True)
class SplitPrior(Prior):
    """π(x) π(γ | x), for `SplitUpdate`s. Its gradient is the one printed after Algorithm 3."""

    base: Prior  # of x

    def forecast(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        """Block by block, which saves copying x's drift and draws."""
        assert isinstance(update, SplitUpdate)
        step, count, moved = update.step, len(update.values), np.empty_like(states)
        own, latent = np.ascontiguousarray(states[:, :-count]), states[:, -count:]
        residuals, pull_back = update.residuals(own)
        slope = np.add(latent, residuals, dtype=states.dtype)
        slope /= -update.split  # of log π(γ | x) in γ
        drift = self.base.drift(update, own, noise)
        drift += pull_back(slope / -step.fraction)
        moved[:, :-count] = self.base.move(update, own, drift, noise)
        draws = self.normals(noise, Stream.LATENT, update.iteration, count)
        moved[:, -count:] = update.latent_step.forecast(latent, slope, draws)
        return moved

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return self.base.normals(noise, stream, iteration, width)


def with_latents(states: np.ndarray, count: int) -> np.ndarray:
    """With γ at y."""
    return np.hstack([states, np.zeros((len(states), count), states.dtype)])
