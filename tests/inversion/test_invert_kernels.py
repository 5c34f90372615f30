"""A stage of each algorithm, against the paper's equations with the same noise."""

from types import SimpleNamespace

import numpy as np
import pytest
from posteriors import decay, decay_model, decay_table, decay_vjp, linear_table

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.step import Prior, Schedule, Step, Update
from lenkf_dist.methods.sampler.kernels import BatchKernel, ScaledPrior, SplitKernel
from lenkf_dist.methods.sampler.markov import BatchStage
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.targets import Plain
from lenkf_dist.models.forward import UserRegression
from lenkf_dist.models.priors import NormalPrior, SpikeSlab
from lenkf_dist.models.regression import LinearModel

NOISE, SD, FRACTION = Noise(3, 7, range(2, 6)), 0.5, 0.25


def advanced(kind, model, x, y, states, *details):
    """Under the prior N(0, I), with a batch that is a quarter of its table."""
    prior = NormalPrior(np.ones(states.shape[1]))
    problem = Problem(SimpleNamespace(rows=4 * len(y)), model, prior, None, None, SD, None)
    kernel, stage = (
        kind(Plain(problem, states.dtype), *details),
        BatchStage(0, problem.rows(x, y, None), NOISE),
    )
    return kernel.advance({"states": states, "sd": np.full(4, SD)}, stage)["states"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [3, 1500])
def test_the_fused_forecast_equals_the_plain_one(dtype, size):
    problem = SimpleNamespace(prior=SpikeSlab.build(np.full(size, 0.3), np.ones(size), 0.1))
    prior = ScaledPrior(Plain(problem, np.dtype(dtype)), np.array([0.5, 1, 2, 3]))
    given = Update(Step(0.1, FRACTION), iteration=2), NOISE.normal(Stream.START, 0, size, dtype), NOISE
    fused, tolerance = prior.forecast(*given), 100 * np.finfo(dtype).eps
    assert fused.dtype == dtype
    plain = Prior.move(prior, *given[:2], prior.drift(*given), NOISE)
    np.testing.assert_allclose(fused, plain, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("rows", [2, 10])
def test_algorithm_2_is_as_printed(rows):
    (h, y), x, size = linear_table(rows), NOISE.normal(Stream.START, 0, 3, float), 0.1
    ours = advanced(BatchKernel, LinearModel("abc", None, x.dtype), h, y, x, Schedule(size))
    w = (FRACTION * size) ** 0.5 * NOISE.normal(Stream.FORECAST, 0, 3, float)
    v = (FRACTION * 2) ** 0.5 * SD * NOISE.normal(Stream.ANALYSIS, 0, rows, float)
    gain = size * h.T @ np.linalg.inv(size * h @ h.T + 2 * SD**2 * np.eye(rows))
    forecast = x - size * FRACTION / 2 * x + w
    np.testing.assert_allclose(ours, forecast + (y - forecast @ h.T - v) @ gain.T)


def test_algorithm_3_is_as_printed():
    (x, y), z, split = decay_table(5), 1 + NOISE.uniform(Stream.START, 0, 2), 0.7
    ours = advanced(SplitKernel, UserRegression.build(decay_model()), x, y, z, Schedule(0.1, 1), split, 3)
    latent = y / SD  # γ, in noise sds
    for k, size in enumerate([0.1, 0.1 / 2, 0.1 / 3]):
        pull, spread = (latent - decay(z, x) / SD) / split, (FRACTION * size) ** 0.5
        gradient = decay_vjp(z, x, pull / SD) / FRACTION - z
        z = z + size * FRACTION / 2 * gradient + spread * NOISE.normal(Stream.FORECAST, k, 2)
        latent = latent - size * FRACTION / 2 * pull + spread * NOISE.normal(Stream.LATENT, k, 5)
        v = (FRACTION * 2 * (1 - split)) ** 0.5 * NOISE.normal(Stream.ANALYSIS, k, 5)
        latent += size / (size + 2 * (1 - split)) * (y / SD - latent - v)
    np.testing.assert_allclose(ours, z, rtol=1e-6)
