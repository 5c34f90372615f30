"""The estimated latent sd of counts, against quadrature of the joint posterior."""

import numpy as np
import pytest
from posteriors import assert_matches
from scipy import special, stats

from lenkf_dist import ForwardModel, invert, predict

NODES, WEIGHTS, TOTAL = special.roots_hermitenorm(60, mu=True)
LINE = ForwardModel(
    lambda theta, x: theta[:, :1] * x[:, 0] + theta[:, 1:],
    lambda theta, x, v: np.column_stack([v @ x[:, 0], v.sum(axis=1)]),
    initial=[0.1, 0.1],
    vectorized=True,
)


def counts(rows, level, sd):
    """Of two groups, so that the likelihood needs only how often each count occurs."""
    rng, x = np.random.default_rng(rows), np.arange(rows) % 2.0
    return x, rng.poisson(np.exp(level + 0.5 * x + sd * rng.standard_normal(rows)))


def exact(x, y, result, prior_sd):
    """The means and sds of the slope, the intercept and σ, on a grid of each group's level."""
    slope, intercept = result["draws"].values.reshape(-1, 2).T
    sd = result["noise_sd_draws"].values.ravel()
    levels = [one.mean() + one.std() * np.linspace(-7, 7, 36) for one in (intercept, intercept + slope)]
    edges = np.linspace(max(sd.mean() - 6 * sd.std(), 0), sd.mean() + 7 * sd.std(), 31)
    sds, logs = (edges[1:] + edges[:-1]) / 2, []
    for group, level in enumerate(levels):
        values, times = np.unique(y[x == group], return_counts=True)
        rates = np.exp(level[:, None, None] + sds[:, None] * NODES)[..., None, :]
        logs.append(np.log(stats.poisson.pmf(values[:, None], rates) @ WEIGHTS / TOTAL + 1e-300) @ times)
    slopes = (levels[1] - levels[0][:, None])[..., None]
    joint = logs[0][:, None] + logs[1] - (sds / 2) ** 2 / 2 - (slopes / prior_sd) ** 2 / 2
    weights = np.exp(joint - joint.max())
    parts = slopes, levels[0][:, None, None], sds
    means = np.array([(weights * part).sum() for part in parts]) / weights.sum()
    squares = np.array([(weights * part**2).sum() for part in parts]) / weights.sum()
    return means, np.sqrt(squares - means**2)


@pytest.mark.parametrize(
    ("rows", "level", "sd", "settings"),
    [
        (30, 1, 0.7, {}),
        (600, 1, 0, {}),
        (10_000, -3, 1, {}),
        (800, 0, 0.8, {"prior_sd": 0.1}),
        (30, 1, 0.7, {"model": LINE}),
    ],
    ids=["whole table", "plain counts", "rare counts", "tight prior", "checked"],
)
def test_the_joint_posterior(rows, level, sd, settings):
    x, y = counts(rows, level, sd)
    result = invert((x[:, None], y), family="poisson", shard_size=32, **settings)
    mean, spread = exact(x, y, result, settings.get("prior_sd", np.inf))
    assert_matches(result, mean[:2], spread[:2], bias=0.04)
    assert float(result["noise_sd"]) == pytest.approx(mean[2], abs=0.15 * spread[2])
    assert float(result["noise_sd_draws"].std()) == pytest.approx(spread[2], rel=0.1)
    if not settings:
        rates = np.exp(result["draws"].sum("parameter") + result["noise_sd_draws"] ** 2 / 2)
        np.testing.assert_allclose(predict(result, np.ones(1))["prediction_mean"], rates.mean())


@pytest.mark.filterwarnings("ignore:the run has not converged")
def test_the_papers_scheme_finds_it_too():
    x, y = counts(100, 1.5, 0.8)
    settings = {"scheme": "paper", "members": 16, "stages": 900, "step_size": 0.02, "prior_sd": 10}
    result = invert((x[:, None], y), family="poisson", **settings)
    mean, spread = exact(x, y, result, 10)
    assert float(result["noise_sd"]) == pytest.approx(mean[2], abs=0.5 * spread[2])
