"""Flags, codes, errors, and what must not be averaged or merged."""

import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import DAYS, advised, field, save, truth, values_of

from lenkf_dist import InputError
from lenkf_dist.cli.main import main
from lenkf_dist.observations.fields.store import FieldStore

DIMS = ("time", "lat", "lon")
LEVELS = np.random.default_rng(1).integers(0, 4, truth().shape).astype("i1")
MEANINGS = {"flag_values": np.arange(4, dtype="i1"), "flag_meanings": "no_data bad acceptable best"}
GOOD = np.where(LEVELS >= 2, truth(), np.nan)


def test_an_unused_flag_is_named_with_a_choice_that_works(peek):
    dataset = field().assign(quality_level=(DIMS, LEVELS, MEANINGS))
    found = peek(dataset, **advised(peek(dataset).remarks))
    np.testing.assert_array_equal(found.values, GOOD)
    assert not found.remarks
    assert not peek(field().assign(wind=(DIMS, truth()), wind_qc=(DIMS, LEVELS)), var="sst").remarks


@pytest.mark.parametrize(
    ("flag", "choice", "expected"),
    [
        (xr.Variable(DIMS, LEVELS, MEANINGS), "best,acceptable", GOOD),
        (xr.Variable(DIMS, LEVELS).transpose("lon", "time", "lat"), "2:", GOOD),
        (xr.Variable(DIMS, LEVELS.astype("S1")), "2:3", GOOD),
        (xr.Variable(DIMS, LEVELS, {"scale_factor": 0.25}), "0.5:1", GOOD),
        (xr.Variable(DIMS[1:], LEVELS[0]), "2,3", np.where(LEVELS[0] >= 2, truth(), np.nan)),
        (xr.Variable("time", LEVELS[:, 0, 0]), "2,3", np.where(LEVELS[:, :1, :1] >= 2, truth(), np.nan)),
    ],
)
def test_any_variable_selects(peek, tmp_path, tiny_blocks, flag, choice, expected):
    path = save(field().assign(q=flag), tmp_path / "a.nc")
    found = peek(path, var="sst", sel=[f"q={choice}", "lon=170:190"])
    np.testing.assert_array_equal(found.values, expected[:, :, 1:])


@pytest.mark.parametrize(
    ("attrs", "codes", "scale"),
    [({"scale_factor": 0.01}, [251, 254], 0.01), ({}, [200, 250], 1), ({"units": "mm"}, [10, 11], 1)],
)
def test_codes_are_not_measurements(peek, attrs, codes, scale):
    stored = np.where(LEVELS < 2, np.take(codes, LEVELS % 2), LEVELS).astype("u1")
    dataset = field(stored, flag_values=np.array(codes, "u1"), flag_meanings="coast land", **attrs)
    for form in (dataset, xr.decode_cf(dataset)):
        np.testing.assert_allclose(peek(form).values, np.where(LEVELS < 2, np.nan, LEVELS * scale))


def test_classes_are_not_codes(peek):
    with pytest.raises(InputError, match="only flags or classes") as refusal:
        peek(field(LEVELS, **MEANINGS))
    np.testing.assert_array_equal(peek(field(LEVELS, **MEANINGS), **advised(refusal.value)).values, LEVELS)


def test_the_command_keeps_errors_and_says_how_it_read(tmp_path, capsys):
    errors = np.where(LEVELS == 3, 0.5, np.where(LEVELS == 2, 2.0, 1.0))
    errors[0, 0], present = np.nan, np.isfinite(GOOD)
    path = save(field().assign(qc=(DIMS, LEVELS, MEANINGS), sd=(DIMS, errors)), tmp_path / "a.nc")
    words = ["--var", "sst", "--sel", "qc=2:3", "--error-var", "sd", "-o", str(tmp_path / "a.zarr")]
    assert main(["ingest", str(path), *words]) == 0
    printed, store = capsys.readouterr().out, FieldStore(tmp_path / "a.zarr")
    for words in (
        "sst, 6 steps from 2000-01-01 to 2000-01-06",
        "lat -10 to 10, lon 160 to 190",
        f"{np.sum(~present)} values that do not meet --sel qc=2:3",
        f"{present[0, 0].sum()} values that have no positive error",
    ):
        assert words in printed
    assert store.has_errors and not store.is_binned
    np.testing.assert_array_equal(values_of(store), GOOD + 0 * errors)
    np.testing.assert_array_equal(store.read_weights(1), np.where(present, errors**-2, 0)[1].ravel())


@pytest.mark.parametrize("dim", ["expver", "orbit", "depth"])
def test_slices_that_never_overlap_are_merged_unless_they_are_levels(peek, dim):
    halves = [field(GOOD), field(np.where(LEVELS < 2, truth(), np.nan))]
    dataset = xr.concat(halves, xr.DataArray([1, 5], dims=dim))
    if dim != "depth":
        np.testing.assert_array_equal(peek(dataset).values, truth())
        dataset["sst"][1, -1] = 0.0
    with pytest.raises(InputError, match=f"2 values of {dim}") as refusal:
        peek(dataset)
    np.testing.assert_array_equal(peek(dataset, **advised(refusal.value)).values, GOOD)


def profiles():
    """Each value is its depth."""
    depths = np.tile([5.0, 50, 200], (4, 1))
    places = {name: ("profile", 30 + np.arange(4) / 10) for name in ("LATITUDE", "LONGITUDE")}
    along = {"TEMP": depths, "PRES": depths, "TEMP_QC": np.full(depths.shape, b"1")}
    variables = {name: (("profile", "N_LEVELS"), values) for name, values in along.items()}
    return xr.Dataset({"JULD": ("profile", np.arange(4), DAYS), **places, **variables})


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (profiles(), 5),
        (profiles().drop_vars("PRES"), 5),
        (xr.decode_cf(profiles()).rename(JULD="time").to_dataframe().reset_index(drop=True), 5),
        (xr.decode_cf(profiles()).rename(JULD="time", PRES="height (m)").to_dataframe()[::-1][:2], 50),
    ],
    ids=["pressures", "bare levels", "table", "mast"],
)
def test_points_are_not_averaged_across_depths_unasked(peek, source, expected):
    options = {"var": "TEMP", "grid": 2, "time_step": "1month"}
    with pytest.raises(InputError, match="choose a depth or level") as refusal:
        peek(source, sel="TEMP_QC=1", **options)
    assert peek(source, **options, **advised(refusal.value)).values.item() == expected
