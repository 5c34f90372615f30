"""The backward pass against the exact smoother, and how it is resumed."""

import shutil

import numpy as np
import pytest
import xarray as xr
from simulated_fields import anomalies, correlation, exact_smoother, known, observe, rms

from lenkf_dist import InputError, LenkfWarning, assimilate

KNOWN = known(0.8)


@pytest.fixture(scope="module")
def case():
    return beside_the_exact(slice(20, 23), draws=64)


@pytest.fixture(scope="module")
def often_empty():
    """For variances and covariances. One run of empty steps holds too few independent errors to tell them."""
    return beside_the_exact(np.arange(60) % 7 >= 4, members=256, draws=256)


def beside_the_exact(empty, **settings):
    truth = anomalies(stages=60, lon=np.arange(0.0, 24, 3), persistence=0.8)
    observed = observe(truth)
    observed[empty] = np.nan
    result, size = assimilate(observed, **KNOWN, **settings), truth[0].size
    # The first forecast is each cell's fitted mean, which the exact smoother is given too.
    centre = result.forecast_mean[0].values
    parts = exact_smoother(
        (observed.values - centre).reshape(-1, size),
        correlation(truth),
        0.8 * np.eye(size),
        np.full(size, 0.04),
    )
    mean, variance, lagged = parts
    parts = mean, variance, np.einsum("tii->ti", lagged)
    mean, variance, lagged = (truth.copy(data=part.reshape(truth.shape)) for part in parts)
    return observed, result, mean + centre, variance, lagged


def test_it_matches_the_exact_smoother(case):
    observed, result, mean, variance, _ = case
    gaps = observed.isnull()
    assert rms(((result.smoothed_mean - mean) / np.sqrt(variance)).where(gaps)) < 0.2
    assert rms(((result.analysis_mean - mean) / np.sqrt(variance)).where(gaps)) > 0.5


def test_its_variance_is_the_exact_smoothers(often_empty):
    observed, result, _, variance, _ = often_empty
    gaps = observed.isnull()
    for cells in (gaps & ~gaps.all(["lat", "lon"]), ~gaps, gaps.all(["lat", "lon"])):
        assert float((result.smoothed_sd**2 / variance).where(cells).mean()) == pytest.approx(1, abs=0.07)


def test_its_draws_have_the_exact_covariance_in_time(often_empty):
    observed, result, _, _, lagged = often_empty
    centred = result.smoothed_draws - result.smoothed_mean
    found, gaps = (centred * centred.shift(time=-1)).mean("member"), observed.isnull()
    for cells in (gaps & gaps.shift(time=-1, fill_value=False), gaps):
        assert float(found.where(cells).mean() / lagged.where(cells).mean()) == pytest.approx(1, abs=0.12)


def test_later_data_never_widen_and_the_last_step_has_none(case):
    result = case[1]
    assert (result.smoothed_sd <= result.analysis_sd * (1 + 1e-6)).all()
    assert np.allclose(result.smoothed_sd[-1], result.analysis_sd[-1])
    assert rms((result.smoothed_mean - result.analysis_mean)[-1] / result.analysis_sd[-1]) < 0.05


def test_the_filter_is_the_same_without_it(case):
    observed, result, *_ = case
    alone = assimilate(observed, **KNOWN, smooth=False)
    assert "smoothed_mean" not in alone
    xr.testing.assert_equal(alone, result[list(alone)].sel(estimate=alone.estimate))


def test_it_is_refused_for_the_mixture(case):
    with pytest.raises(InputError, match="`smooth` needs `predictive"):
        assimilate(case[0], scheme="paper", smooth=True)


def test_a_resume_revises_only_the_steps_that_new_ones_inform(case, tmp_path):
    observed, path = case[0], tmp_path / "result.zarr"
    settings = KNOWN | {"train_until": "2002"}
    before = assimilate(observed[:50], path, **settings).load()
    after, whole = (
        assimilate(observed, path, **settings, resume=True).load(),
        assimilate(observed, **settings),
    )
    xr.testing.assert_equal(after.smoothed_mean[:35], before.smoothed_mean[:35])
    assert rms((after.smoothed_mean - before.smoothed_mean)[-1] / before.smoothed_sd[-1]) > 0.2
    assert float(abs((after.smoothed_mean - whole.smoothed_mean) / whole.smoothed_sd).max()) < 0.05
    xr.testing.assert_equal(after.smoothed_mean[40:], whole.smoothed_mean[40:])

    (path / "smoothed_sd" / "c.0.0.0").unlink()
    shutil.rmtree(tmp_path / "result.zarr.checkpoint" / "run" / "trail.zarr")
    with pytest.warns(LenkfWarning, match="computed again"):
        mended = assimilate(observed, path, **settings, resume=True)
    xr.testing.assert_equal(mended.smoothed_sd, whole.smoothed_sd)
