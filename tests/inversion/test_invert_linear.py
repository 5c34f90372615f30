import itertools

import numpy as np
import pandas as pd
import pytest
from posteriors import assert_matches, gaussian_posterior, linear_table, quadrature, with_ones
from scipy import stats

from lenkf_dist import LenkfWarning, ingest, invert
from lenkf_dist.methods.sampler import metrics, plan


@pytest.mark.parametrize("seed", range(6))
def test_sorted_scaled_and_nearly_collinear_tables_need_no_settings(seed):
    rng = np.random.default_rng(seed)
    x, y = linear_table(int(rng.integers(12, 3000)), int(rng.integers(2, 9)), seed=seed)
    x[:, 1] = x[:, 0] + 1e-5 * x[:, 1]
    unit, order = 10.0 ** rng.integers(-9, 9), np.argsort(y)
    x = (x + rng.choice([0, 1e4], x.shape[1])) * 10.0 ** rng.integers(-9, 9, x.shape[1])
    result = invert((x[order], unit * (y[order] + 1e6)), noise_sd=0.5 * unit, seed=seed)
    mean, sd = gaussian_posterior(with_ones(x) / 0.5, y / 0.5)
    mean[-1] += 1e6
    assert_matches(result, unit * mean, unit * sd)


@pytest.mark.parametrize("shape", [(400, 3), (20, 60), (1, 2)])
def test_prior_sd_is_in_the_tables_units_and_spares_the_intercept(shape):
    x, y = linear_table(*shape)
    result = invert((x + 5, y + 100), noise_sd=0.5, prior_sd=0.05)
    prior = np.eye(shape[1], shape[1] + 1) / 0.05
    mean, sd = gaussian_posterior(with_ones(x + 5) / 0.5, (y + 100) / 0.5, prior)
    assert_matches(result, mean, sd)
    np.testing.assert_allclose((result["posterior_upper"] - mean) / sd, 1.96, atol=0.16)
    np.testing.assert_allclose((result["posterior_lower"] - mean) / sd, -1.96, atol=0.16)


@pytest.mark.parametrize("settings", [{}, {"batch_size": 100}])
def test_noise_for_each_row(settings):
    x, y = linear_table(noise=0)
    sd = np.geomspace(0.3, 3, len(y))
    y += sd * np.random.default_rng(1).standard_normal(len(y))
    table = pd.DataFrame(x, columns=list("abc")).assign(y=y, error=sd)
    result = invert(table, response="y", noise_column="error", **settings)
    assert_matches(
        result, *gaussian_posterior(with_ones(x) / sd[:, None], y / sd), bias=0.04 * bool(settings)
    )


def test_an_ingested_noise_column_is_taken_as_given(tmp_path):
    x, y = linear_table()
    table = pd.DataFrame(x, columns=list("abc")).assign(y=y, error=5.0)
    ingest(table, tmp_path / "table.zarr", response="y", noise_column="error")
    assert_matches(invert(tmp_path / "table.zarr"), *gaussian_posterior(with_ones(x) / 5, y / 5))


@pytest.mark.parametrize("settings", [{}, {"batch_size": 99}])
def test_noise_correlated_within_blocks(settings):
    x, y = linear_table()
    block = np.outer(*[[1, 2, 0.5, 1]] * 2) * 0.8 ** np.abs(np.subtract.outer(*[np.arange(4)] * 2))
    whitener = np.kron(np.eye(100), np.linalg.inv(np.linalg.cholesky(block)))
    result = invert((x, y), noise_covariance=block, **settings)
    assert_matches(
        result, *gaussian_posterior(whitener @ with_ones(x), whitener @ y), bias=0.04 * bool(settings)
    )


@pytest.mark.parametrize(("rows", "settings"), [(3000, {}), (15, {"noise_sd": 0.5})])
def test_diagonal_metric_for_many_parameters(monkeypatch, rows, settings):
    monkeypatch.setattr(plan, "_MOST_DENSE", 10)
    x, y = linear_table(rows, 20)
    result = invert((x.astype(np.float32), y), prior_sd=1, **settings)
    exact = gaussian_posterior(with_ones(x) / 0.5, y / 0.5, np.eye(20, 21))
    assert result.attrs["route"] == "batched"
    assert_matches(result, *exact, bias=0.04)


