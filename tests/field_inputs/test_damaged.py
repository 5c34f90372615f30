import netCDF4
import numpy as np
import pandas as pd
import pytest
import zarr
from field_inputs.field_files import field, save, truth, values_of

from lenkf_dist import InputError, LenkfWarning, ingest
from lenkf_dist.observations.series import open_series


@pytest.mark.parametrize("unlimited", [(), ("time",)])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_file_cut_anywhere_is_refused(read, tmp_path, form, unlimited):
    path = save(field(), tmp_path / "whole.nc", form, unlimited)
    np.testing.assert_array_equal(values_of(read(path)), truth())
    data = path.read_bytes()
    # A classic file may end in padding, so find where its data ends.
    last = np.array(5 if unlimited else 190, ">f8").tobytes()
    end = len(data) if form == "NETCDF4" else data.rindex(last) + len(last)
    for length in (20, end // 2, end - 1):
        (tmp_path / f"cut{length}.nc").write_bytes(data[:length])
        with pytest.raises(InputError, match=rf"cut{length}\.nc.*truncated"):
            read(tmp_path / f"cut{length}.nc")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"GRIB\0\0", "GRIB"),
        (b"\n<html>404", "web page"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"a,b", "format"),
    ],
)
def test_other_formats_are_named(read, tmp_path, content, cause):
    (tmp_path / "x.nc").write_bytes(content)
    with pytest.raises(InputError, match=rf"x\.nc: not a NetCDF.*{cause}"):
        read(tmp_path / "x.nc")


def test_absurd_sizes_are_refused_before_reading(read, tmp_path):
    with netCDF4.Dataset(tmp_path / "big.nc", "w") as file:
        for dim in ("time", "lat", "lon"):
            file.createDimension(dim, 10**9 if dim == "time" else 10**4)
            file.createVariable(dim, "f8", (dim,), chunksizes=(10,))
        file.createVariable("sst", "f4", ("time", "lat", "lon"), chunksizes=(1, 10, 10))
    group = zarr.open_group(tmp_path / "big.zarr", mode="w")
    group.create_array(
        "sst", shape=(10**6,) * 3, chunks=(1, 9, 9), dtype="f4", dimension_names=["time", "y", "x"]
    )
    for name in ("big.nc", "big.zarr"):
        with pytest.raises(InputError, match=r"sst declares .* holds only"):
            read(tmp_path / name)


def test_damaged_chunks_are_refused(read, tmp_path):
    field().to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr/sst/0.0.0").write_bytes(b"rubbish" * 9)
    with pytest.raises(InputError, match=r"a\.zarr.*damaged"):
        read(tmp_path / "a.zarr")
    store = read(field())
    (store.path / "sst/0.0.0").unlink()
    with pytest.raises(InputError, match="incomplete"):
        store.read(0)


def test_missing_files_and_plain_folders(read, tmp_path):
    with pytest.raises(InputError, match=r"nowhere.*no such file"):
        read(tmp_path / "nowhere*.nc")
    with pytest.raises(InputError, match="not a Zarr group"):
        read(tmp_path)


@pytest.mark.filterwarnings("ignore:.*more than two dimensions")
def test_a_large_empty_variable_is_refused_only_if_it_is_used(read, tmp_path):
    path = save(field().assign(x=("time", np.arange(6.0)), y=("time", np.ones(6))), tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("far", 10**11)
        file.createVariable("far", "f8", ("far",), chunksizes=(10,))
        file.createVariable("spare", "f4", ("time", "far"), chunksizes=(1, 10))
    np.testing.assert_array_equal(values_of(read(path, var="sst")), truth())
    np.testing.assert_array_equal(open_series(path, "sst").stages[5].values, truth()[5].ravel())
    with pytest.warns(LenkfWarning, match="left out 'sst'"):
        assert ingest(path, tmp_path / "table.zarr", response="y", columns=["x"])["x"].sum() == 15
    points = pd.DataFrame({"time": ["2000-01-01"], "lat": [0.0], "lon": [170.0], "sst": [7.0]})
    assert ingest(points, tmp_path / "points.zarr", grid=path)["sst"].shape == (1, 3, 4)
    for use in (
        lambda: read(path, var="spare"),
        lambda: open_series(path, "spare"),
        lambda: ingest(path, tmp_path / "b.zarr", response="y"),
        lambda: ingest(path, tmp_path / "b.zarr", response="y", columns=["x", "spare"]),
        lambda: ingest(path, tmp_path / "b.zarr", response="spare"),
    ):
        with pytest.raises(InputError, match=r"a\.nc: spare declares"):
            use()
