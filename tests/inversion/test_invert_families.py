"""Each family against quadrature of a likelihood that is written out here."""

import numpy as np
import pandas as pd
import pytest
from posteriors import assert_matches, gaussian_posterior, quadrature, with_ones
from scipy import special, stats

from lenkf_dist import InputError, invert, predict

NODES, WEIGHTS = special.roots_hermitenorm(24)


def latent(rows, slope=0.8, level=0.3, sd=1.0):
    rng = np.random.default_rng(rows)
    x = rng.standard_normal((rows, 1))
    return x, slope * x[:, 0] + level + sd * rng.standard_normal(rows)


def around(result, width=7, points=41):
    pairs = zip(result["posterior_mean"].values, result["posterior_sd"].values, strict=True)
    return [mean + sd * np.linspace(-width, width, points) for mean, sd in pairs]


@pytest.mark.parametrize(("rows", "level"), [(25, 0.3), (3000, -2.8)])
def test_bernoulli(rows, level):
    x, z = latent(rows, level=level)
    result = invert((x, z > 0), family="bernoulli", shard_size=64)
    exact = quadrature(lambda b: special.log_ndtr(np.sign(z) * (b @ with_ones(x).T)).sum(1), *around(result))
    assert_matches(result, *exact, bias=0.04)
    new = predict(result, np.array([1.0]))
    chance = special.ndtr(result["draws"].sum("parameter")).mean()
    assert new["prediction_mean"].item() == pytest.approx(chance.item())


def test_poisson():
    x, z = latent(20, sd=0.3)
    y = np.random.default_rng(1).poisson(np.exp(z))

    def log_density(b):
        rates = np.exp((b @ with_ones(x).T)[..., None] + 0.3 * NODES)
        return np.log(stats.poisson.pmf(y[:, None], rates) @ WEIGHTS + 1e-300).sum(1)

    result = invert((x, y), family="poisson", latent_sd=0.3, shard_size=64)
    assert_matches(result, *quadrature(log_density, *around(result)), bias=0.04)


def test_multinomial():
    labels = np.repeat(["dry", "rain", "snow"], [6, 4, 3])
    result = invert(pd.DataFrame({"sky": labels}), response="sky", family="multinomial", shard_size=32)

    def log_density(b):
        means = np.column_stack([np.zeros(len(b)), b])
        beats = special.ndtr(means[:, :, None, None] - means[:, None, :, None] + NODES)
        return np.log(beats.prod(axis=2) / special.ndtr(NODES) @ WEIGHTS) @ [6, 4, 3]

    assert result["parameter"].values.tolist() == ["intercept[rain]", "intercept[snow]"]
    assert_matches(result, *quadrature(log_density, *around(result)), bias=0.04)


@pytest.mark.filterwarnings("ignore:the run has not converged")
@pytest.mark.parametrize("settings", [{"stages": 20}, {"scheme": "paper", "stages": 300, "step_size": 0.05}])
def test_multinomial_with_predictors_and_mini_batches(settings):
    rng = np.random.default_rng(0)
    x, truth = rng.standard_normal((1500, 1)), np.array([[1.0, 0.5], [-1, 0]])
    y = (np.pad(with_ones(x) @ truth.T, [(0, 0), (1, 0)]) + rng.standard_normal((1500, 3))).argmax(1)
    result = invert((x, y), family="multinomial", members=4, batch_size=100, **settings)
    np.testing.assert_allclose(result["posterior_mean"], truth.ravel(), atol=0.25)
    assert predict(result, np.array([3.0, -3.0]))["probability"].idxmax("category").values.tolist() == [
        "1",
        "2",
    ]


def tobit(y, mean, sd):
    return np.where(y > 0, stats.norm.logpdf(y, mean, sd), special.log_ndtr(-mean / sd)).sum(1)


def test_censored():
    x, z = latent(25)
    y = np.maximum(1e3 * z, 0)
    result = invert((x, y), family="censored", noise_sd=1e3, shard_size=64)
    assert_matches(
        result, *quadrature(lambda b: tobit(y, b @ with_ones(x).T, 1e3), *around(result)), bias=0.04
    )


@pytest.mark.parametrize("rows", [40, 400])
def test_censored_with_unknown_noise(rows):
    x, z = latent(rows)
    y = np.maximum(z, 0)
    result = invert((x, y), family="censored", shard_size=32)
    logs = np.log(result["noise_sd_draws"].values)
    axes = *around(result, 6, 19), logs.mean() + logs.std() * np.linspace(-6, 6, 19)
    mean, sd = quadrature(lambda b: tobit(y, b[:, :2] @ with_ones(x).T, np.exp(b[:, 2:])), *axes)
    assert_matches(result, mean[:2], sd[:2], bias=0.04)
    assert abs(logs.mean() - mean[2]) < 0.15 * sd[2] and logs.std() == pytest.approx(sd[2], rel=0.1)


@pytest.mark.filterwarnings("ignore:the run has not converged")
def test_printed_imputation_corrects_for_censoring():
    x, z = latent(1000)
    result = invert(
        (x, np.maximum(z, 0)), family="censored", noise_sd=1, scheme="paper", stages=400, members=10
    )
    np.testing.assert_allclose(result["posterior_mean"], gaussian_posterior(with_ones(x), z)[0], atol=0.1)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("poisson", [0, -1, 2, 3], "negative count"),
        ("poisson", [0, 1.5, 2, 3], "1.5, a fractional count"),
        ("bernoulli", [0, 1, 2, 1], "only the categories 0 and 1"),
        ("bernoulli", [0, 0.5, 1, 1], "only the categories 0 and 1"),
        ("bernoulli", [1, 1, 1, 1], "single class"),
        ("bernoulli", [0, 1, 0, 1], "separate the responses"),
        ("multinomial", ["a"] * 4, "single class"),
        ("censored", [0, -1, 2, 3], "below the bound"),
    ],
)
def test_impossible_responses(family, y, message):
    with pytest.raises(InputError, match=message):
        invert(pd.DataFrame({"x": [1.0, 3, 2, 5], "y": y}), response="y", family=family)
