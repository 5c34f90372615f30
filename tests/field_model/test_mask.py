"""`mask` names the cells to fill."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from simulated_fields import anomalies, observe

from lenkf_dist import InputError, assimilate
from lenkf_dist.cli.main import main
from lenkf_dist.observations.fields.ingestion import open_field
from lenkf_dist.observations.fields.mask import read_mask
from lenkf_dist.options import FieldOptions

QUICK = {"model_error_sd": 0.7, "members": 16}


@pytest.fixture
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = observe(anomalies(stages=8, lat=np.arange(0.0, 12, 3), lon=np.arange(180.0, 195, 3)))
    field[:, 0, :2] = np.nan
    return field


@pytest.fixture
def sea(field):
    sea = xr.ones_like(field[0], "i1").drop_vars("time").rename("sea")
    sea[0, 0] = sea[3, 3:] = 0
    return sea


def read(mask, inputs, **options):
    store = open_field(inputs, Path("store.zarr"), FieldOptions(**options))
    return read_mask(mask, store, inputs).reshape(store.space_shape)


def test_every_form_of_a_mask_names_the_same_cells(field, sea):
    turned = sea[::-1].T.assign_coords(lon=sea.lon - 360).rename(lat="latitude", lon="longitude")
    turned.where(turned > 0).to_netcdf("sea.nc")
    xr.Dataset({"sea": sea, "depth": sea + 1}).to_netcdf("two.nc")
    xr.Dataset({"x": field, "sea": sea.broadcast_like(field)}).to_netcdf("in.nc")
    for mask in ("sea.nc", "two.nc:sea", "sea", turned, sea > 0, sea.values, sea.values.tolist()):
        assert (read(mask, "in.nc", var="x") == sea.values).all()
    assert (read("sea", field.assign_coords(sea=sea)) == sea.values).all()
    assert (read("sea.nc", field, sel="lat=3:9") == sea.values[1:]).all()
    plain = {"lat": "row", "lon": "column"}
    assert (read(sea[::-1].T.rename(plain), field.rename(plain)) == sea.values).all()


def test_a_wrong_mask_is_refused_with_its_cause(field, sea):
    xr.Dataset({"sea": sea, "depth": sea + 1}).to_netcdf("two.nc")
    for mask, cause in [
        (sea.assign_coords(lon=sea.lon + 1), "another grid"),
        (sea[1:], "another grid"),
        (sea.values.T, "shape"),
        (0 * sea, "no cell"),
        (field.notnull(), "changes along time"),
        ("two.nc", "FILE:VARIABLE: sea, depth"),
        ("absent.nc", "no such file"),
        (sea.astype(str), "numbers"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(mask, field)


def test_cells_outside_inform_those_inside_and_stay_missing(field, sea, caplog):
    masked, whole = (
        assimilate(field, mask=mask, **QUICK) for mask in (sea, sea | field.notnull().any("time"))
    )
    assert not caplog.records
    for name in ("analysis_mean", "forecast_sd"):
        assert (masked[name].notnull() == sea).all()
        xr.testing.assert_equal(masked[name], whole[name].where(sea))
    assert masked.observed_count.sum() == masked.observed.count() == field.where(sea).count()


def test_a_run_tells_of_missing_cells_and_guards_its_mask(field, sea, capsys):
    field.to_netcdf("in.nc")
    sea.to_netcdf("sea.nc")
    words = ["assimilate", "in.nc", "--quiet", "--model-error-sd", "0.7", "-o"]
    assert main([*words, "out.zarr"]) == 0
    assert "2 of 20 cells are never observed and stay missing; to fill" in capsys.readouterr().err
    assert main([*words, "sea.nc", "--mask", "sea.nc:sea", "--overwrite"]) == 2
    assert main([*words, "masked.zarr", "--mask", "sea.nc"]) == 0
    assert main([*words, "masked.zarr", "--mask", "sea.nc", "--resume"]) == 0
    sea.roll(lon=1).to_netcdf("sea.nc")
    assert main([*words, "masked.zarr", "--mask", "sea.nc", "--resume"]) == 2
    assert "--mask was 17 cells" in capsys.readouterr().err
