import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import field, save, truth, values_of

from lenkf_dist import InputError, ingest
from lenkf_dist.cli.main import main
from lenkf_dist.observations.fields import piece, slabs
from lenkf_dist.observations.fields.store import FieldStore

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::xarray.SerializationWarning")
SAMPLE = Path(__file__).parents[2] / "data" / "pacific_winds.nc"


def test_the_command_ingests_the_sample_and_overwrites_nothing(tmp_path, capsys):
    words = ["ingest", str(SAMPLE), "-o", str(tmp_path / "a.zarr")]
    assert main(words) == 0
    assert "132 steps from 1982-01-15 to 1992-12-15" in capsys.readouterr().out
    assert main([*words, "--sel", "time=1990"]) == 2
    assert main([*words, "--overwrite", "--var", "nothing"]) == 2
    store = xr.open_zarr(tmp_path / "a.zarr")
    xr.testing.assert_equal(store["vwnd"], xr.load_dataarray(SAMPLE))
    assert (store.attrs["lenkf_format"], store.attrs["lenkf_format_version"]) == ("field-observations", 2)
    assert SAMPLE.stat().st_size < 2e6


def test_a_table_with_a_response_is_for_inversion(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,2\n2,3\n4,4\n")
    assert main(["ingest", str(tmp_path / "t.csv"), "--response", "y", "-o", str(tmp_path / "t.zarr")]) == 0
    assert xr.open_zarr(tmp_path / "t.zarr").sizes["sample"] == 3
    with pytest.raises(InputError, match="`calendar` is not a setting"):
        ingest(tmp_path / "t.csv", tmp_path / "u.zarr", response="y", calendar="noleap")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_xarray_objects_give_what_their_files_do(tmp_path, tiny_blocks, calendar):
    raw = field(time_attrs={"units": "hours since 2000-01-01", "calendar": calendar})
    expected = ingest(save(raw, tmp_path / "a.nc"), tmp_path / "a.zarr")
    decoded = xr.decode_cf(raw)
    for index, data in enumerate([raw, decoded, decoded["sst"], decoded.chunk(time=-1, lon=1), expected]):
        xr.testing.assert_equal(ingest(data, tmp_path / f"{index}.zarr"), expected)
    xr.testing.assert_equal(expected, decoded)


def test_a_stacked_array_is_a_list_of_stations(tmp_path):
    store = ingest(field()["sst"].stack(cell=("lat", "lon")), tmp_path / "a.zarr")
    np.testing.assert_array_equal(store["sst"], truth().reshape(6, 12))
    assert store["lat"].dims == ("cell",)


def test_a_store_is_used_in_place_and_travels_light(read):
    store = read(field(), sel="lat=0:10")
    assert read(store.path, var="sst").path == read(store.path, sel="lat=0:10").path == store.path
    assert read(store.path, sel="lat=10").cells == 4
    size = len(pickle.dumps(store))
    assert (store.latitude.size, store.time.elapsed.size, store.read_weights(0)) == (8, 6, None)
    assert len(pickle.dumps(store)) == size
    store.read(0)[:] = 0
    np.testing.assert_array_equal(values_of(pickle.loads(pickle.dumps(store))), truth()[:, 1:])


def test_an_overwritten_store_is_read_afresh(tmp_path):
    for shift in (0, 1):
        ingest(field(truth() + shift), tmp_path / "a.zarr", overwrite=True)
        np.testing.assert_array_equal(values_of(FieldStore(tmp_path / "a.zarr")), truth() + shift)


def test_coordinates_survive_netcdf_and_zarr(read, tmp_path):
    coordinates = read(
        field(time_attrs={"units": "months since 0000-01-01", "calendar": "360"})
    ).coordinates()
    coordinates.to_netcdf(tmp_path / "c.nc")
    coordinates.to_zarr(tmp_path / "c.zarr", zarr_format=2)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "c.nc"), coordinates)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "c.zarr"), coordinates)
    assert coordinates["time"].dt.month.values.tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("layout", ["maps", "series", "time last"])
def test_any_layout_is_read_once_in_bounded_memory(read, tmp_path, monkeypatch, layout):
    values = np.random.default_rng(0).random((800, 50, 50), "f4")
    dataset = field(values, lat=np.arange(50.0), lon=np.arange(50.0))
    if layout == "time last":
        path = save(dataset.transpose(..., "time"), tmp_path / "a.nc", "NETCDF3_CLASSIC")
    else:
        path = save(dataset, tmp_path / "a.nc", chunksizes=(1, 50, 50) if layout == "maps" else (800, 5, 5))
    monkeypatch.setattr(piece, "BLOCK_BYTES", 2**18)
    monkeypatch.setattr("lenkf_dist.observations.fields.writing.CHUNK_BYTES", 2**18)
    shapes, load = [], slabs.load
    monkeypatch.setattr(slabs, "load", lambda part: shapes.append(part.sizes) or load(part))
    tracemalloc.start()
    store = read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert sum(np.prod(list(shape.values())) for shape in shapes) == values.size
    assert all((shape["time"] == 800) == (layout != "maps") for shape in shapes)
    np.testing.assert_array_equal(values_of(store), values)
