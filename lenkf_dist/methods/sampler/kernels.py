"""One stage of Zhang, Song and Liang's Algorithms 2 and 3 for one shard, as a use of `iterate`."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import ClassVar, NamedTuple, Required, TypedDict

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.gains import Gain, IdentityGain, Scaling, ScalingGain, identity_factor
from lenkf_dist.core.noise import Noise, Stream, bit_buffer, fill_normal, purpose
from lenkf_dist.core.operators import MatrixOperator
from lenkf_dist.core.regression import Pullback
from lenkf_dist.core.step import Prior, Schedule, Step, Update, iterate
from lenkf_dist.likelihoods.split import SplitPrior, SplitUpdate, with_latents
from lenkf_dist.methods.sampler.problem import Rows
from lenkf_dist.methods.sampler.targets import Controlled, Target


class Chains(TypedDict, total=False):
    """Some members' working state. Checkpoints hold these keys. A total is summed over the members."""

    states: Required[np.ndarray]  # (members, parameters), in the target's coordinates
    sd: Required[np.ndarray]  # (members,) of the noise
    misfit: np.ndarray  # (members,) a running mean, from which each draws its sd
    square: np.ndarray  # (members, parameters) pSGLD's mean square gradient
    momentum: np.ndarray  # (members, parameters) SGNHT's
    friction: np.ndarray  # (members, 1) likewise
    remainder: np.ndarray  # (members, parameters) the last gradient, less the approximation's
    total_change: np.ndarray  # (parameters,) squared changes of the remainder
    total_travel: np.ndarray  # (parameters,) squared moves
    total_misfit: np.ndarray  # (2,) the sum and the number of this round's misfits


class BatchStage(NamedTuple):
    number: int  # within its phase, from 0
    rows: Rows
    noise: Noise
    factor: np.ndarray | None = None  # the gain's, if a task has made it for all shards


@dataclass(frozen=True)
class MarkovKernel:
    target: Target
    schedule: Schedule
    split: float = 1.0  # α
    iterations: int = 1  # K
    has_batch_gain: ClassVar[bool] = False

    def factor(self, number: int, rows: Rows) -> np.ndarray:
        """The costly part of a batch's gain, if there is one."""
        raise NotImplementedError

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        """The chains after one stage. It must not change their arrays in place."""
        raise NotImplementedError


class BatchKernel(MarkovKernel):
    """Algorithm 2, with a new gain for each batch.

    A member's metric is scaled by its own σ², which lets members with different σ share the gain.
    """

    has_batch_gain = True

    def factor(self, number: int, rows: Rows) -> np.ndarray:
        return identity_factor(self._matrix(rows), self._step(number, rows).ridge)

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        problem, rows, states, sd = self.target.problem, stage.rows, chains["states"], chains["sd"]
        step, matrix = self._step(stage.number, rows), self._matrix(rows)
        factor = identity_factor(matrix, step.ridge) if stage.factor is None else stage.factor
        gain = IdentityGain(MatrixOperator(matrix), factor)

        def impute(forecast: np.ndarray) -> np.ndarray:
            latent = problem.impute(
                problem.model.evaluate(forecast, rows.features)[0], rows, sd, stage.noise, 0
            )
            return np.moveaxis(latent, 1, -1).reshape(len(latent), -1)

        if self.target.is_controlled:  # y gives way to H times the anchor, which is the origin
            update = Update(step, gain, np.zeros(len(matrix), states.dtype))
        elif problem.family is None:
            update = Update(step, gain, rows.whiten(rows.response).astype(states.dtype))
        else:
            update = _ImputedUpdate(step, _ClassGain(gain), impute=impute)
        [states] = iterate(states, ScaledPrior(self.target, sd), [update], stage.noise)
        return chains | {"states": np.ascontiguousarray(states)}

    def _step(self, number: int, rows: Rows) -> Step:
        target = self.target
        return Step(
            self.schedule.at(number) / target.sd**2, target.problem.fraction(rows), target.is_controlled
        )

    def _matrix(self, rows: Rows) -> np.ndarray:
        return self.target.pull(rows.whiten(rows.features.T).T).astype(self.target.dtype, copy=False)


@dataclass(frozen=True)
class PooledKernel(MarkovKernel):
    """The calibrated Algorithms 2 and 3, with all batches pooled into the approximation. This is ours.

    The approximation N(0, D⁻¹) has a diagonal D in its coordinates u. The analysis assimilates it as the
    data 0 = √D u + N(0, I), and is exact for it at any step. The forecast carries the remainder,
    ∇log posterior + D u.
    """

    target: Controlled

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        gradient = self.target.gradient(chains["states"], chains["sd"], stage.rows, stage.noise, self.split)
        return chains | {"states": self._moved(chains, stage, gradient)}

    def _moved(self, chains: Chains, stage: BatchStage, gradient: np.ndarray) -> np.ndarray:
        states, about, step = chains["states"], self.target.about, Step(self.schedule.at(stage.number))
        precision = about.prior_share + (about.sd / chains["sd"][:, None]) ** 2 * about.share / self.split
        remainder = LocalPrior(_tamed(gradient, precision, step.h) + precision * states)
        update = Update(step, ScalingGain(Scaling(np.sqrt(precision)), step.ridge), np.zeros(states.shape))
        return next(iterate(states, remainder, [update], stage.noise))


