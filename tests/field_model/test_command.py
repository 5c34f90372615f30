"""`lenkf assimilate` as a user runs it."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.stats import norm
from simulated_fields import anomalies, observe

import lenkf_dist
from lenkf_dist.cli.main import main
from lenkf_dist.results.scores import gaussian_scores

MAPS = ["analysis_mean", "analysis_sd", "analysis_lower", "analysis_upper", "forecast_mean", "forecast_sd"]


@pytest.fixture
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = observe(anomalies(stages=14, lat=np.arange(0.0, 12, 3), lon=np.arange(0.0, 15, 3))).astype("f4")
    field[:, 0, 0] = np.nan
    field.to_netcdf("in.nc")
    return field


def lenkf(words):
    return main(["assimilate", *words.split()])


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_a_file_gives_a_whole_result_and_a_table(field, capsys, output):
    assert lenkf(f"in.nc -o {output} --holdout 0.2 --seed 5") == 0
    rows = [line.split()[0] for line in capsys.readouterr().out.splitlines()[2:6]]
    assert rows == ["smoothed", "analysis", "forecast", "climatology"]
    with xr.open_zarr(output) if output.endswith("zarr") else xr.open_dataset(output) as result:
        for name in [*MAPS, "obs_error_sd"]:
            assert result[name].dims == field.dims and result[name].units == "K"
            assert (result[name].notnull() == field.notnull().any("time")).all()
        assert (result.time == field.time).all()
        assert (result.seed, json.loads(result.settings)["holdout"], result.status) == (5, 0.2, "complete")


def test_files_stores_arrays_and_workers_all_agree(field, scheduler):
    expected = lenkf_dist.assimilate(field)
    lenkf_dist.ingest("in.nc", "store.zarr")
    assert lenkf(f"store.zarr -o out.zarr --scheduler {scheduler}") == 0
    xr.testing.assert_equal(xr.open_zarr("out.zarr")[MAPS], expected[MAPS])
    assert not lenkf_dist.assimilate(field, seed=1).analysis_sd.equals(expected.analysis_sd)


def test_the_inputs_order_of_dimensions_is_kept(field):
    result = lenkf_dist.assimilate(field.transpose("lon", "time", "lat"), "out.zarr")
    assert result.analysis_mean.dims == ("lon", "time", "lat")
    assert float(abs(result.observed - field).max()) == 0


def test_a_new_month_costs_one_stage_and_changed_history_is_refused(field, capsys):
    lenkf_dist.assimilate(field[:13], "out.zarr", train_until="2000")
    resumed = lenkf_dist.assimilate(field, "out.zarr", train_until="2000", resume=True)
    whole = lenkf_dist.assimilate(field, train_until="2000").drop_sel(estimate="smoothed")
    filtered = [name for name in whole if not name.startswith("smoothed")]
    xr.testing.assert_equal(resumed[filtered].drop_sel(estimate="smoothed"), whole[filtered])
    field[3] += 1
    with pytest.raises(lenkf_dist.InputError, match="2000-04"):
        lenkf_dist.assimilate(field, "out.zarr", train_until="2000", resume=True)


def test_a_new_step_off_the_usual_hours_resumes(field):
    field["time"] = pd.date_range("2000-01-01", periods=13).append(pd.DatetimeIndex(["2000-01-13 06:00"]))
    first = lenkf_dist.assimilate(field[:13], "out.zarr", model_error_sd=1).load()
    resumed = lenkf_dist.assimilate(field, "out.zarr", model_error_sd=1, resume=True)
    assert np.array_equal(resumed.analysis_mean[:13], first.analysis_mean, equal_nan=True)
    assert resumed.forecast_sd[13].mean() < resumed.forecast_sd[12].mean()


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
def test_distant_dates_stay_dates_without_complaint(field):
    field["time"] = xr.date_range("2255", periods=14, freq="YS", use_cftime=True)
    assert lenkf_dist.assimilate(field, "out.nc", model_error_sd=1).time.dt.year[-1] == 2268


def test_the_paper_scheme_says_when_it_has_hardly_moved(field):
    with pytest.warns(lenkf_dist.LenkfWarning, match="hardly moved"):
        lenkf_dist.assimilate(field, scheme="paper", iterations=2, members=8)


def test_one_series_is_a_field_too():
    series = anomalies(stages=200, lat=[0.0], lon=[0.0], persistence=0.9, freq="D")[:, 0, 0]
    result = lenkf_dist.assimilate(series.where(np.arange(200) % 5 > 0))
    assert float((result.forecast_mean - series).std()) < 0.6


def test_points_fill_a_named_grid(tmp_path):
    truth, rng = anomalies(stages=24), np.random.default_rng(0)
    table = truth.to_dataframe().reset_index().query("lon != 181").sample(frac=0.3, random_state=0)
    table["error"] = rng.choice([0.1, 0.5], len(table))
    table["x"] += table["error"] * rng.standard_normal(len(table))
    table.to_csv(tmp_path / "points.csv", index=False)
    truth.to_netcdf(tmp_path / "grid.nc")
    result = lenkf_dist.assimilate(
        tmp_path / "points.csv", var="x", error_var="error", grid=tmp_path / "grid.nc"
    )
    errors = result.analysis_mean.values - truth.values
    assert errors.std() < 0.5
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * result.analysis_sd.values) < 0.985


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent.nc", "absent.nc"),
        ("in.nc --var y", "y"),
        ("empty.nc", "missing"),
        ("short.nc", "too short"),
        ("constant.nc", "does not vary"),
        ("in.nc --train-until 2000-02", "later --train-until"),
        ("in.nc --scheme paper --step-size 1000", "diverge"),
        ("in.nc --step-size 5", "diverge"),
        ("in.nc --members 1", "--members"),
        ("in.nc --holdout 1", "--holdout"),
        ("in.nc --persistence 1.2", "--persistence"),
        ("in.nc --harmonics 7", "--harmonics"),
        ("in.nc --lags 3", "--lags is not a setting of the field model"),
    ],
)
def test_bad_input_is_named_and_nothing_is_lost(field, tmp_path, capsys, words, cause):
    for name, bad in {"empty": field * np.nan, "short": field[:3, :1, :3], "constant": field * 0 + 3}.items():
        bad.to_netcdf(f"{name}.nc")
    (tmp_path / "out.nc").write_text("earlier work")
    assert lenkf(f"{words} -o out.nc --overwrite --quiet") == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "out.nc").read_text() == "earlier work"


def test_the_table_of_one_image_has_no_baseline_from_other_steps(field, capsys):
    observe(anomalies(stages=1)).to_netcdf("one.nc")
    assert lenkf("one.nc -o out.nc --holdout 0.2 --members 16") == 0
    rows = [line.split()[0] for line in capsys.readouterr().out.splitlines()[2:] if line]
    assert rows == ["smoothed", "analysis", "climatology", "space_interpolation", "wrote"]


def test_an_existing_output_is_refused(field, capsys):
    assert lenkf("in.nc -o in.nc --overwrite") == 2
    pd.DataFrame().to_csv("out.nc")
    assert lenkf("in.nc -o out.nc") == 2
    assert "--overwrite" in capsys.readouterr().err


def test_crps_is_its_integral():
    exact = quad(lambda x: (norm.cdf(x, 1, 2) - (x > 2.5)) ** 2, -30, 30, points=[2.5])[0]
    assert gaussian_scores(np.array([2.5]), np.ones(1), np.full(1, 4.0)) == pytest.approx([1.5, exact, 1])
