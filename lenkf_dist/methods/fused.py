"""A fast path: the default stage as one kernel, for states so small that NumPy's calls would cost most.

It does what `Filter.assimilate` does with an `EnsemblePredictive` and one full step, for a diagonal U and an
H that selects components. A test holds it to their result.
"""

from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.covariances import DiagonalCovariance
from lenkf_dist.core.method import Handle, Submit, at_once
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Batch, Selection
from lenkf_dist.core.stage import AdditiveModel, Conclusion
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.inflation import inflation_factor, inflation_rate, no_history, with_added_noise
from lenkf_dist.methods.innovations import GROSS, as_variables, outliers, summed
from lenkf_dist.methods.localisation import EnsembleMemory
from lenkf_dist.methods.perturbations import decorrelated, ensemble_normals
from lenkf_dist.methods.predictives.gaussian import EnsemblePredictive

LARGEST_FUSED_STATE = 64
_NO_NORMALS = np.empty((0, 0), np.float32)


def fused_if_small(plain: Filter) -> Filter:
    model, predictive, scheme = plain.model, plain.predictive, plain.scheme
    if (
        type(predictive) is EnsemblePredictive
        and predictive.taper is not None
        and not predictive.parameters
        and not (plain.screen and plain.screen.rejects)
        and (scheme.iterations, scheme.step_size, scheme.batch_size) == (1, None, None)
        and isinstance(model, AdditiveModel)
        and not model.is_bounded
        and isinstance(model.model_error(1), DiagonalCovariance)
        and len(model.initial_mean) <= LARGEST_FUSED_STATE
    ):
        return _FusedFilter(model, predictive, scheme, plain.collectors, screen=plain.screen)
    return plain


@dataclass(frozen=True)
class _FusedFilter(Filter):
    model: Any
    predictive: Any

    def assimilate(self, stage: int, forecasts: list[Handle], memory: Handle, submit: Submit) -> list[Handle]:
        whole = submit(self.in_one_task, stage, forecasts, memory, lane=0)
        return (
            whole
            if submit is at_once
            else [submit(getitem, whole, i, lane=0) for i in range(len(forecasts) + 2)]
        )

    def in_one_task(self, stage: int, forecasts: list[np.ndarray], memory: EnsembleMemory) -> list[Any]:
        propagated = np.concatenate(forecasts) if len(forecasts) > 1 else forecasts[0]
        batch = self.model.likelihood(stage)
        if (
            stage
            and isinstance(batch, Batch)
            and isinstance(batch.operator, Selection)
            and batch.operator.increasing
        ):
            states, *rest = self._fused(stage, propagated, batch, memory)
        else:
            whole = replace(self.scheme, shard_size=self.scheme.members)
            plain = Filter(self.model, self.predictive, whole, self.collectors, screen=self.screen)
            shard, *rest = plain.assimilate(stage, [propagated], memory, at_once)
            states = shard["samples"]
        return [{"samples": states[members.start : members.stop]} for members in self.shards] + rest

    def _fused(
        self, stage: int, propagated: np.ndarray, batch: Any, memory: EnsembleMemory
    ) -> tuple[np.ndarray, Any, Any]:
        (members, size), error = propagated.shape, self.predictive.error(self.model, stage, memory)
        memory, fixed = self.predictive.learn_taper(stage, propagated, memory), self.predictive.inflation
        noise = Noise(self.scheme.seed, stage, range(members))
        states, rows, history, (misfit, deviance, moved, freedom), sums = _stage(
            propagated,
            memory["inflation"] if "inflation" in memory else np.full(size, fixed or 1.0),
            memory["moves"] if "moves" in memory else no_history(),
            self.predictive.taper.weights(memory),
            error.variances,
            batch.operator.index,
            batch.operator.weight,
            batch.values,
            _NO_NORMALS if error.is_zero else ensemble_normals(noise, Stream.START, 0, size),
            _NO_NORMALS
            if self.predictive.square_root
            else ensemble_normals(noise, Stream.ANALYSIS, 0, batch.count),
        )
        extras = as_variables(sums)
        extras["misfit"], extras["log_likelihood"] = np.array([misfit, batch.log_constant - deviance / 2])
        conclusion = Conclusion(stage, Estimate(rows[0], rows[1]), Estimate(rows[2], rows[3]), extras)
        record = self.record(conclusion, [[collector.collect([states])] for collector in self.collectors])
        if not fixed:
            memory = memory | {"inflation": rows[4], "moves": history}
            memory = (
                with_added_noise(memory, moved, freedom, rows[1], rows[3])
                if self.predictive.learns_noise
                else memory
            )
        return states, memory, record


