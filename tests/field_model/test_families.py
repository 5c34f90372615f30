"""Fields of counts, events, categories and censored values."""

import numpy as np
import pytest
from scipy.special import ndtr
from simulated_fields import anomalies, observe

from lenkf_dist import InputError, assimilate


@pytest.fixture(scope="module")
def latent():
    return anomalies(stages=60, lat=np.arange(-9.0, 10, 3), lon=np.arange(0.0, 36, 3))


def check_against(result, expected, observed, least_gain):
    inside = (result.analysis_lower < expected) & (expected < result.analysis_upper)
    assert 0.92 < inside.mean() < 0.975
    gaps = observed.isnull()
    error, spread = (
        (values - expected).where(gaps).std() for values in (result.analysis_mean, expected.mean())
    )
    assert error < (1 - least_gain) * spread


def test_counts(latent):
    rng, predictor = np.random.default_rng(0), 1 + 0.8 * latent
    counts = rng.poisson(np.exp(predictor + 0.3 * rng.standard_normal(latent.shape)))
    observed = observe(latent.copy(data=counts), noise_sd=0)
    check_against(assimilate(observed, family="poisson"), np.exp(predictor + 0.3**2 / 2), observed, 0.35)


def test_rainfall(latent):
    predictor, sd = 4 * latent - 1, 1.5
    observed = observe(predictor.rename("x"), noise_sd=sd).clip(min=0)
    result = assimilate(observed, family="censored")
    density = np.exp(-((predictor / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
    check_against(result, predictor * ndtr(predictor / sd) + sd * density, observed, 0.4)
    assert result.analysis_lower.min() >= 0


def test_events(latent):
    predictor = 1.5 * latent - 0.5
    observed = np.heaviside(observe(predictor.rename("x"), noise_sd=1), 0)
    check_against(assimilate(observed, family="bernoulli"), ndtr(predictor), observed, 0.25)


def test_categories_get_probabilities_that_beat_their_frequencies(latent):
    noisy = observe(latent, noise_sd=0.3, missing=0)
    observed = noisy.copy(data=10.0 * np.digitize(noisy, [-0.5, 0.5]))
    result = assimilate(observed, family="multinomial", holdout=0.2)
    assert result.category.values.tolist() == [0, 10, 20]
    assert np.allclose(result.analysis_mean.sum("category"), 1)
    chance, happened = result.analysis_mean.values, result.held_out.values
    likely = np.isfinite(happened) & (chance > 0.6)
    assert happened[likely].mean() == pytest.approx(chance[likely].mean(), abs=0.06)
    rmse = result.overall_holdout_rmse
    assert rmse.sel(estimate="analysis") < 0.87 * rmse.sel(estimate="climatology")


@pytest.mark.parametrize(
    ("family", "last", "cause"),
    [
        ("poisson", -1, "negative"),
        ("poisson", 0.5, "fractional"),
        ("bernoulli", 2, "0 and 1"),
        ("censored", -1, "below the bound"),
        ("multinomial", 7, "unknown category"),
    ],
)
def test_impossible_values_are_refused(latent, family, last, cause):
    observed = (latent > 0).astype(float)
    observed[-1, 0, 0] = last
    with pytest.raises(InputError, match=f"2004-12.*{cause}"):
        assimilate(observed, family=family, train_until="2003")


@pytest.mark.parametrize("family", ["bernoulli", "multinomial", "poisson", "censored"])
def test_a_single_class_is_refused(latent, family):
    with pytest.raises(InputError, match="single class"):
        assimilate(0 * latent, family=family)