class TuningKernel(PooledKernel):
    """Also measures how fast the remainder changes along the path."""

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        target, states = self.target, chains["states"]
        gradient = target.gradient(states, chains["sd"], stage.rows, stage.noise, self.split)
        moved = self._moved(chains, stage, gradient)
        if target.problem.estimator:  # a change in σ is no fault of the step
            gradient = target.gradient(states, np.full(len(states), target.sd), stage.rows, stage.noise, 1.0)
        remainder = gradient + states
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


class SplitKernel(MarkovKernel):
    """Algorithm 3 as printed. The schedule runs over a stage's iterations, and γ is in noise sds."""

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        problem, rows, states, sd = self.target.problem, stage.rows, chains["states"], chains["sd"][:, None]
        response, count = rows.response, len(rows.response)
        if problem.family:
            outputs = problem.model.evaluate(states, rows.features)[0]
            response = problem.impute(outputs, rows, chains["sd"], stage.noise, 0)

        def residuals(parameters: np.ndarray) -> tuple[np.ndarray, Pullback]:
            outputs, pullback = problem.model.evaluate(parameters, rows.features)
            return rows.whiten(response - outputs) / sd, lambda v: pullback(rows.whiten(v, adjoint=True) / sd)

        steps = (Step(self.schedule.at(k), problem.fraction(rows), False) for k in range(self.iterations))
        updates = [SplitUpdate.build(step, k, residuals, count, self.split) for k, step in enumerate(steps)]
        prior = SplitPrior(_UnscaledPrior(problem.prior.gradient))
        *_, states = iterate(with_latents(states, count), prior, updates, stage.noise)
        return chains | {"states": states[:, :-count].copy()}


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


@dataclass
class LocalPrior(Prior):
    """For a stage of one iteration, which needs the drift and a diagonal metric only where it starts."""

    start_drift: np.ndarray
    root: np.ndarray | None = None  # of the metric's diagonal; None is I

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        return self.start_drift

    def draws(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        normals = self.normals(noise, Stream.FORECAST, update.iteration, states.shape[1])
        return normals if self.root is None else self.root * normals

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return noise.normal(stream, iteration, width, self.start_drift.dtype)


@dataclass
class _UnscaledPrior(Prior):
    gradient: Callable[[np.ndarray], np.ndarray]

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        return self.gradient(states)


class ScaledPrior(Prior):
    """The target's prior under M = sd² I, with one sd for each member. That sd scales v too."""

    def __init__(self, target: Target, sd: np.ndarray) -> None:
        self._target, self._sd, self._column = target, sd, sd.astype(target.dtype)[:, None]

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        return self._target.prior_drift(states, self._column)

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return self._column * noise.normal(stream, iteration, width, self._column.dtype)

    def forecast(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        """A fast path: the same sum in one pass, whose noise never leaves the cache."""
        step, moved = update.step, self.drift(update, states, noise)
        key = (
            np.uint64(noise.seed),
            noise.stage,
            purpose(Stream.FORECAST, update.iteration),
            noise.members.start,
        )
        _forecast_over(
            states, moved, moved.dtype.type(step.h), (step.forecast_sd * self._sd).astype(moved.dtype), *key
        )
        return moved


@dataclass(frozen=True, kw_only=True)
class _ImputedUpdate(Update):
    impute: Callable[[np.ndarray], np.ndarray]  # from the forecast to (members, classes × rows) latents

    def observe(
        self, states: np.ndarray, forecast: np.ndarray, noise: Noise
    ) -> tuple[Gain | None, np.ndarray]:
        return self.gain, self.impute(forecast)


class _ClassOperator(MatrixOperator):
    def apply(self, states: np.ndarray) -> np.ndarray:
        return super().apply(states.reshape(-1, self.matrix.shape[1])).reshape(len(states), -1)


class _ClassGain(Gain):
    """Each class of a response is a regression of its own, on the same rows and so with the same gain."""

    def __init__(self, gain: IdentityGain) -> None:
        self.operator, self._gain = _ClassOperator(gain.operator.matrix), gain

    def add_to(self, states: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        count, size = self._gain.operator.matrix.shape
        return self._gain.add_to(states.reshape(-1, size), innovations.reshape(-1, count)).reshape(
            states.shape
        )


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
