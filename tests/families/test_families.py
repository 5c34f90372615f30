"""Every family against brute-force integration of the model that the manual states."""

import numpy as np
import pytest
from scipy import special, stats

from lenkf_dist.core.noise import Noise
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.families import make_family, slope_and_curvature

DRAWS = 20_000
BERNOULLI = make_family("bernoulli")
TOBIT = make_family("censored", lower_bound=-1, upper_bound=2, latent_sd=0.7)
THREE = make_family("multinomial", categories=["a", "b", "c"])


def poisson(sd):
    return make_family("poisson", latent_sd=sd)


def midpoints(low, high, count=200_000):
    return low + (np.arange(count) + 0.5) * (high - low) / count, (high - low) / count


def impute(family, predictor, response):
    predictors = np.broadcast_to(predictor, (DRAWS, 1, *family.latent_shape)).astype(float)
    return family.impute(predictors, np.array([response], float), Noise(1, 2, range(DRAWS)), 3)[:, 0]


# family, predictor, response, and the range that holds the latent's mass
SCALAR_CASES = [
    (BERNOULLI, 0.4, 1, (0, 10)),
    (BERNOULLI, 2.0, 0, (-8, 0)),
    (BERNOULLI, -60.0, 1, (0, 0.5)),
    (BERNOULLI, 3000.0, 0, (-0.01, 0)),
    (TOBIT, 0.3, -1, (-7, -1)),
    (TOBIT, -30.0, 2, (2, 2.5)),
    (poisson(0.3), 1.0, 4, (-3, 4)),
    (poisson(0.01), 1.0, 0, (0.8, 1.2)),
    (poisson(1.5), 0.0, 0, (-14, 5)),
    (poisson(1.0), -20.0, 1e6, (13.8, 13.83)),
    (poisson(0.3), 800.0, 2, (8.9, 9.3)),
    (poisson(0.5), -900.0, 3, (-905, -894)),
]


@pytest.mark.parametrize(("family", "predictor", "response", "span"), SCALAR_CASES)
def test_scalar_latent_matches_quadrature(family, predictor, response, span):
    grid, spacing = midpoints(*span)
    log_joint = stats.norm.logpdf(grid, predictor, family.latent_sd)
    if type(family).__name__ == "Poisson":
        log_joint += response * grid - np.exp(grid) - special.gammaln(response + 1)
    weights = special.softmax(log_joint)
    mean = weights @ grid
    variance = weights @ (grid - mean) ** 2
    row = np.array([predictor]), np.array([float(response)])

    found_mean, found_variance = family.moments(*row)
    assert found_mean[0] == pytest.approx(mean, abs=1e-4 * variance**0.5)
    assert found_variance[0] == pytest.approx(variance, rel=1e-3)
    assert family.log_likelihood(*row)[0] == pytest.approx(
        special.logsumexp(log_joint) + np.log(spacing), abs=1e-4
    )
    ranks = np.interp(impute(family, predictor, response), grid + spacing / 2, weights.cumsum())
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("predictor", [(0.5, -0.7), (-6.0, 9.0)])
@pytest.mark.parametrize("response", [0, 1, 2])
def test_multinomial_latent_matches_quadrature(predictor, response):
    axis, spacing = midpoints(-14, 16, 900)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    best = grid.max(axis=1)
    if response == 0:
        chance = special.ndtr(-best)
    else:
        chance = special.ndtr(best) * (1 + np.sign(grid[:, response - 1] - grid[:, 2 - response])) / 2
    joint = chance * np.exp(-((grid - predictor) ** 2).sum(axis=1) / 2) * spacing**2 / (2 * np.pi)
    mean, covariance = joint @ grid / joint.sum(), np.cov(grid.T, aweights=joint, ddof=0)
    row = np.array([predictor]), np.array([response])

    found_mean, found_covariance = THREE.moments(*row)
    np.testing.assert_allclose(found_mean[0], mean, atol=2e-3)
    np.testing.assert_allclose(found_covariance[0], covariance, atol=2e-3)
    assert THREE.log_likelihood(*row)[0] == pytest.approx(np.log(joint.sum()), abs=0.01)
    draws = impute(THREE, predictor, response)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=4 / DRAWS**0.5)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=4 * (2 / DRAWS) ** 0.5)


def test_multinomial_is_finite_with_many_classes_far_out():
    family = make_family("multinomial", categories=list("abcdefghijklmnopqrst"))
    predictor = np.random.default_rng(0).standard_normal((3, 200, 19)) * np.array([0, 3, 500])[:, None, None]
    response = np.arange(200) % 19 + 1
    latent = family.impute(predictor, response, Noise(0, 0, range(3)), 0)
    assert np.isfinite(latent).all()
    assert (latent.argmax(axis=-1) + 1 == response).all()


