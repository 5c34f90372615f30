"""Dynamics learnt for a small network, in place of the kernel's: x' = A x + N(0, U), with dense A and U.

They are fitted by the EM of Shumway and Stoffer (1982), with a prior: steps imagined from the kernel's model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from lenkf_dist.core.covariances import DenseCovariance
from lenkf_dist.core.operators import MatrixOperator
from lenkf_dist.core.reduction import Reduce, Sums
from lenkf_dist.models.field.anomalies import FORGOTTEN, AnomalyModel
from lenkf_dist.models.field.climatology import is_one_step
from lenkf_dist.models.field.likelihood import MOST_PERSISTENCE
from lenkf_dist.models.field.series import FieldSeries

_MOST_CELLS, _FEWEST_STAGES = 150, 200
_IMAGINED_STEPS_PER_CELL = 5
_ITERATIONS = 3  # more fit the observed values better, and the gaps no better
_BLOCK_STAGES, _MOST_STAGES, _MOST_WORK = 250, 10_000, 3e9  # a stage's work is cells³

Measurement = Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""For a stage: the observed cells, their anomalies and their noise variances."""


@dataclass(frozen=True)
class _Widened(DenseCovariance):
    """A matrix, to which the multiscale predictive adds variance in each component of `mixing`⁻¹ x."""

    mixing: np.ndarray
    unmixing: np.ndarray
    weights: np.ndarray  # what has been added

    def components(self, states: np.ndarray) -> np.ndarray:
        return states @ self.unmixing.T

    def reweighted(self, weights: np.ndarray, variances: np.ndarray) -> "_Widened":
        added = self.mixing * (weights - self.weights) @ self.mixing.T
        return replace(self, matrix=self.matrix + added, weights=weights)


@dataclass(frozen=True)
class LearntDynamics:
    """It serves where `AnomalyModel` does. Without matrices, nothing has been learnt."""

    propagator: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    renewal: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # U

    @cached_property
    def covariance(self) -> _Widened:
        """The stationary one. The symmetric root of U gives each station a component of its own."""
        values, vectors = np.linalg.eigh(self.renewal)
        mixing, unmixing = (vectors * values**power @ vectors.T for power in (0.5, -0.5))
        stationary = solve_discrete_lyapunov(self.propagator, self.renewal)
        return _Widened((stationary + stationary.T) / 2, mixing, unmixing, np.zeros(len(values)))

    def propagate(self, states: np.ndarray, steps: float) -> np.ndarray:
        return states @ self._over(steps)[0].T

    def error(self, steps: float) -> _Widened:
        return self._over(steps)[1]

    def transition(self, steps: float) -> MatrixOperator:
        return self._over(steps)[2]

    def memory(self) -> float:
        slowest = max(_radius(self.propagator), 1e-3)
        return float(np.log(FORGOTTEN * np.sqrt(1 - slowest**2)) / np.log(slowest))

    def _over(self, steps: float) -> tuple[np.ndarray, _Widened, MatrixOperator]:
        return self._one_step if steps == 1 else self._made_for(steps)

    @cached_property
    def _one_step(self) -> tuple[np.ndarray, _Widened, MatrixOperator]:
        return self._made_for(1)

    def _made_for(self, steps: float) -> tuple[np.ndarray, _Widened, MatrixOperator]:
        """A, U and U^-1/2 A. A blend of whole steps still leaves U positive."""
        whole, stationary = np.linalg.matrix_power(self.propagator, int(steps)), self.covariance.matrix
        propagator = whole + steps % 1 * (self.propagator @ whole - whole)
        error = replace(self.covariance, matrix=stationary - propagator @ stationary @ propagator.T)
        return propagator, error, MatrixOperator(error.whiten(propagator.T).T)


def is_learnable(series: FieldSeries, stages: int) -> bool:
    return 1 < series.size <= _MOST_CELLS and series.stages_with_data(stages) >= max(
        _FEWEST_STAGES, 2 * series.size
    )


def learn_network(
    kernel: AnomalyModel, measurement: Measurement, elapsed: np.ndarray, reduce: Reduce
) -> LearntDynamics:
    """`elapsed` has the times of the training stages."""
    size = len(kernel.variances)
    roots = (one.colour(np.eye(size)).astype(float) for one in (kernel.covariance, kernel.error(1)))
    stationary, renewal = (root.T @ root for root in roots)
    network = first = LearntDynamics(kernel.propagate(np.eye(size), 1).T.astype(float), renewal)
    across = first.propagator @ stationary
    imagined = stationary, across, across @ first.propagator.T + renewal, 1
    blocks = [
        range(start, min(start + _BLOCK_STAGES, len(elapsed)))
        for start in range(0, len(elapsed), _BLOCK_STAGES)
    ]
    count = min(len(blocks), int(np.ceil(min(_MOST_STAGES, _MOST_WORK / size**3) / _BLOCK_STAGES)))
    blocks = [blocks[index * len(blocks) // count] for index in range(count)]
    for _ in range(_ITERATIONS):
        task = partial(_expected_sums, network, stationary, measurement, elapsed)
        before, across, after, steps = (
            seen + _IMAGINED_STEPS_PER_CELL * size * prior
            for seen, prior in zip(reduce("learning the network", task, blocks), imagined, strict=True)
        )
        propagator = np.linalg.solve(before, across.T).T
        renewal = (after - propagator @ across.T) / steps
        propagator *= MOST_PERSISTENCE / max(_radius(propagator), MOST_PERSISTENCE)
        network = LearntDynamics(propagator, (renewal + renewal.T) / 2)
    return network


def _radius(propagator: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(propagator)).max())


def _expected_sums(
    network: LearntDynamics,
    stationary: np.ndarray,
    measurement: Measurement,
    elapsed: np.ndarray,
    stages: range,
) -> Sums:
    """The Kalman smoother's x xᵀ, x' xᵀ and x' x'ᵀ over pairs of stages one step apart, and their count."""
    propagator, filtered, forecasts = network.propagator, [], {}
    mean, covariance = np.zeros(len(stationary)), stationary
    for stage in stages:
        if stage > stages.start and is_one_step(elapsed, stage):
            carried = propagator @ covariance
            mean, covariance = propagator @ mean, carried @ propagator.T + network.renewal
            forecasts[stage] = mean, covariance, np.linalg.solve(covariance, carried).T
        else:
            mean, covariance = np.zeros(len(stationary)), stationary
        cells, anomalies, noise = measurement(stage)
        rows = covariance[cells]
        gain = np.linalg.solve(rows[:, cells] + np.diag(noise), rows).T
        mean, covariance = mean + gain @ (anomalies - mean[cells]), covariance - gain @ rows
        filtered.append((mean, covariance := (covariance + covariance.T) / 2))
    before, across, after = np.zeros((3, *stationary.shape))
    for stage in stages[::-1]:
        later, later_covariance, (mean, covariance) = mean, covariance, filtered.pop()
        if stage + 1 in forecasts:
            forecast, spread, gain = forecasts[stage + 1]
            mean = mean + gain @ (later - forecast)
            covariance = covariance + gain @ (later_covariance - spread) @ gain.T
            before += covariance + np.outer(mean, mean)
            across += later_covariance @ gain.T + np.outer(later, mean)
            after += later_covariance + np.outer(later, later)
    return before, across, after, len(forecasts)
