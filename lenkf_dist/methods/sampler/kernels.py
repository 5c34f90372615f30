"""One stage of Zhang, Song and Liang's Algorithms 2 and 3 for one shard, as a use of `iterate`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.gains import Gain, IdentityGain, identity_factor
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.operators import MatrixOperator
from lenkf_dist.core.regression import Pullback
from lenkf_dist.core.step import IsotropicPrior, Step, Update, iterate
from lenkf_dist.likelihoods.split import SplitPrior, SplitUpdate, with_latents
from lenkf_dist.methods.sampler.markov import BatchStage, Chains, MarkovKernel
from lenkf_dist.methods.sampler.problem import Rows
from lenkf_dist.methods.sampler.targets import Target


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
            outputs = problem.model.evaluate(forecast, rows.features)[0]
            latent = problem.impute(outputs, rows, sd, stage.noise, 0)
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
        size = self.schedule.at(number) / self.target.sd**2
        return Step(size, self.target.problem.fraction(rows), self.target.is_controlled)

    def _matrix(self, rows: Rows) -> np.ndarray:
        return self.target.pull(rows.whiten(rows.features.T).T).astype(self.target.dtype, copy=False)


class SplitKernel(MarkovKernel):
    """Algorithm 3 as printed. The schedule runs over a stage's iterations, and γ is in noise sds."""

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        problem, rows, states, sd = self.target.problem, stage.rows, chains["states"], chains["sd"][:, None]
        response, count, sd = rows.response, len(rows.response), sd.astype(states.dtype)
        if problem.family:
            outputs = problem.model.evaluate(states, rows.features)[0]
            response = problem.impute(outputs, rows, chains["sd"], stage.noise, 0)

        def residuals(parameters: np.ndarray) -> tuple[np.ndarray, Pullback]:
            outputs, pullback = problem.model.evaluate(parameters, rows.features)
            errors = rows.whiten((response - outputs).astype(states.dtype, copy=False))
            return errors / sd, lambda v: pullback(rows.whiten(v, adjoint=True) / sd)

        steps = (Step(self.schedule.at(k), problem.fraction(rows), False) for k in range(self.iterations))
        updates = [SplitUpdate.build(step, k, residuals, count, self.split) for k, step in enumerate(steps)]
        prior = SplitPrior(_UnscaledPrior(problem.prior.gradient))
        *_, states = iterate(with_latents(states, count), prior, updates, stage.noise)
        return chains | {"states": states[:, :-count].copy()}


@dataclass
class _UnscaledPrior(IsotropicPrior):
    gradient: Callable[[np.ndarray], np.ndarray]

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        return self.gradient(states)


class ScaledPrior(IsotropicPrior):
    """The target's prior under M = sd² I, with one sd for each member. That sd scales v too."""

    def __init__(self, target: Target, sd: np.ndarray) -> None:
        self._target, self.sd, self._column = target, sd, sd.astype(target.dtype)[:, None]

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        return self._target.prior_drift(states, self._column)

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return self._column * noise.normal(stream, iteration, width, self._column.dtype)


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
        by_class = self._gain.add_to(states.reshape(-1, size), innovations.reshape(-1, count))
        return by_class.reshape(states.shape)
