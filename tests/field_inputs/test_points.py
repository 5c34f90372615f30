from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from field_inputs.field_files import LAT, LON, field, save, values_of

from lenkf_dist import InputError, LenkfWarning, ingest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = "lat=-10:10:10,lon=160:-170:10"


def points(count=400):
    """A table, and the stage and cell of each row."""
    rng = np.random.default_rng(0)
    stage, row, column = rng.integers(5, size=count), rng.integers(3, size=count), rng.integers(4, size=count)
    table = pd.DataFrame(
        {
            "time": pd.Timestamp("2000-01-01") + pd.to_timedelta(stage + rng.random(count), "D"),
            "lat": LAT[row] + rng.uniform(-4.9, 4.9, count),
            "lon": (LON[column] + rng.uniform(-4.9, 4.9, count) + 180) % 360 - 180,
            "sst": rng.normal(15, 3, count),
            "error": rng.uniform(0.1, 2, count),
        }
    )
    return table, stage * 12 + row * 4 + column


@pytest.mark.parametrize("grid", [GRID, 10, "file"])
def test_points_are_averaged_by_precision(read, tmp_path, tiny_blocks, grid):
    table, slot = points()
    table.to_parquet(tmp_path / "p.parquet")
    grid = save(field(), tmp_path / "grid.nc") if grid == "file" else grid
    store = read(tmp_path / "p.parquet", grid=grid, time_step="1d")
    precision = np.bincount(slot, table["error"] ** -2)
    mean = np.bincount(slot, table["sst"] * table["error"] ** -2) / precision
    np.testing.assert_allclose(values_of(store).ravel(), mean)
    np.testing.assert_allclose(np.ravel([store.read_weights(stage) for stage in range(5)]), precision)
    assert (store.is_binned, store.has_errors) == (True, True)
    assert store.coordinates()["lon"].values.tolist() == LON.tolist()
    np.testing.assert_array_equal(
        read(store.path, sel="time=2000-01-03").read_weights(0), store.read_weights(2)
    )


def test_a_curvilinear_target_takes_the_nearest_cell(read, tmp_path):
    lon, lat = np.meshgrid(LON, LAT)
    grid = save(
        field().drop_vars(["lat", "lon", "sst"]).assign(lat=(("y", "x"), lat), lon=(("y", "x"), lon)),
        tmp_path / "g.nc",
    )
    (tmp_path / "p.csv").write_text("time,lat,lon,v\n2000-01-01,9,-172,1\n2000-01-01,60,0,2\n")
    with pytest.warns(LenkfWarning, match="1 points lie outside"):
        assert read(tmp_path / "p.csv", grid=grid).read_weights(0).tolist() == [0] * 11 + [1]


def test_a_spreadsheet_with_counts_and_rows_that_cannot_be_used(read, tmp_path):
    rows = ["Date;Latitude (°N);Longitude;Temp", "30.01.2000;0,5;170;1,5", "30.01.2000;-0,5;171;2,5"]
    rows += ["31.01.2000;10;190;7", "31.01.2000;10;190;", "31.01.2000;50;190;3", "31.01.2000;0;160;-999"]
    (tmp_path / "p.csv").write_text("\r\n".join(rows), encoding="utf-16")
    with pytest.warns(LenkfWarning) as caught:
        store = read(tmp_path / "p.csv", grid=GRID)
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(words in messages for words in ("1 points lack", "1 points lie outside", "equal -999"))
    assert store.time.labels == ["2000-01-30", "2000-01-31"]
    assert (store.read(0)[5], store.read_weights(0)[5], store.has_errors) == (2, 2, False)
    assert np.flatnonzero(store.read_weights(1)).tolist() == [11]


@pytest.mark.parametrize(
    ("header", "cells", "last"),
    [
        ("year,month", ["1999,12", "2000,1"], "2000-01-01"),
        ("date,time", ["2000-01-01,00:00", "2000-01-01,06:00"], "2000-01-01 06:00"),
        ("time", ["20000131", "20000201"], "2000-02-01"),
        ("step", ["1", "2"], "2"),
    ],
)
def test_ways_of_giving_the_time(read, tmp_path, header, cells, last):
    (tmp_path / "p.csv").write_text("\n".join([f"{header},lat,lon,v", *(f"{cell},0,0,1" for cell in cells)]))
    with pytest.warns(UserWarning, match="no dates were found") if header == "step" else nullcontext():
        assert read(tmp_path / "p.csv", grid=1).time.labels[1:] == [last]


def test_the_step_is_chosen_and_announced_and_sel_filters_rows(tmp_path):
    table, _ = points(60)
    with pytest.warns(LenkfWarning, match="steps of 1d"):
        assert ingest(table, tmp_path / "a.zarr", grid=GRID).sizes["time"] == 5
    table["ship"] = ["a", "b", "c"] * 20
    store = ingest(table, tmp_path / "b.zarr", grid=GRID, time_step="1month", sel="ship=b", error_var="none")
    assert store["sst_weight"].values.sum() == 20


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"grid": None}, "`grid`"),
        ({}, {"grid": "coarse"}, "lat=SOUTH"),
        ({}, {"grid": 1e-4}, "wider spacing"),
        ({}, {"grid": "lat=60:70:5,lon=0:10:5"}, "every point lies outside"),
        ({}, {"grid": "lat=60:60:5,lon=170:170:5"}, "every point lies outside"),
        ({}, {"time_step": "0.01s"}, "longer `time_step`"),
        ({}, {"time_step": "often"}, "`time_step` must"),
        ({"error": 0.0}, {}, "must be positive"),
        ({"salt": 35.0}, {}, "`var`.*sst, salt"),
        ({"lat": 120.0}, {}, "no latitude"),
    ],
)
def test_unusable_points_are_refused(tmp_path, change, options, cause):
    with pytest.raises(InputError, match=cause):
        ingest(
            points()[0].assign(**change), tmp_path / "a.zarr", **{"grid": GRID, "time_step": "1d"} | options
        )
    assert not (tmp_path / "a.zarr").exists()
