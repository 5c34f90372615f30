"""A linear Gaussian system with its exact Kalman filter, for testing filters against."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from lenkf_dist.methods.covariances import DenseCovariance
from lenkf_dist.methods.measurements import Batch, MatrixOperator
from lenkf_dist.results.assimilation import STATE_VARIABLES, assimilation_layout, state_record
from lenkf_dist.runtime.options import Cost, RunOptions
from lenkf_dist.runtime.run import open_run


@dataclass(frozen=True)
class LinearGaussian:
    """x_t = A x_t−1 + N(0, U), y_t = H x_t + N(0, I), x_0 ~ N(0, 2U)."""

    transition: np.ndarray
    error: np.ndarray
    operator: np.ndarray
    values: np.ndarray

    @classmethod
    def simulate(cls, size=3, observations=2, stages=6, seed=0):
        rng = np.random.default_rng(seed)
        transition = 0.8 * np.linalg.qr(rng.standard_normal((size, size)))[0]
        error = 0.7 * np.eye(size) + 0.3
        operator = rng.standard_normal((observations, size)) * np.sqrt(2 / observations)
        state, values = rng.multivariate_normal(np.zeros(size), 2 * error), []
        for _ in range(stages):
            values.append(operator @ state + rng.standard_normal(observations))
            state = rng.multivariate_normal(transition @ state, error)
        return cls(transition, error, operator, np.array(values))

    def exact(self):
        """Analysis means, analysis variances, forecast means and forecast variances."""
        mean, covariance, rows = self.initial_mean, 2 * self.error, []
        for values in self.values:
            posterior = np.linalg.inv(np.linalg.inv(covariance) + self.operator.T @ self.operator)
            updated = mean + posterior @ self.operator.T @ (values - self.operator @ mean)
            rows.append((updated, np.diag(posterior), mean, np.diag(covariance)))
            mean, covariance = (
                self.transition @ updated,
                self.transition @ posterior @ self.transition.T + self.error,
            )
        return map(np.array, zip(*rows, strict=True))

    @property
    def stages(self):
        return len(self.values)

    @property
    def initial_mean(self):
        return np.zeros(len(self.error))

    def model_error(self, stage):
        return DenseCovariance(self.error if stage else 2 * self.error)

    def propagate(self, stage, members, states):
        return states @ self.transition.T

    def measure(self, stage):
        return Batch(MatrixOperator(self.operator), self.values[stage])

    def record(self, stage, forecast, analysis):
        return state_record(forecast, analysis)


def run_filter(method, **options):
    sizes = {"time": method.rounds, "state": len(method.model.initial_mean)}
    with open_run(RunOptions(**options)) as run:
        run.describe("assimilation", {"seed": method.settings.seed}, dict)
        run.connect(Cost(seconds=0, shards=1, shard_bytes=0, task_bytes=0, advice=""))
        run.lay_out(assimilation_layout(xr.Dataset(), sizes, "time", maps=STATE_VARIABLES, series={}))
        run.execute(method)
        return run.finish().load()