@pytest.mark.filterwarnings("ignore:the run has not converged")
def test_a_prior_far_wider_than_the_noise_does_not_diverge(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_DENSE", 10)
    x = np.random.default_rng(0).standard_normal((60, 2000))
    result = invert((x, x[:, 0]), prior_sd=1, intercept=False, members=8, stages=40)
    # So few rows leave nearly all of the prior.
    assert np.sqrt(np.square(result["posterior_sd"]).mean()) == pytest.approx((1940 / 2000) ** 0.5, rel=0.05)


def test_mini_batches_with_mild_correlations_need_no_matrix(monkeypatch):
    monkeypatch.setattr(metrics, "_MOST_CHEAP_DENSE", 0)
    x, y = linear_table(2000, 8)
    result = invert((x, y), noise_sd=0.5, batch_size=100)
    assert_matches(result, *gaussian_posterior(with_ones(x) / 0.5, y / 0.5), bias=0.04)


@pytest.mark.filterwarnings("ignore:the run has not converged")
def test_printed_scheme_finds_the_mean_but_is_too_wide():
    x, y = linear_table(5000, 20, noise=1)
    result = invert((x, y), noise_sd=1, scheme="paper", stages=2000, members=20, step_size=0.5, step_decay=0)
    mean, sd = gaussian_posterior(with_ones(x), y)
    assert np.abs((result["posterior_mean"] - mean) / sd).max() < 1.5
    assert (result["posterior_sd"] / sd).min() > 3


def test_printed_scheme_with_a_full_batch_and_small_steps_is_right():
    x, y = linear_table(50, 1)
    result = invert(
        (x, y), noise_sd=0.5, scheme="paper", stages=3000, burn_in=300, step_size=3e-4, step_decay=0
    )
    assert_matches(result, *gaussian_posterior(with_ones(x) / 0.5, y / 0.5), bias=0.03)


@pytest.mark.parametrize("method", ["sgld", "psgld", "sgnht"])
def test_rival_methods(method):
    x, y = linear_table()
    result = invert((x, y), noise_sd=0.5, method=method, shard_size=64)
    assert_matches(result, *gaussian_posterior(with_ones(x) / 0.5, y / 0.5), bias=0.04)


def test_unknown_noise_gives_students_posterior():
    x, y = linear_table(14, 3)
    mean, sd = gaussian_posterior(with_ones(x), y)
    squares, degrees = np.sum((y - with_ones(x) @ mean) ** 2), 14 - 4
    result = invert((x, y))
    assert_matches(result, mean, sd * np.sqrt(squares / (degrees - 2)), bias=0.01)
    ends = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], degrees))
    np.testing.assert_allclose([result["noise_sd_lower"], result["noise_sd_upper"]], ends, rtol=0.05)


@pytest.mark.parametrize("estimator", ["em", "stochastic"])
@pytest.mark.parametrize("start", [0.05, 5])
def test_estimators_reach_the_maximum_of_the_evidence(estimator, start):
    x, y = linear_table(60, 10)
    squares = np.sum((y - with_ones(x) @ gaussian_posterior(with_ones(x), y)[0]) ** 2)
    result = invert((x, y), noise_sd=start, estimator=estimator)
    assert result["noise_sd_trace"][0] == pytest.approx(start)
    assert result["noise_sd"] == pytest.approx(np.sqrt(squares / (60 - 11)), rel=0.01)


def test_unknown_noise_with_more_columns_than_rows():
    x, y = linear_table(20, 30, noise=3)
    prior = x @ x.T * 0.2**2 + 1e4

    def log_density(points):
        return np.array(
            [stats.multivariate_normal.logpdf(y, cov=prior + sd**2 * np.eye(20)) for (sd,) in points]
        )

    mean, sd = quadrature(log_density, np.linspace(0.05, 12, 200))
    draws = invert((x, y), prior_sd=0.2)["noise_sd_draws"]
    assert abs(draws.mean() - mean[0]) < 0.1 * sd[0]
    assert draws.std() == pytest.approx(sd[0], rel=0.07)