_kernel = compiled(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@_kernel
def _stage(
    propagated: np.ndarray,
    inflation: np.ndarray,
    history: np.ndarray,
    taper: np.ndarray,
    error: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    error_normals: np.ndarray,
    analysis_normals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[float, float, float, float], np.ndarray]:
    """The members, five rows, the inflation's history, four numbers and the innovations' sums.

    The rows are the forecast's mean and variance, the analysis's, and the next inflation.
    The numbers are the misfit, the deviance, and the size of the move with its expected value.
    `error` is the diagonal of U. Where that is all zero, `error_normals` has no columns, and for a
    square-root update `analysis_normals` has none.
    """
    members, size = propagated.shape
    rows, states = np.zeros((5, size)), propagated.copy()
    mean, variance = rows[0], rows[1]
    _centre(states, mean)
    for i in range(members):
        for j in range(size):
            states[i, j] *= inflation[j]
    sampled = np.dot(np.ascontiguousarray(states.T), states)
    for j in range(size):
        for k in range(size):
            sampled[j, k] *= taper[j, k] * (1 / (members - 1))
        variance[j] = sampled[j, j] + error[j]
    if error_normals.size:
        draws, sds = decorrelated(error_normals, states), np.sqrt(error)
        for i in range(members):
            for j in range(size):
                states[i, j] += draws[i, j] * sds[j]
    for i in range(members):
        for j in range(size):
            states[i, j] += mean[j]

    square_root = not analysis_normals.size
    normals = np.empty((0, 0)) if square_root else decorrelated(analysis_normals, states)
    log_determinant = _analyse(states, mean, sampled, error, index, weight, values, normals)
    innovations, spreads = values - weight * mean[index], 1 + weight**2 * variance[index]
    sums = summed(innovations, spreads, outliers(innovations, spreads, GROSS), False)
    anomalies = states.copy()
    _centre(anomalies, rows[2])
    squares = rows[3]
    for i in range(members):
        for j in range(size):
            squares[j] += anomalies[i, j] ** 2 * (1 / (members - 1))

    pull, shares, misfit, moved, freedom = np.zeros(size), np.empty(size), 0.0, 0.0, 0.0
    for a, j in enumerate(index):
        left = values[a] - weight[a] * rows[2, j]
        pull[j] += weight[a] * left
        misfit += (values[a] - weight[a] * mean[j]) * left / len(index)
        moved += weight[a] * left * (rows[2, j] - mean[j])
        freedom += weight[a] ** 2 * squares[j]
    rate, history = inflation_rate(history, moved, freedom, members, square_root)
    for j in range(size):
        shares[j] = pull[j] * _dot(sampled[j], pull, size) * rate
    for j in range(size):
        extra = 0.0
        for k in range(size):
            extra += taper[j, k] ** 2 * shares[k]
        rows[4, j] = inflation_factor(extra, variance[j], squares[j])
    return states, rows, history, (misfit, misfit * len(index) + log_determinant, moved, freedom), sums


@_kernel
def _analyse(
    states: np.ndarray,
    mean: np.ndarray,
    sampled: np.ndarray,
    error: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    values: np.ndarray,
    normals: np.ndarray,
) -> float:
    """Returns log |H P Hᵀ + I|."""
    (members, size), count = states.shape, len(index)
    cross, gram, solved = np.empty((count, size)), np.zeros((count, count)), np.empty((members, count))
    for a in range(count):
        for k in range(size):
            cross[a, k] = weight[a] * sampled[index[a], k]
        cross[a, index[a]] += weight[a] * error[index[a]]
        for b in range(a + 1):
            gram[a, b] = cross[a, index[b]] * weight[b]
        gram[a, a] += 1
    inverse = _inverse_root(gram)
    if not normals.size:  # see `SquareRoot`: (I + L⁻¹) v = −L⁻¹ H x′
        normals, anomaly = np.zeros((members, count)), np.empty(count)
        for i in range(members):
            for a in range(count):
                anomaly[a] = weight[a] * (states[i, index[a]] - mean[index[a]])
                known = _dot(inverse[a], anomaly, a + 1) + _dot(inverse[a], normals[i], a)
                normals[i, a] = -known / (1 + inverse[a, a])
    for i in range(members):
        for a in range(count):
            solved[i, a] = values[a] - weight[a] * states[i, index[a]] - normals[i, a]
    moves = np.dot(np.dot(solved, inverse.T), np.dot(inverse, cross))
    for i in range(members):
        for j in range(size):
            states[i, j] += moves[i, j]
    return -2 * np.log(np.diag(inverse)).sum()


@_kernel
def _inverse_root(gram: np.ndarray) -> np.ndarray:
    """L⁻¹, where L Lᵀ has the lower triangle of `gram`. At this size, products with it beat solves."""
    count = len(gram)
    inverse, below = np.zeros((count, count)), np.empty(count)
    for a in range(count):
        for b in range(a):
            below[b] = _dot(inverse[b], gram[a], count)
        scale = 1 / np.sqrt(gram[a, a] - _dot(below, below, a))
        for b in range(a):
            factor = scale * below[b]
            for k in range(count):
                inverse[a, k] -= factor * inverse[b, k]
        inverse[a, a] = scale
    return inverse


@compiled(inline="always")
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += first[k] * second[k]
    return total


@_kernel
def _centre(states: np.ndarray, mean: np.ndarray) -> None:
    """Move the mean of `states` into `mean`, which starts at 0."""
    members, size = states.shape
    for i in range(members):
        for j in range(size):
            mean[j] += states[i, j] * (1 / members)
    for i in range(members):
        for j in range(size):
            states[i, j] -= mean[j]
