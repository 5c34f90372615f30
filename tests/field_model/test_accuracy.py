"""The field model against exact answers and known truths."""

import warnings

import numpy as np
import pytest
import xarray as xr
from simulated_fields import anomalies, correlation, kalman, known, observe, rms

from lenkf_dist import LenkfWarning, assimilate
from lenkf_dist.core.step import Step

KNOWN = known(0.7)


@pytest.fixture(scope="module")
def case():
    truth = anomalies(stages=120)
    observed = observe(truth)
    size = truth[0].size
    exact = kalman(
        observed.values.reshape(-1, size), correlation(truth), 0.7 * np.eye(size), np.full(size, 0.04)
    )
    return truth, observed, *(truth.copy(data=part.reshape(truth.shape)) for part in exact)


@pytest.fixture(scope="module")
def untuned(case):
    return assimilate(case[1])


def test_given_the_true_model_it_matches_the_kalman_filter(case):
    truth, observed, mean, variance = case
    result, gaps = assimilate(observed, **KNOWN), observed.isnull()
    # Only the cells' means are still estimated.
    assert rms((result.analysis_mean - truth).where(gaps)) < 1.04 * rms((mean - truth).where(gaps))
    for cells in (gaps, ~gaps):
        assert float((result.analysis_sd**2 / variance).where(cells).mean()) == pytest.approx(1, abs=0.06)
    assert np.allclose(result.obs_error_sd, 0.2)


def test_untuned_it_is_near_the_best_possible_and_its_intervals_hold(case, untuned):
    truth, observed, mean, _ = case
    gaps = observed.isnull()
    assert rms((untuned.analysis_mean - truth).where(gaps)) < 1.08 * rms((mean - truth).where(gaps))
    inside = (untuned.analysis_lower < truth) & (truth < untuned.analysis_upper)
    assert 0.92 < inside.where(gaps).mean() < 0.975
    assert 0.92 < (abs(untuned.forecast_mean - truth) < 1.96 * untuned.forecast_sd).mean() < 0.975
    assert float(untuned.obs_error_sd.mean()) == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e3, 1e8)])
def test_units_do_not_matter(case, untuned, scale, offset):
    result = assimilate(case[1] * scale + offset)
    assert rms((result.analysis_mean - offset) / scale - untuned.analysis_mean) < 0.005
    assert rms(result.analysis_sd / scale / untuned.analysis_sd - 1) < 0.02


@pytest.mark.parametrize(("freq", "period"), [("MS", 12), ("3h", 8)])
def test_the_cycle_is_forecast_out_of_sample(freq, period):
    truth = anomalies(stages=72, lon=np.arange(0.0, 18, 3), persistence=0, freq=freq)
    cycle = xr.DataArray(8 * np.cos(2 * np.pi * np.arange(72) / period), dims="time") * (1 + truth.lat / 20)
    result = assimilate(observe(truth + cycle).rename("x"), train_until=str(truth.time.values[47])[:16])
    assert rms((result.forecast_mean - cycle)[48:]) < 0.55


def test_later_values_do_not_reach_a_model_trained_before_them():
    observed = observe(anomalies(stages=30, lon=np.arange(0.0, 15, 3)))
    altered = observed.where(observed.time.dt.year < 2002, 5 * observed)
    first, second = (assimilate(field, train_until="2001") for field in (observed, altered))
    xr.testing.assert_equal(first.forecast_mean[:25], second.forecast_mean[:25])
    xr.testing.assert_equal(first.analysis_sd[:24], second.analysis_sd[:24])
    assert first.scored_from.startswith("2002-01")


def test_a_forecast_spans_skipped_and_empty_steps_alike():
    observed = observe(anomalies(stages=30, lon=np.arange(0.0, 15, 3)))
    settings = KNOWN | {"train_until": "2001", "members": 512}
    emptied = assimilate(observed.where(~observed.time.isin(observed.time[26:28])), **settings)
    skipped = assimilate(observed.drop_isel(time=[26, 27]), **settings)
    xr.testing.assert_equal(emptied.analysis_mean[26], emptied.forecast_mean[26].rename("analysis_mean"))
    assert np.allclose(emptied.forecast_mean[28], skipped.forecast_mean[26], atol=1e-3)
    assert rms(skipped.forecast_sd[26]) == pytest.approx(np.sqrt(1 - 0.7**6), rel=0.05)


