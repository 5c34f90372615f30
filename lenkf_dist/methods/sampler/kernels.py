"""One stage of Algorithms 2 and 3, for one shard. Each is the shared `Step` with its own drift and gain.

A chain is a shard's arrays: "states", each member's noise "sd", and whatever a kernel adds.
"""

from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.gains import IdentityGain, Scaling, ScalingGain, identity_factor
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream, bit_buffer, fill_normal, purpose
from lenkf_dist.core.operators import MatrixOperator
from lenkf_dist.core.step import Schedule, Step
from lenkf_dist.methods.sampler.problem import Rows
from lenkf_dist.methods.sampler.targets import Controlled, Plain, Target


class Stage(NamedTuple):
    number: int  # within its phase, from 0
    rows: Rows
    noise: Noise
    factor: np.ndarray | None = None  # the gain's, if a task has made it for all shards


@dataclass(frozen=True)
class Kernel:
    target: Target
    schedule: Schedule
    split: float = 1.0
    iterations: int = 1

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        """The arrays of the chain that change. It must not change them in place."""
        raise NotImplementedError


@dataclass(frozen=True)
class BatchKernel(Kernel):
    """Algorithm 2, with a new gain for each batch.

    A member's metric is scaled by its own σ², which lets members with different σ share the gain.
    """

    def factor(self, number: int, rows: Rows) -> np.ndarray:
        return identity_factor(self._matrix(rows), self._step(number, rows).ridge)

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        states, noise = chain["states"], stage.noise
        step, matrix = self._step(stage.number, stage.rows), self._matrix(stage.rows)
        sd = chain["sd"].astype(states.dtype)[:, None]
        states = forecast_over(step, states, self._drift(states, sd), noise, chain["sd"])
        factor = identity_factor(matrix, step.ridge) if stage.factor is None else stage.factor
        # Each class of a multinomial response is a regression of its own on the same rows.
        flat = states.reshape(-1, matrix.shape[1])
        normals = sd * noise.normal(Stream.ANALYSIS, 0, len(flat) // len(states) * len(matrix), states.dtype)
        values, gain = self._values(states, chain["sd"], stage), IdentityGain(MatrixOperator(matrix), factor)
        flat = step.analyse(flat, gain, values, normals.reshape(len(flat), -1))
        return {"states": np.ascontiguousarray(flat).reshape(states.shape)}

    def _step(self, number: int, rows: Rows) -> Step:
        target = self.target
        sd = float(target.about.sd) if isinstance(target, Controlled) else target.problem.sd
        size = self.schedule.at(number) / sd**2
        return Step(size, target.problem.fraction(rows), calibrated=isinstance(target, Controlled))

    def _matrix(self, rows: Rows) -> np.ndarray:
        matrix = rows.whiten(rows.features.T).T
        if isinstance(self.target, Controlled):
            matrix = self.target.about.pull(matrix)
        return matrix.astype(self.target.dtype, copy=False)

    def _drift(self, states: np.ndarray, sd: np.ndarray) -> np.ndarray:
        target = self.target
        if isinstance(target, Plain):
            drift = target.problem.prior.gradient(states)
            return drift * sd**2 if (sd != 1).any() else drift
        drift = target.prior_gradient(states) * sd**2 + target.about.slope * target.about.sd**2
        return drift.astype(states.dtype, copy=False)

    def _values(self, states: np.ndarray, sd: np.ndarray, stage: Stage) -> np.ndarray:
        """With the control variate these are H times the anchor, which is the origin."""
        problem, rows = self.target.problem, stage.rows
        if isinstance(self.target, Controlled):
            return np.zeros(1, states.dtype)
        if problem.family is None:
            return rows.whiten(rows.response).astype(states.dtype)
        latent = problem.impute(problem.model.evaluate(states, rows.features)[0], rows, sd, stage.noise, 0)
        return np.moveaxis(latent, 1, -1).reshape(-1, len(rows.response))


@dataclass(frozen=True)
class PooledKernel(Kernel):
    """The calibrated Algorithms 2 and 3, with all batches pooled into the approximation.

    The analysis assimilates the approximation as if it were data, with a gain that is diagonal in
    its coordinates, and is exact for it at any step. The forecast carries the remainder.
    """

    target: Controlled
    tuning = False

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        states, noise, about = chain["states"], stage.noise, self.target.about
        step, size = Step(self.schedule.at(stage.number)), states.shape[1]
        weight = (about.sd / chain["sd"][:, None]) ** 2
        precision = 1 - about.share + weight * about.share / self.split
        gradient = self.target.gradient(states, chain["sd"], stage.rows, noise, self.split)
        drift = _tamed(gradient, precision, step.h) + precision * states
        moved = step.forecast(states, drift, noise.normal(Stream.FORECAST, 0, size, float))
        gain = ScalingGain(Scaling(np.sqrt(precision)), step.ridge)
        moved = step.analyse(moved, gain, np.zeros(1), noise.normal(Stream.ANALYSIS, 0, size, float))
        if not self.tuning:
            return {"states": moved}
        if self.target.problem.estimator:  # a change in σ is no fault of the step
            gradient = self.target.gradient(states, np.full(len(states), about.sd), stage.rows, noise, 1.0)
        remainder = gradient + states
        change = np.square(remainder - chain.get("remainder", remainder)).sum(axis=0)
        return {
            "states": moved,
            "remainder": remainder,
            "total_change": chain.get("total_change", 0) + change,
            "total_travel": chain.get("total_travel", 0) + np.square(moved - states).sum(axis=0),
        }


class TuningKernel(PooledKernel):
    """Also measures how fast the remainder changes along the path."""

    tuning = True


def _tamed(gradient: np.ndarray, precision: np.ndarray, h: float) -> np.ndarray:
    """Cap a gradient that would throw its member much farther than the noise does."""
    limit = 2 * (sqrt(gradient.shape[1]) + 3) * sqrt(1 + 2 / h)
    lengths = np.sqrt((np.square(gradient) / precision).sum(axis=1, keepdims=True))
    return gradient * (limit / np.maximum(lengths, limit))


@dataclass(frozen=True)
class SplitKernel(Kernel):
    """Algorithm 3 as printed. γ is held as its whitened distance from y, so it starts at 0."""

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        problem, rows, states = self.target.problem, stage.rows, chain["states"]
        size, count, fraction = states.shape[1], len(rows.response), problem.fraction(rows)
        sd, latent = chain["sd"][:, None], np.zeros((len(states), count))
        observing, weight = Scaling((1 - self.split) ** -0.5), 1 / (self.split * fraction * sd)
        for k in range(self.iterations):
            step = Step(self.schedule.at(k), fraction, calibrated=False)
            outputs, pullback = problem.model.evaluate(states, rows.features)
            if k == 0:
                response = problem.impute(outputs, rows, chain["sd"], stage.noise, 0)
            gap = latent + rows.whiten(response - outputs) / sd
            drift = problem.prior.gradient(states)
            drift += pullback(rows.whiten(gap, adjoint=True) * weight)
            normals = stage.noise.normal(Stream.FORECAST, k, size + 2 * count)
            states = step.forecast(states, drift, normals[:, :size])
            latent = step.forecast(latent, gap / -self.split, normals[:, size:-count])
            latent = step.analyse(
                latent, ScalingGain(observing, step.ridge), np.zeros(1), normals[:, -count:]
            )
        return {"states": states}


@dataclass(frozen=True)
class DiagonalKernel(Kernel):
    """The calibrated Algorithm 3 where no Gaussian approximation serves, as for a network.

    Each member keeps the mean "square" gradient that it learnt in warm-up, and its metric is the inverse.
    """

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        states, step = chain["states"], Step(self.schedule.at(stage.number))
        root = 1 / (self.target.problem.table.rows * np.sqrt(chain["square"]))
        gradient = root * self.target.gradient(states, chain["sd"], stage.rows, stage.noise, self.split)
        # A unit that was idle in warm-up has a wide metric, and must not leap when it wakes.
        limit = 4 * step.forecast_sd / step.h
        draws = root * stage.noise.normal(Stream.FORECAST, 0, states.shape[1])
        return {"states": step.forecast(states, root * np.clip(gradient, -limit, limit), draws)}


def forecast_over(
    step: Step, states: np.ndarray, drift: np.ndarray, noise: Noise, sd: np.ndarray
) -> np.ndarray:
    """`Step.forecast` for M = sd² I with one sd for each member, in one pass that overwrites `drift`."""
    key = np.uint64(noise.seed), noise.stage, purpose(Stream.FORECAST, 0), noise.members.start
    _forecast_over(states, drift, drift.dtype.type(step.h), (step.forecast_sd * sd).astype(drift.dtype), *key)
    return drift


@compiled(nogil=True)
def _forecast_over(
    states: np.ndarray,
    drift: np.ndarray,
    h: float,
    sds: np.ndarray,
    seed: np.uint64,
    stage: int,
    key: int,
    first: int,
) -> None:
    normals, bits = np.empty(states.shape[1], np.float32), bit_buffer()
    for row in range(len(states)):
        fill_normal(normals, bits, seed, stage, key, first + row)
        before, after, sd = states[row], drift[row], sds[row]
        for j in range(len(normals)):
            after[j] = h * after[j] + before[j] + sd * normals[j]
