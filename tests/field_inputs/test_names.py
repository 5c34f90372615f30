"""Names that Zarr would take for a path, or keeps for itself."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_inputs.field_files import LAT, field, save, truth, values_of

from lenkf_dist import InputError, LenkfWarning, StateSpaceModel, assimilate, ingest
from lenkf_dist.observations.fields.ingestion import open_field
from lenkf_dist.options import FieldOptions

NAMES = ["a\\b", "../a", ".", "..", "zarr.json", ".zattrs", ".zmetadata", "a\0b", "é" * 200]


@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name[:10]))
@pytest.mark.parametrize("role", ["sst", "time", "lat", "depth"])
def test_a_field_store_renames_them(tmp_path, role, name):
    dataset = field().assign_coords(depth=5.0).rename({role: name})
    with pytest.warns(LenkfWarning, match="so it becomes"):
        store = open_field(dataset, tmp_path / "a.zarr", FieldOptions())
    np.testing.assert_array_equal(values_of(store), truth())
    assert (store.time.labels[-1], store.latitude[-1]) == ("2000-01-06", LAT[-1])
    stored = xr.open_zarr(store.path, chunks=None)
    np.testing.assert_array_equal(stored[store.name], truth())
    assert len(stored.coords) == 4
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


@pytest.mark.parametrize("name", ["__xarray_dataarray_variable__", "sea level", ".a", "température"])
def test_other_names_are_kept(tmp_path, name):
    np.testing.assert_array_equal(ingest(field().rename(sst=name), tmp_path / "a.zarr")[name], truth())


def test_new_names_do_not_collide(tmp_path):
    dataset = field().rename({"sst": "a\\b", "lat": "a/b", "lon": "a_b"}).assign_coords({"a b": 5.0})
    with pytest.warns(LenkfWarning, match="so it becomes"):
        stored = ingest(dataset, tmp_path / "a.zarr")
    assert stored["a_b___"].dims == ("time", "a_b_", "a_b")
    assert stored.coords["a_b__"] == 5


def test_points_whose_value_is_named_like_the_grid(tmp_path):
    points = pd.DataFrame({"time": ["2000-01-01"], "north": [1.0], "lon": [2.0], "lat": [7.0]})
    with pytest.warns(LenkfWarning, match="'lat_'"):
        stored = ingest(points, tmp_path / "a.zarr", grid=1, lat_var="north", var="lat")
    assert (stored["lat"].item(), stored["lat_"].values.item()) == (1, 7)


def test_a_result_has_the_new_names(tmp_path):
    path = save(field(truth(12)).rename({"sst": "a\\b", "lat": "zarr.json"}), tmp_path / "a.nc")
    with pytest.warns(LenkfWarning, match="so it becomes"):
        ingest(path, tmp_path / "a.zarr", var="a\\b")
    result = assimilate(tmp_path / "a.zarr", tmp_path / "b.zarr", var="a\\b", members=8, workers=0)
    np.testing.assert_array_equal(result["observed"], truth(12))
    np.testing.assert_array_equal(result["zarr_json"], LAT)


@pytest.mark.parametrize("name", ["a\\b", "a/b", "..", "zarr.json"])
def test_an_own_models_result_refuses_them_before_the_run(tmp_path, name):
    model = StateSpaceModel(
        propagate=lambda x: x, initial_mean=[0.0], initial_covariance=1, model_noise=1, observation_noise=1
    )
    data = xr.DataArray(np.ones((3, 1)), {name: [5]}, ("time", name))
    with pytest.raises(InputError, match="rename it"):
        assimilate(data, tmp_path / "a.zarr", model=model, members=4, workers=0)
    assert not any(tmp_path.iterdir())
    assert assimilate(data, model=model, members=4, workers=0)[name] == 5


def test_a_table_store_keeps_them_as_labels(tmp_path):
    table = pd.DataFrame(np.eye(len(NAMES)), columns=NAMES).drop(columns="a\0b")
    stored = ingest(table, tmp_path / "a.zarr", response="a\\b")
    assert stored["column"].values.tolist() == list(table.columns[1:])
    assert stored["x"].sum() == len(table.columns) - 1
