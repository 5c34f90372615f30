"""State augmentation: unknown parameters of the propagator become components that never move."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from lenkf_dist.core.covariances import DenseCovariance, DiagonalCovariance, MatrixCovariance
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.operators import MatrixOperator, Selection, dense
from lenkf_dist.methods.filters.filtering import Estimate, Observed
from lenkf_dist.methods.filters.linearisation import NonlinearMeasurement
from lenkf_dist.methods.filters.twin_filters import Unknown, traces
from lenkf_dist.models.state_space.system import System


@dataclass(frozen=True)
class Augmented:
    """The added components are offsets (see `Unknown`), so each has the prior N(0, 1)."""

    system: System
    unknowns: tuple[Unknown, ...]

    @property
    def stages(self) -> int:
        return self.system.stages

    @property
    def initial_mean(self) -> np.ndarray:
        return np.append(self.system.initial_mean, np.zeros(len(self.unknowns)))

    def model_error(self, stage: int) -> MatrixCovariance:
        return self._model_noise if stage else self._extended(self.system.initial_covariance, 1.0)

    def propagate(self, stage: int, members: range, states: np.ndarray) -> np.ndarray:
        own, offsets = np.hsplit(states, [self.system.size])
        columns = {one.name: one.value(offsets[:, [i]]) for i, one in enumerate(self.unknowns)}
        return np.hstack([self.system.at(columns).propagate(stage, members, own), offsets])

    def measure(self, stage: int) -> Observed:
        seen: Any = self.system.measure(stage)
        if seen is None:
            return None
        if isinstance(seen, NonlinearMeasurement):
            return replace(seen, predict=partial(_of_state, seen.predict, self.system.size))
        operator, extra = seen.operator, len(self.unknowns)
        if isinstance(operator, Selection):
            return replace(seen, operator=replace(operator, size=operator.size + extra))
        stack = partial(sparse.hstack, format="csr") if sparse.issparse(operator.matrix) else np.hstack
        return replace(
            seen, operator=MatrixOperator(stack([operator.matrix, np.zeros((operator.count, extra))]))
        )

    def record(self, stage: int, forecast: Estimate, analysis: Estimate) -> Arrays:
        size = self.system.size
        own = (Estimate(mean[:size], variance[:size]) for mean, variance in (forecast, analysis))
        learnt = traces(self.unknowns, analysis.mean[size:], np.sqrt(analysis.variance[size:]))
        return self.system.record(stage, *own) | learnt

    def at(self, values: dict[str, float]) -> "Augmented":
        return replace(self, system=self.system.at(values))

    @cached_property
    def _model_noise(self) -> MatrixCovariance:
        return self._extended(self.system.model_noise, 0.0)

    def _extended(self, covariance: MatrixCovariance, variance: float) -> MatrixCovariance:
        added = np.full(len(self.unknowns), variance)
        if isinstance(covariance, DiagonalCovariance):
            return DiagonalCovariance(np.append(covariance.variances, added))
        return DenseCovariance(linalg.block_diag(dense(covariance.matrix), np.diag(added)))


def _of_state(predict: Any, size: int, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return predict(states[:, :size], rows)
