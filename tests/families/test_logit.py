"""Logistic regression against quadrature of its likelihood."""

import numpy as np
import pandas as pd
import pytest
from posteriors import assert_matches, quadrature, with_ones
from scipy import special, stats

from lenkf_dist import InputError, invert, predict
from lenkf_dist.likelihoods.families import make_family, slope_and_curvature

LOGIT = {"family": "bernoulli", "link": "logit"}


@pytest.mark.parametrize(("rows", "level"), [(25, 0.3), (2000, -4.5)])
def test_posterior_and_predictions(rows, level):
    rng = np.random.default_rng(rows)
    x = rng.standard_normal((rows, 1))
    y = x[:, 0] + level + rng.logistic(size=rows) > 0
    result = invert((x, y), shard_size=64, **LOGIT)
    pairs = zip(result["posterior_mean"].values, result["posterior_sd"].values, strict=True)
    axes = [mean + sd * np.linspace(-7, 7, 41) for mean, sd in pairs]
    exact = quadrature(lambda b: -np.logaddexp(0, (1 - 2 * y) * (b @ with_ones(x).T)).sum(1), *axes)
    assert_matches(result, *exact, bias=0.04)
    new, chance = predict(result, np.full(20, 3.0)), special.expit(result["draws"].values @ [3, 1]).mean()
    np.testing.assert_allclose(new["prediction_mean"], chance)
    drawn, count = np.square(new["prediction_sd"]).mean(), 20 * result["draws"][..., 0].size
    assert drawn == pytest.approx(chance * (1 - chance), abs=4 * (chance * (1 - chance) / count) ** 0.5)


def test_derivatives_and_the_mean_under_a_gaussian_predictor():
    family, predictor = make_family("bernoulli", link="logit"), np.array([-800, -2, 0.5, 800])
    slope, curvature = slope_and_curvature(family, predictor, np.ones(4))
    np.testing.assert_allclose(
        [slope, curvature], [stats.logistic.sf(predictor), stats.logistic.pdf(predictor)]
    )
    assert family.expected(np.ones(1), 2.0) == pytest.approx(
        stats.norm(1, 2**0.5).expect(special.expit), 1e-4
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "separate the responses.*`prior_sd`"),
        ({"scheme": "paper"}, "imputes a Gaussian latent"),
        ({"family": "poisson"}, '`link` applies only to `family="bernoulli"`'),
    ],
)
def test_refusals(settings, message):
    table = pd.DataFrame({"site": list("aaaabbbbcccc"), "y": [0, 1, 1, 0, 1, 0, 1, 1, 0, 0, 0, 0]})
    with pytest.raises(InputError, match=message):
        invert(table, response="y", **LOGIT | settings)