def test_spike_and_slab_against_all_submodels():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 4))
    y = x @ [1.5, 0.45, 0, 0.3] + rng.standard_normal(80)
    models, logs, moments = np.array(list(itertools.product([0, 1], repeat=4))), [], []
    for included in models:
        sds = np.where(included, 1, 0.1)
        evidence = stats.multivariate_normal.logpdf(y, cov=np.eye(80) + x * sds**2 @ x.T)
        logs.append(evidence + np.log(np.where(included, 0.25, 0.75)).sum())
        mean, sd = gaussian_posterior(x, y, np.diag(1 / sds))
        moments.append([mean, sd**2 + mean**2])
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    mean, second = np.tensordot(weights, moments, 1)
    result = invert((x, y), noise_sd=1, prior="spike-slab", prior_sd=1, intercept=False)
    assert_matches(result, mean, np.sqrt(second - mean**2), bias=0.04)
    np.testing.assert_allclose(result["inclusion_probability"], weights @ models, atol=0.04)


def test_spike_and_slab_selects_in_any_units():
    x, _ = linear_table(500, 30)
    y = x[:, :3] @ [1, -1, 2] + np.random.default_rng(1).standard_normal(500)
    inclusion = invert((x * np.geomspace(1e-6, 1e6, 30), 1e4 * y), prior="spike-slab")[
        "inclusion_probability"
    ]
    assert inclusion[:3].min() > 0.99 and inclusion[3:-1].max() < 0.05 and inclusion[-1] == 1


@pytest.mark.filterwarnings("ignore:the run has not converged")
def test_spike_and_slab_selects_from_a_wide_table_of_unknown_noise():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 100))
    result = invert((x, x[:, :3] @ [3, -2, 2] + rng.standard_normal(60)), prior="spike-slab", stages=200)
    assert np.flatnonzero(result["inclusion_probability"] > 0.5).tolist() == [0, 1, 2, 100]


def test_own_correlated_prior():
    x, y = linear_table(30, 6)
    root = 20 * np.diff(np.eye(6), axis=0)
    result = invert((x, y), noise_sd=0.5, prior=lambda beta: -root.T @ (root @ beta))
    assert_matches(result, *gaussian_posterior(with_ones(x) / 0.5, y / 0.5, np.pad(root, [(0, 0), (0, 1)])))


def test_own_prior_with_a_kink():
    x, y = linear_table(20, 2, noise=2)
    result = invert(
        (x, y - 2), noise_sd=2, intercept=False, prior=lambda beta: -4 * np.sign(beta), members=32
    )
    grid = np.linspace(-3, 3, 301)
    exact = quadrature(lambda b: -((y - 2 - b @ x.T) ** 2).sum(1) / 8 - 4 * np.abs(b).sum(1), grid, grid)
    assert_matches(result, *exact, bias=0.04)


def test_collinear_columns_are_named_and_the_others_are_right():
    x, y = linear_table(30)
    with pytest.warns(LenkfWarning, match="'x1', 'x4' are collinear"):
        result = invert((np.column_stack([x, 3 * x[:, 0]]), y))
    alone = invert((x, y))
    kept = {"parameter": ["x2", "x3", "intercept"]}
    np.testing.assert_allclose(result["posterior_sd"].sel(kept), alone["posterior_sd"].sel(kept), rtol=0.05)
    np.testing.assert_allclose(
        result["posterior_mean"].sel(kept), alone["posterior_mean"].sel(kept), atol=0.01
    )
    assert result["noise_sd"] == pytest.approx(alone["noise_sd"].item(), rel=0.01)


def test_constant_column_keeps_its_prior():
    x, y = linear_table()
    x[:, 1] = 0.1
    exact = gaussian_posterior(with_ones(x) / 0.5, y / 0.5, np.eye(3, 4) / 2)
    assert_matches(invert((x, y), noise_sd=0.5, prior_sd=2), *exact)


def test_almost_exact_fit():
    x, y = linear_table(noise=1e-8)
    assert invert((x, y))["noise_sd"] == pytest.approx(1e-8, rel=0.15)
