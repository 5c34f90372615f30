"""A user's model reads files as a field does."""

import pickle

import netCDF4
import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import field, save, truth

from lenkf_dist import InputError, LenkfWarning, StateSpaceModel, assimilate, ingest
from lenkf_dist.observations.series import open_series

pytestmark = pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")
GAPS = np.random.default_rng(1).random(truth().shape) < 0.2


def rows(source, var=None):
    stages = pickle.loads(pickle.dumps(open_series(source, var).stages))
    return np.array([stages[stage].values for stage in range(len(stages))]).reshape(GAPS.shape)


def test_a_truncated_file_is_refused_however_it_is_given(tmp_path):
    path = save(field().drop_vars(["time", "lat", "lon"]), tmp_path / "cut.nc", "NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:200])
    with xr.open_dataset(path) as opened:
        for source in (path, opened, opened["sst"]):
            with pytest.raises(InputError, match=r"cut\.nc.*truncated"):
                open_series(source, None)
            with pytest.raises(InputError, match=r"cut\.nc.*truncated"):
                ingest(source, tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("gap", "dtype", "attrs", "warning"),
    [
        (900, "f4", {"valid_range": [0, 50]}, "valid range"),
        (-32767, "i2", {}, "default fill"),
        (-2147483647, "i4", {"scale_factor": np.float32(0.3)}, "default fill"),
    ],
)
def test_values_that_a_field_lacks_are_missing_with_a_warning(tmp_path, gap, dtype, attrs, warning):
    path = save(field(np.where(GAPS, gap, 7).astype(dtype), **attrs), tmp_path / "a.nc")
    for source in (path, xr.load_dataset(path), xr.load_dataset(path).chunk(time=2)):
        with pytest.warns(LenkfWarning, match=f"{GAPS.sum()} values.*{warning}"):
            np.testing.assert_array_equal(np.isnan(rows(source)), GAPS)


def test_steps_that_were_never_written_are_not_assimilated(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 4)
        file.createGroup("gauge").createVariable("level", "f4", ("time",))[:2] = [1, 2]
    model = StateSpaceModel(
        propagate=lambda x: x, initial_mean=[0.0], initial_covariance=1, model_noise=1, observation_noise=1
    )
    result = assimilate(tmp_path / "a.nc", model=model, var="gauge/level", members=10, workers=0)
    np.testing.assert_array_equal(result["observed"].values.ravel(), [1, 2, np.nan, np.nan])
    assert abs(result["analysis_mean"]).max() < 10


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(
    ("dtype", "packing"),
    [
        ("f4", {}),
        ("i2", {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}),
        ("i2", {"scale_factor": 0.01}),
        ("i4", {"scale_factor": np.float32(0.01), "add_offset": np.float32(-15.1)}),
    ],
)
def test_a_sound_file_reads_bit_for_bit_as_in_xarray(tmp_path, suffix, calendar, dtype, packing):
    """Stored runs hold digests of these values, and of the times as text."""
    raw = np.where(GAPS, -5, truth() * 100).astype(dtype)
    time = {"units": "hours since 2000-01-01", "calendar": calendar}
    dataset = field(raw, time_attrs=time, _FillValue=raw.dtype.type(-5), coordinates="name", **packing)
    dataset["name"] = (("lat", "letter"), np.array([b"ab", b"cd", b"ef"]).view("S1").reshape(3, 2))
    path = save(dataset.transpose("lat", "time", ...), tmp_path / "a.nc")
    if suffix == "zarr":
        xr.load_dataset(path).to_zarr(path := tmp_path / "a.zarr", zarr_format=2)
    expected, series = xr.load_dataset(path)["sst"].transpose("time", ...), open_series(path, None)
    np.testing.assert_array_equal(rows(path), expected.values.astype(float))
    assert list(map(str, series.time.values)) == list(map(str, expected["time"].values))
    xr.testing.assert_identical(series.labelled.coords.to_dataset(), expected.coords.to_dataset())


def test_packing_that_xarray_cannot_read(tmp_path):
    dataset = field(np.full(GAPS.shape, 4, "i1"), scale_factor="0.5", AddOffset=1)
    dataset["age"] = ("other", [1.0], {"units": "moons since 2000-01-01"})
    assert (rows(save(dataset, tmp_path / "a.nc"), "sst") == 3).all()


def test_zarrs_default_fill_does_not_hide_zeros(tmp_path):
    zeros = {name: {"_FillValue": 0} for name in ("sst", "time")}
    field(truth() * GAPS).to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=zeros)
    with pytest.warns(LenkfWarning, match="zeros are kept"):
        np.testing.assert_array_equal(rows(tmp_path / "a.zarr"), truth() * GAPS)
