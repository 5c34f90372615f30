import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import field, save, truth, values_of

from lenkf_dist import InputError, LenkfWarning, ingest
from lenkf_dist.observations.fields.sentinels import Extremes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GAPS = np.random.default_rng(1).random(truth().shape) < 0.2
GAPPY = np.where(GAPS, np.nan, truth())


def packed(fill, **attrs):
    raw = np.where(GAPS, fill, np.round((truth() - 10) / 0.01)).astype("i2")
    return field(raw, scale_factor=np.float32(0.01), add_offset=np.float32(10), **attrs)


@pytest.mark.parametrize(
    ("fill", "dtype", "attrs"),
    [
        (-5, "f4", {"_FillValue": np.float32(-5)}),
        (-5.1, "f4", {"missing_value": -5.1}),
        (np.float32(-5.1), "f8", {"missing_value": -5.1}),
        (-5.1, "f8", {"missing_value": np.float32(-5.1)}),
        (-5, "f4", {"missing_value": "-5.f"}),
        (-5, "f4", {"missing_value": [-4, -5]}),
        (-5, "f4", {"FillValue": -5}),
        (9.969209968386869e36, "f4", {}),
        (-np.inf, "f4", {}),
    ],
)
def test_declared_and_default_fills_are_missing(read, fill, dtype, attrs):
    store = read(field(np.where(GAPS, fill, truth().astype(dtype)).astype(dtype), **attrs))
    np.testing.assert_array_equal(values_of(store), GAPPY)


@pytest.mark.parametrize(
    ("dataset", "warning"),
    [
        (packed(9000, valid_range=np.int16([-3000, 3000])), "valid range"),
        (packed(9000, valid_range=np.float32([-20, 40])), "valid range"),
        (packed(9000, valid_range=np.float32([-3000, 3000])), "valid range"),
        (packed(-9000, valid_min=np.int16(-3000)), "valid range"),
        (packed(-32767), "default fill"),
        (packed(-9999), "undeclared"),
    ],
)
def test_packed_gaps_are_found_in_files_and_in_decoded_objects(read, tmp_path, dataset, warning):
    with pytest.warns(LenkfWarning, match=warning):
        store = read(dataset)
    np.testing.assert_allclose(values_of(store), GAPPY, atol=0.0051)
    assert store.attrs.keys() <= {"long_name", "valid_min", "valid_max"}
    with pytest.warns(LenkfWarning, match=warning):
        decoded = ingest(xr.load_dataset(save(dataset, tmp_path / "p.nc")), tmp_path / "p.zarr")
    np.testing.assert_allclose(decoded["sst"], GAPPY, atol=0.0051)
    assert "scale_factor" not in decoded["sst"].encoding


def test_dry_days_packed_to_the_lowest_integer_are_kept(read):
    raw = np.where(GAPS, -32767, np.round(truth() * 1000) - 32000).astype("i2")
    packing = {"scale_factor": 0.001, "add_offset": 32.7669999}
    assert not np.isnan(values_of(read(field(raw, _FillValue=np.int16(32767), **packing)))).any()
    assert not np.isnan(values_of(read(field(raw, **packing), missing_value="none"))).any()


def test_unsigned_bytes(read):
    raw = np.where(GAPS, 255, 200).astype("u1").view("i1")
    store = read(field(raw, _Unsigned="true", _FillValue=np.int8(-1), scale_factor=0.5))
    np.testing.assert_array_equal(values_of(store), np.where(GAPS, np.nan, 100))


@pytest.mark.parametrize("fill", [-9.99e8, -999, -99.9, 999, 1e20, -1e34, -32768, -1.2345e12])
def test_undeclared_sentinels_are_masked_with_a_warning(read, fill):
    with pytest.warns(LenkfWarning, match=f"{GAPS.sum()} values.*`missing_value="):
        store = read(field(np.where(GAPS, fill, truth()).astype("f4")))
    np.testing.assert_array_equal(values_of(store), GAPPY)


def test_the_flag_names_a_fill_or_stops_the_search(read):
    zeros = field(np.where(GAPS, 0, truth() + 273))
    with pytest.warns(LenkfWarning, match="kept; pass `missing_value=0"):
        assert not np.isnan(values_of(read(zeros))).any()
    np.testing.assert_array_equal(values_of(read(zeros, missing_value=0)), GAPPY + 273)
    assert values_of(read(field(np.where(GAPS, -999, truth())), missing_value="none")).min() == -999


def test_real_values_that_look_like_fills_are_kept():
    rng = np.random.default_rng(2)
    for values in (
        np.minimum(rng.integers(0, 130, 5000), 99),
        np.maximum(rng.normal(1010, 5, 5000).round(), 999),
        np.minimum(rng.integers(1, 20, 5000) * 1000, 9999),
        rng.lognormal(50, 1, 5000),
        rng.poisson(0.1, 5000),
        np.maximum(rng.normal(0, 5, 5000), 0) ** 3,
    ):
        survey = Extremes()
        survey.add(values.astype(float))
        assert survey.sentinels("x") == []


def test_two_sentinels_beside_a_long_tail():
    rain = np.random.default_rng(3).gamma(0.5, 400, 5000)
    rain[:50], rain[50:60] = -99, -999
    survey = Extremes()
    for part in np.split(rain, 10):
        survey.add(part)
    with pytest.warns(LenkfWarning):
        assert survey.sentinels("x") == [-99, -999]


def test_zarrs_default_fill_of_zero_does_not_hide_zeros(read, tmp_path):
    zeros = {name: {"_FillValue": 0} for name in ("sst", "time", "lat")}
    field(np.where(GAPS, 0, truth())).to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=zeros)
    with pytest.warns(LenkfWarning, match="zeros are kept"):
        np.testing.assert_array_equal(values_of(read(tmp_path / "a.zarr")), np.nan_to_num(GAPPY))
    np.testing.assert_array_equal(values_of(read(tmp_path / "a.zarr", missing_value=0)), GAPPY)


def test_an_all_missing_field_is_refused(read):
    with pytest.raises(InputError, match="every value of sst is missing"):
        read(field(truth() * np.nan))