def test_holdout_scores_are_of_hidden_values_and_beat_the_baselines():
    observed = observe(anomalies(stages=120), missing=0)  # with fewer, a coverage errs by 0.015
    result = assimilate(observed, holdout=0.25)
    xr.testing.assert_allclose(result.observed.fillna(result.held_out).rename("x"), observed)
    assert float(result.held_out.notnull().mean()) == pytest.approx(0.25, abs=0.04)
    rmse = result.overall_holdout_rmse
    assert rmse.sel(estimate="analysis") == pytest.approx(rms((result.analysis_mean - result.held_out)[1:]))
    assert rmse.sel(estimate="analysis") < rmse.sel(estimate="forecast") < rmse.sel(estimate="persistence")
    assert rmse.sel(estimate="forecast") < rmse.sel(estimate="climatology")
    assert (abs(result.overall_holdout_coverage - 0.95) < 0.03).all()


@pytest.mark.parametrize(
    "settings",
    [{"predictive": "mixture", "iterations": 4}, {"iterations": 6, "step_size": 1.0, "batch_size": 20}],
)
def test_iterating_fills_gaps_as_well_as_the_single_step(case, settings):
    truth, observed = (part[:12] for part in case[:2])
    errors = [
        rms((assimilate(observed, **KNOWN, **chosen).analysis_mean - truth).where(observed.isnull()))
        for chosen in (settings | {"burn_in": settings["iterations"] - 2, "members": 32}, {})
    ]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("step_size", [0.2, 1, 3.4])
def test_any_step_keeps_the_stationary_spread_without_observations(case, step_size):
    observed = case[1][:30, :4, :4].where(case[1].time.dt.year[:30] == 2000)
    result = assimilate(observed, **KNOWN, step_size=step_size, iterations=1, members=256, shard_size=256)
    assert rms(result.forecast_sd[20:]) == pytest.approx(1, abs=0.06)


def errors_of_the_printed_first_stage(observed, members=1000, iterations=6, size=0.3, length=300.0):
    """In standard errors. Under the first stage's Gaussian prior, each iteration is linear in the state."""
    settings = {
        "scheme": "paper",
        "step_size": size,
        "step_decay": 0,
        "members": members,
        "shard_size": members,
    }
    settings |= KNOWN | {"correlation_length": length, "obs_error_sd": 0.5, "iterations": iterations}
    with warnings.catch_warnings(action="ignore", category=LenkfWarning):
        first = assimilate(observed, **settings, burn_in=iterations - 1).isel(time=0)
    values = (first.observed - first.forecast_mean).values.ravel()
    prior, seen = correlation(observed, length), np.isfinite(values)
    size /= sum(first.fitted_variances)  # the step is in the units of the standardised anomalies
    gain = seen * size / (size + 2 * 0.25)
    contraction = (1 - gain)[:, None] * (np.eye(len(prior)) - size / 2 * np.linalg.inv(prior))
    mean, covariance = np.zeros(len(prior)), prior
    for _ in range(iterations):
        mean = contraction @ mean + gain * np.nan_to_num(values)
        covariance = contraction @ covariance @ contraction.T + np.diag(
            size * (1 - gain) ** 2 + 0.5 * gain**2
        )
    variance = covariance.diagonal()[seen]
    means = ((first.analysis_mean - first.forecast_mean).values.ravel() - mean)[seen] / np.sqrt(variance)
    variances = first.analysis_sd.values.ravel()[seen] ** 2 / variance - 1
    return np.abs(means).max() * np.sqrt(members), np.abs(variances).max() * np.sqrt(members / 2)


def test_the_paper_scheme_has_the_law_of_the_printed_recursion(case, monkeypatch):
    observed = case[0][:6, :4, :5].copy()
    observed[0, 1, 1:3] = np.nan
    assert max(errors_of_the_printed_first_stage(observed)) < 4
    monkeypatch.setattr(Step, "analysis_sd", 1.0)
    assert errors_of_the_printed_first_stage(observed)[1] > 4


def test_the_tolerance_catches_a_wrong_noise_scale(case, monkeypatch):
    _, observed, _, variance = (part[:30] for part in case)
    monkeypatch.setattr(Step, "analysis_sd", 1.1)
    result = assimilate(observed, **KNOWN)
    assert float((result.analysis_sd**2 / variance).where(observed.notnull()).mean()) > 1.06


def test_the_paper_scheme_improves_on_its_forecast_as_it_iterates(case):
    truth, observed = (part[:8] for part in case[:2])
    settings = KNOWN | {"scheme": "paper", "step_decay": 0, "batch_size": 60, "members": 16}
    few, many = (assimilate(observed, **settings, iterations=k, burn_in=k - 2) for k in (20, 200))
    assert rms(many.analysis_mean - truth) < rms(few.analysis_mean - truth) < rms(few.forecast_mean - truth)
