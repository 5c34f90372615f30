"""State augmentation: unknown parameters of the propagator become components that never move."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from lenkf_dist.core.covariances import DenseCovariance, DiagonalCovariance, MatrixCovariance
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.operators import dense
from lenkf_dist.core.stage import Blocks, Conclusion, Likelihood
from lenkf_dist.core.unknowns import Tunable, Unknown, traces
from lenkf_dist.models.state_space.system import System


@dataclass(frozen=True)
class Augmented(Tunable):
    """The added components are offsets (see `Unknown`), so each has the prior N(0, 1)."""

    system: System
    unknowns: tuple[Unknown, ...]

    @property
    def stages(self) -> int:
        return self.system.stages

    @property
    def initial_mean(self) -> np.ndarray:  # type: ignore[override]
        return np.append(self.system.initial_mean, np.zeros(len(self.unknowns)))

    @property
    def may_fail(self) -> bool:  # type: ignore[override]
        return self.system.may_fail

    @property
    def is_bounded(self) -> bool:
        return self.system.is_bounded

    def confined(self, states: np.ndarray, components: Any = slice(None)) -> np.ndarray:
        return self.system.confined(states, components)

    def initial(self, noise: Noise) -> Blocks:
        return {"samples": np.pad(self.system.initial(noise)["samples"], [(0, 0), (0, len(self.unknowns))])}

    def model_error(self, stage: int) -> MatrixCovariance:
        return self._model_noise if stage else self._extended(self.system.initial_covariance, 1.0)

    def propagate(self, stage: int, members: range | None, states: np.ndarray) -> np.ndarray:
        own, offsets = np.hsplit(states, [self.system.size])
        columns = {one.name: one.value(offsets[:, [i]]) for i, one in enumerate(self.unknowns)}
        return np.hstack([self.system.at(columns).propagate(stage, members, own), offsets])

    def likelihood(self, stage: int) -> Likelihood:
        return self.system.likelihood(stage).padded(len(self.unknowns))

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        size, analysis = self.system.size, conclusion.analysis
        own = (Estimate(mean[:size], variance[:size]) for mean, variance in (conclusion.forecast, analysis))
        extras = conclusion.extras | traces(
            self.unknowns, analysis.mean[size:], np.sqrt(analysis.variance[size:])
        )
        return self.system.interpret(Conclusion(conclusion.stage, next(own), next(own), extras))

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