@pytest.mark.parametrize("family", [BERNOULLI, TOBIT, poisson(0.4), THREE])
class TestEveryFamily:
    def simulate(self, family, shape, mean=0.3, variance=0.5):
        rng = np.random.default_rng(0)
        predictor = rng.normal(mean, variance**0.5, (*shape, *family.latent_shape))
        latent = predictor + family.latent_sd * rng.standard_normal(predictor.shape)
        return predictor, family.respond(latent, rng.random(shape))

    def test_slope_and_curvature_are_the_derivatives(self, family):
        predictor, response = self.simulate(family, (30,))
        slope, curvature = slope_and_curvature(family, predictor, response)
        nudge = 1e-4 * np.random.default_rng(1).standard_normal(predictor.shape)
        low, mid, high = (family.log_likelihood(predictor + k * nudge, response).sum() for k in (-1, 0, 1))
        bent = np.einsum("rij,rj->ri", curvature, nudge) if family.latent_shape else curvature * nudge
        assert (high - low) / 2 == pytest.approx((slope * nudge).sum(), rel=1e-5)
        assert 2 * mid - high - low == pytest.approx((bent * nudge).sum(), rel=1e-4)

    def test_expected_response_matches_simulation(self, family):
        _, response = self.simulate(family, (DRAWS,))
        outcomes = np.eye(3)[response.astype(int)] if family.latent_shape else response
        expected = family.expected(np.full((1, *family.latent_shape), 0.3), 0.5)[0]
        assert np.all(abs(outcomes.mean(axis=0) - expected) < 4 * outcomes.std(axis=0) / DRAWS**0.5)

    def test_draws_depend_on_the_key_alone(self, family):
        predictor, response = self.simulate(family, (6, 40))
        predictor, response = predictor.astype(np.float32), response[0]
        whole = family.impute(predictor, response, Noise(0, 1, range(6)), 2)
        assert whole.dtype == np.float32
        np.testing.assert_array_equal(
            family.impute(predictor[4:], response, Noise(0, 1, range(4, 6)), 2), whole[4:]
        )
        assert (family.impute(predictor, response, Noise(0, 1, range(6)), 3) != whole).any()

    def test_start_and_variance_of_a_scalar_response(self, family):
        if family.latent_shape:
            pytest.skip("a field of categories is a chain of yes-or-no fields")
        _, response = self.simulate(family, (200,))
        value = family.start(response)
        assert family.log_likelihood(value, response).sum() > family.log_likelihood(0 * value, response).sum()
        rng, count = np.random.default_rng(0), 200_000
        drawn = family.respond(
            0.3 + np.hypot(0.5, family.latent_sd) * rng.standard_normal(count), rng.random(count)
        )
        assert family.variance(np.array([0.3]), np.array([0.25])) == pytest.approx(drawn.var(), rel=0.05)

    def test_a_diverged_predictor_does_not_hang(self, family):
        predictor = np.full((2, 1, *family.latent_shape), np.nan)
        response = np.array([2.0 if family is TOBIT else 1.0])
        assert np.isnan(family.impute(predictor, response, Noise(0, 0, range(2)), 0)).all()


def test_uncensored_values_are_their_own_latent_and_float32_bounds_count():
    family = make_family("censored", lower_bound=0.1)
    response = np.array([0.1, 0.5], np.float32)
    latent = family.impute(np.zeros((4, 2)), response, Noise(0, 0, range(4)), 0)
    assert (latent[:, 0] < 0.1).all()
    assert (latent[:, 1] == 0.5).all()


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        (poisson(1), [1, np.nan, -2], "-2, a negative count"),
        (poisson(1), [1, 2.5], "2.5, a fractional count"),
        (poisson(1), [np.inf], "infinite count"),
        (BERNOULLI, [0, 2], "2, but .* 0 and 1"),
        (THREE, [0, 3], "3, an unknown category"),
        (THREE, [0.5], "unknown category"),
        (TOBIT, [-1.5], "below the bound -1"),
        (TOBIT, [2.5], "`upper_bound`"),
    ],
)
def test_impossible_values_are_named(family, values, message):
    family.check(np.array([0, 1, np.nan]), "y.csv")
    with pytest.raises(InputError, match=f"y.csv has the value .*{message}"):
        family.check(np.array(values, float), "y.csv")


@pytest.mark.parametrize(("family", "value"), [(BERNOULLI, 1), (THREE, 2), (poisson(1), 0), (TOBIT, -1)])
def test_a_single_class_is_refused(family, value):
    family.check_range(0, 1, "y.csv")
    with pytest.raises(InputError, match="single class"):
        family.check_range(value, value, "y.csv")


def test_settings():
    assert make_family("gaussian") is None
    assert make_family("censored").lower_bound == 0
    assert make_family("censored", upper_bound=5).lower_bound == -np.inf
    for name, settings, message in [
        ("gamma", {}, "`family` must be one of"),
        ("bernoulli", {"latent_sd": 2}, "`latent_sd` applies to"),
        ("poisson", {"lower_bound": 2}, "`lower_bound` applies to"),
        ("censored", {"lower_bound": 2, "upper_bound": 1}, "below 1"),
    ]:
        with pytest.raises(InputError, match=message):
            make_family(name, **settings)
