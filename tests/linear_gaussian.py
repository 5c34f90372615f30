"""A linear Gaussian system with its exact Kalman filter, for testing filters against."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from lenkf_dist.core.covariances import DenseCovariance
from lenkf_dist.core.operators import MatrixOperator
from lenkf_dist.core.stage import AdditiveModel
from lenkf_dist.likelihoods.linear import LinearLikelihood
from lenkf_dist.options import RunOptions
from lenkf_dist.results.collectors import Frame, state_collectors
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.run import open_run


def kalman_filter(transition, error, mean, covariance, stages):
    """`LinearGaussian.exact`, then the log-likelihood. Each stage is (y, H, V), with NaN for gaps in y."""
    rows, log_likelihood = [], 0.0
    for values, operator, noise in stages:
        seen = ~np.isnan(values)
        operator, innovation = operator[seen], (values - operator @ mean)[seen]
        spread = operator @ covariance @ operator.T + noise[seen][:, seen]
        solved = np.linalg.solve(spread, np.column_stack([operator @ covariance, innovation]))
        updated, posterior = (
            mean + innovation @ solved[:, :-1],
            covariance - covariance @ operator.T @ solved[:, :-1],
        )
        log_likelihood -= (innovation @ solved[:, -1] + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        rows.append((updated, np.diag(posterior), mean, np.diag(covariance)))
        mean, covariance = transition @ updated, transition @ posterior @ transition.T + error
    return *map(np.array, zip(*rows, strict=True)), log_likelihood


def standard_errors(exact, result, members):
    """The worst error of a mean and of a variance, counting each member as one independent draw."""
    mean, variance, forecast_mean, forecast_variance = exact[:4]
    means = np.r_[
        (result.analysis_mean - mean) / np.sqrt(variance),
        (result.forecast_mean - forecast_mean) / np.sqrt(forecast_variance),
    ]
    variances = np.r_[result.analysis_sd**2 / variance, result.forecast_sd**2 / forecast_variance] - 1
    return np.abs(means).max() * np.sqrt(members), np.abs(variances).max() * np.sqrt(members / 2)


@dataclass(frozen=True)
class LinearGaussian(AdditiveModel):
    """x_t = A x_t−1 + N(0, U), y_t = H x_t + N(0, I), x_0 ~ N(0, 2U)."""

    matrix: np.ndarray  # A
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
        stages = [(values, self.operator, np.eye(len(values))) for values in self.values]
        return kalman_filter(self.matrix, self.error, self.initial_mean, 2 * self.error, stages)[:4]

    @property
    def stages(self):
        return len(self.values)

    @property
    def initial_mean(self):
        return np.zeros(len(self.error))

    def model_error(self, stage):
        return DenseCovariance(self.error if stage else 2 * self.error)

    def propagate(self, stage, members, states):
        return states @ self.matrix.T

    def likelihood(self, stage):
        return LinearLikelihood(MatrixOperator(self.operator), self.values[stage])


def run_filter(method, **options):
    frame = Frame({"time": method.rounds, "state": len(method.model.initial_mean)}, "time")
    method = replace(method, collectors=state_collectors(frame))
    with open_run(RunOptions(**options)) as run:
        run.describe("assimilation", {"seed": method.scheme.seed}, dict)
        run.connect(Cost(seconds=0, shards=1, shard_bytes=0, task_bytes=0, advice=""))
        run.lay_out(frame.layout(xr.Dataset(), method.collectors))
        run.execute(method)
        return run.finish().load()
