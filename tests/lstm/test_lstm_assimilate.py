"""`assimilate(model="lstm")` as a user meets it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lenkf_dist
from lenkf_dist import DivergenceError, InputError, LenkfWarning
from lenkf_dist.cli.main import main

SMALL = {
    "model": "lstm",
    "members": 6,
    "shard_size": 2,
    "hidden_units": 6,
    "iterations": 4,
    "train_until": 2000,
}
# Each scheme, and the paper's on a network so small that it needs the ancestor pool.
RUNS = {
    "calibrated": {},
    "paper": {"scheme": "paper", "hidden_units": 40},
    "pooled": {"scheme": "paper", "hidden_units": 1, "lags": 1},
}


def field(stages=16, shape=(4, 5), gaps=0.2, seed=0):
    """Two persistent patterns and noise, with land in one corner and an empty stage."""
    rng = np.random.default_rng(seed)
    factors = np.zeros((stages, 2))
    for stage in range(1, stages):
        factors[stage] = 0.8 * factors[stage - 1] + 0.6 * rng.standard_normal(2)
    values = (
        5 + factors @ rng.standard_normal((2, np.prod(shape))) + rng.normal(0, 0.4, (stages, np.prod(shape)))
    )
    values[rng.random(values.shape) < gaps] = values[:, 0] = values[7] = np.nan
    coords = {
        "time": pd.date_range("2000-01-01", periods=stages, freq="MS"),
        "lat": ("lat", np.arange(shape[0]) * 2.0, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(shape[1]) * 2.0, {"units": "degrees_east"}),
    }
    return xr.DataArray(values.reshape(stages, *shape), coords, ("time", "lat", "lon"), name="wind")


def run(data, output=None, **settings):
    return lenkf_dist.assimilate(data, output, **SMALL | settings).load()


@pytest.mark.parametrize("kind", RUNS)
def test_workers_and_a_resume_with_new_steps_change_no_bit(kind, scheduler, tmp_path):
    data = field()
    alone = run(data, workers=0, **RUNS[kind])
    assert alone.ancestor_pool == (kind == "pooled")
    assert alone.analysis_sd.isnull().sum() == 16  # the land cell, and nothing else
    run(data[:13], tmp_path / "out.zarr", workers=0, **RUNS[kind])
    resumed = run(data, tmp_path / "out.zarr", resume=True, scheduler=scheduler, **RUNS[kind])
    for name in ("analysis_mean", "analysis_sd", "forecast_mean", "forecast_sd", "obs_error_sd"):
        np.testing.assert_array_equal(resumed[name], alone[name])
    if kind == "pooled":  # the first attempt now stops within a block
        xr.testing.assert_equal(run(data, scheduler=scheduler, **RUNS[kind]), alone)


@pytest.mark.parametrize("settings", [{}, RUNS["paper"], {"method": "sgd", "members": None}])
def test_a_forecast_has_not_seen_its_stage_and_units_do_not_matter(settings):
    data = field()
    changed = data.copy()
    changed[14] += 0.5
    first, second, rescaled = (run(values, **settings) for values in (data, changed, 1e4 * data - 7))
    np.testing.assert_array_equal(first.forecast_mean[:15], second.forecast_mean[:15])
    assert abs(first.forecast_mean[15] - second.forecast_mean[15]).max() > 1e-3
    np.testing.assert_allclose((rescaled.analysis_mean + 7) / 1e4, first.analysis_mean, atol=1e-3)
    np.testing.assert_allclose(rescaled.forecast_sd / 1e4, first.forecast_sd, rtol=1e-3)


def test_default_forecasts_and_gaps_beat_climatology_with_intervals_that_hold():
    settings = {"members": 20, "shard_size": 20, "train_until": 2009, "holdout": 0.2}
    results = [run(field(240, (6, 8), 0.1, seed), seed=seed, **settings) for seed in range(4)]
    result = xr.concat(results, "run").isel(time=slice(120, None))
    for target, values, method in ("observed", "observed", "forecast"), ("holdout", "held_out", "analysis"):
        rmse = result[f"overall_{target}_rmse"]
        assert (rmse.sel(estimate=method) < 0.85 * rmse.sel(estimate="climatology")).all()
        errors = abs(result[values] - result[f"{method}_mean"]) / np.hypot(
            result[f"{method}_sd"], result.obs_error_sd
        )
        # One run's coverage varies by 0.012, so that of four by 0.006. Gaps are covered a little too often.
        least, most = (0.932, 0.968) if method == "forecast" else (0.95, 0.98)
        covered = [(errors < 1.96 * factor).sum() / errors.count() for factor in (1 / 1.2, 1, 1.2)]
        assert covered[0] < least < covered[1] < most < covered[2]  # so an sd that is a fifth off would fail


def test_mini_batches_change_the_papers_scheme_but_still_fit():
    data = field()
    full, batched = (run(data, batch_size=size, **RUNS["paper"]) for size in (None, 5))
    assert abs(full.analysis_mean - batched.analysis_mean).max() > 1e-3
    assert abs(batched.analysis_mean - data).mean() < 0.2 * abs(batched.forecast_mean - data).mean()


@pytest.mark.parametrize("scheme", ["calibrated", "paper"])
def test_a_single_series_runs(scheme):
    result = run(field().isel(lat=1, lon=1, drop=True), scheme=scheme)
    assert np.isfinite(result.forecast_sd).all()


def test_uneven_steps_are_pointed_out():
    data = field()
    days = np.r_[np.arange(12), 12.7, 14.6, 15.9, 16.2]
    with pytest.warns(LenkfWarning, match="takes time steps as even"):
        run(data.assign_coords(time=np.datetime64("2000-01-01") + pd.to_timedelta(days, "D")))


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"lags": 0}, InputError, "`lags` must be"),
        ({"split": 1}, InputError, "`split` must be"),
        ({"noise_variance": 0.01}, InputError, "only to `scheme=.paper.`"),
        ({"method": "sgd"}, InputError, "`members` applies only to `method=.lenkf.`"),
        ({"scheme": "paper", "burn_in": 4}, InputError, "`burn_in=4` leaves none"),
        ({"hidden_units": 10**5, "lags": 10**5}, InputError, "lower `members`, `hidden_units` or `lags`"),
        ({"step_size": 4}, DivergenceError, "must be below 4"),
        ({"scheme": "paper", "step_size": 1}, DivergenceError, "diverged at stage 0"),
        ({"method": "sgd", "members": None, "step_size": 1}, DivergenceError, "diverged at stage 0"),
    ],
)
def test_bad_settings_end_in_a_clear_error_and_no_output(settings, error, message, tmp_path):
    with pytest.raises(error, match=message):
        run(field(), tmp_path / "out.zarr", **settings)
    assert not (tmp_path / "out.zarr").exists()


def test_the_command(tmp_path, capsys):
    field().to_netcdf(tmp_path / "wind.nc")
    flags = ["--model", "lstm", "--members", "4", "--hidden-units", "3", "--lags", "2", "--quiet"]
    assert not main(["assimilate", str(tmp_path / "wind.nc"), "-o", str(tmp_path / "out.nc"), *flags])
    assert "persistence" in capsys.readouterr().out
    with xr.open_dataset(tmp_path / "out.nc") as result:
        # The paper's count of weights, then c, ψ and γ.
        assert result.state_size == (4 * 9 + 4 * 3 * 2 * 19 + 4 * 3 + 3 * 19 + 19) + 3 + 3 + 19
