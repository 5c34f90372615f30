"""Extreme fills and `_Unsigned`, from a path and through xarray, for each reader that unpacks."""

import warnings

import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import field, save, truth, values_of

from lenkf_dist.observations.fields.ingestion import open_field
from lenkf_dist.observations.series import open_series
from lenkf_dist.observations.tables.reader import read_batches
from lenkf_dist.options import FieldOptions

GAPS = np.random.default_rng(1).random(truth().shape) < 0.2
SMALL = np.arange(GAPS.size).reshape(GAPS.shape) % 7


@pytest.fixture(params=["path", "xarray"])
def check(request, tmp_path):
    def source(dataset, name):
        path = save(dataset, tmp_path / name)
        return path if request.param == "path" else xr.load_dataset(path, decode_times=False)

    def check_every_reader(dataset, expected):
        table = xr.Dataset({"sst": ("row", dataset["sst"].values.ravel(), dataset["sst"].attrs)})
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("ignore", xr.SerializationWarning)
            grid = source(dataset, "grid.nc")
            store = open_field(grid, tmp_path / "a.zarr", FieldOptions(missing_value="none"))
            stages = open_series(grid, None).stages
            found = {
                "field": values_of(store),
                "series": [stages[stage].values for stage in range(len(stages))],
                "table": next(read_batches(source(table, "table.nc"), options=FieldOptions()))["sst"],
            }
        for reader, values in found.items():
            np.testing.assert_array_equal(np.ravel(values), expected.ravel(), reader)

    return check_every_reader


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("end", ["smallest_subnormal", "tiny", "min", "max"])
def test_an_extreme_fill_masks_itself_and_no_zero(check, dtype, end):
    fill = getattr(np.finfo(dtype), end)
    check(field(np.where(GAPS, fill, SMALL).astype(dtype), _FillValue=fill), np.where(GAPS, np.nan, SMALL))


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_the_largest_integer_as_fill(check, dtype):
    fill = np.dtype(dtype).type(np.iinfo(dtype).max)
    check(field(np.where(GAPS, fill, SMALL.astype(dtype)), _FillValue=fill), np.where(GAPS, np.nan, SMALL))


@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1), ("i2", 0.5), ("f4", 0.5)])
@pytest.mark.parametrize("fill", [2.2e-308, -1.7e308, np.inf])
def test_a_fill_that_the_type_cannot_hold_masks_nothing(check, dtype, scale, fill):
    attrs = {"scale_factor": scale, "valid_max": np.finfo(float).max}
    check(field(SMALL.astype(dtype), FillValue=fill, **attrs), SMALL * scale)


@pytest.mark.parametrize("scale", [None, 0.5])
@pytest.mark.parametrize(
    ("stored", "gap", "attrs"),
    [
        ("i1", 255, {"valid_range": np.int8([0, -6])}),
        ("i1", 255, {"valid_range": np.int16([0, 250])}),
        ("i1", 3, {"valid_range": np.int16([100, 256])}),
        ("i1", 255, {"valid_max": np.int8(-6)}),
        ("i1", 100, {"valid_min": np.int8(-126)}),
        ("i1", 255, {"valid_range": np.int8([0, -6]), "_FillValue": np.int8(-1)}),
        ("i1", 255, {"missing_value": np.int8(-1)}),
        ("i1", 255, {"missing_value": -1.0}),
        ("i2", 65535, {"valid_range": np.int16([0, -6]), "_FillValue": np.int16(-2)}),
        ("u1", 255, {"valid_range": np.int8([0, -6])}),
    ],
)
def test_unsigned_limits_and_fills(check, stored, gap, attrs, scale):
    raw = np.where(GAPS, gap, 200 + SMALL).astype("u" + stored[1]).view(stored)
    attrs = attrs | ({"_Unsigned": "true"} if stored != "u1" else {})
    attrs |= {"scale_factor": scale} if scale else {}
    check(field(raw, **attrs), np.where(GAPS, np.nan, 200 + SMALL) * (scale or 1))


def test_signed_bytes_that_are_stored_as_unsigned(check):
    raw = np.where(GAPS, -100, SMALL - 3).astype("i1").view("u1")
    check(field(raw, _Unsigned="false", valid_min=np.uint8(250)), np.where(GAPS, np.nan, SMALL - 3))
