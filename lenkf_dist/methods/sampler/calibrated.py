"""Our own kernels, which run under a metric that the warm-up has learnt."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from lenkf_dist.core.gains import Scaling, ScalingGain
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.step import Step, Update, iterate
from lenkf_dist.methods.sampler.markov import BatchStage, Chains, LocalPrior, MarkovKernel
from lenkf_dist.methods.sampler.targets import Controlled


@dataclass(frozen=True)
class PooledStep:
    """The step under an approximation N(0, D⁻¹), whose D is diagonal in its coordinates u.

    The analysis assimilates it as the data 0 = √D u + N(0, I), and is exact for it at any step. The forecast
    carries the remainder, ∇log posterior + D u.
    """

    step: Step
    states: np.ndarray
    gradient: np.ndarray  # of the log posterior
    precision: np.ndarray  # D, for each member

    def draw(self, noise: Noise, iteration: int = 0) -> np.ndarray:
        gain = ScalingGain(Scaling(np.sqrt(self.precision)), self.step.ridge)
        update = Update(self.step, gain, np.zeros(self.states.shape), iteration)
        return next(iterate(self.states, LocalPrior(self._remainder), [update], noise))

    def log_density(self, moved: np.ndarray) -> np.ndarray:
        """Of a draw, up to a term in h and D alone."""
        h, precision = self.step.h, self.precision
        scaled = (1 + h * precision) * moved - self.states - h * self._remainder
        return -(scaled**2 / (h * (2 + h * precision))).sum(axis=1) / 2

    @property
    def _remainder(self) -> np.ndarray:
        return _tamed(self.gradient, self.precision, self.step.h) + self.precision * self.states


@dataclass(frozen=True)
class PooledKernel(MarkovKernel):
    """The calibrated Algorithms 2 and 3, with all batches pooled into the approximation. This is ours."""

    target: Controlled

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        gradient = self.target.gradient(chains["states"], chains["sd"], stage.rows, stage.noise, self.split)
        return chains | {"states": self._moved(chains, stage, gradient)}

    def _moved(self, chains: Chains, stage: BatchStage, gradient: np.ndarray) -> np.ndarray:
        step, precision = (
            Step(self.schedule.at(stage.number)),
            self.target.precision(chains["sd"], self.split),
        )
        return PooledStep(step, chains["states"], gradient, precision).draw(stage.noise)


class TuningKernel(PooledKernel):
    """Also measures how fast the remainder changes along the path."""

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        target, states = self.target, chains["states"]
        gradient = target.gradient(states, chains["sd"], stage.rows, stage.noise, self.split)
        moved = self._moved(chains, stage, gradient)
        offsets = target.about.unsheared(states, chains["sd"])
        if target.problem.estimator:  # a change in σ is no fault of the step
            gradient = target.gradient(offsets, np.full(len(states), target.sd), stage.rows, stage.noise, 1.0)
        remainder = gradient + offsets
        change = np.square(remainder - chains.get("remainder", remainder)).sum(axis=0)
        return chains | {
            "states": moved,
            "remainder": remainder,
            "total_change": chains.get("total_change", 0) + change,
            "total_travel": chains.get("total_travel", 0) + np.square(moved - states).sum(axis=0),
        }


def _tamed(gradient: np.ndarray, precision: np.ndarray, h: float) -> np.ndarray:
    """Cap a gradient that would throw its member much farther than the noise does."""
    limit = 2 * (sqrt(gradient.shape[1]) + 3) * sqrt(1 + 2 / h)
    squares = np.vecdot(gradient, gradient / precision)
    if squares.max() <= limit**2:
        return gradient
    return gradient * (limit / np.maximum(np.sqrt(squares), limit))[:, None]


class DiagonalKernel(MarkovKernel):
    """The calibrated Algorithm 3 where no Gaussian approximation serves, as for a network. This is ours.

    It is the forecast alone, with the whole gradient and M = diag(1 / (N² square)), where `square` is the
    mean square gradient of a row that the member learnt in warm-up.
    """

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        states, step = chains["states"], Step(self.schedule.at(stage.number))
        root = 1 / (self.target.problem.table.rows * np.sqrt(chains["square"]))
        gradient = root * self.target.gradient(states, chains["sd"], stage.rows, stage.noise, self.split)
        # A unit that was idle in warm-up has a wide metric, and must not leap when it wakes.
        limit = 4 * step.forecast_sd / step.h
        posterior = LocalPrior(root * np.clip(gradient, -limit, limit), root)
        return chains | {"states": next(iterate(states, posterior, [Update(step)], stage.noise))}
