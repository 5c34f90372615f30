"""A resume trusts only its own result, and keeps what the user added to it."""

import shutil
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from runtime.walk import Failure, Walk, contents, fail, run_walk

from lenkf_dist import InputError, LenkfWarning, RunError, StateSpaceModel, assimilate, invert
from lenkf_dist.outputs import beside, remove

SHORT, LONG = Walk(rounds=4), Walk(rounds=6)
VALUES = np.random.default_rng(0).standard_normal((2, 8, 2, 3))
COORDS = {"time": xr.date_range("2000", periods=8, freq="MS"), "lat": [0.0, 5], "lon": [0.0, 5, 10]}
MODEL = StateSpaceModel(
    propagate=np.negative, initial_mean=np.zeros(6), initial_covariance=1, observation_noise=1
)
RUNS = {
    "field": lambda values, output, **options: assimilate(
        xr.DataArray(values, COORDS, name="v").T, output, members=4, model_error_sd=1, holdout=0.2, **options
    ),
    "own": lambda values, output, **options: assimilate(values, output, model=MODEL, members=4, **options),
    "invert": lambda values, output, **options: invert(
        (values.reshape(-1, 2)[:, :1], values.ravel()[1::2]), output, noise_sd=1, draws=640, **options
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(params=["a.zarr", "a.nc"])
def output(request, tmp_path):
    return tmp_path / request.param


@pytest.fixture(params=[True, False], ids=["checksums", "released"])
def age(request, monkeypatch):
    """Release 0.1.0 wrote the same files, but for the checksums and the version of a checkpoint."""
    monkeypatch.setattr("lenkf_dist.jobs.assimilation.state_space_estimation.spread_over_shards", unchanged)

    def make_released(output):
        (folder := beside(output, ".checkpoint") / "run").joinpath("checksums.jsonl").unlink()
        for marker in folder.glob("*/latest.json"):
            marker.write_text(marker.read_text().replace('"version": 2', '"version": 1'))

    return (lambda _: None) if request.param else make_released


def unchanged(method, submit, state):
    return state


def put(source, target):
    remove(target)
    (shutil.copytree if source.is_dir() else shutil.copy)(source, target)


def assert_refused(output, resume):
    before = contents(output) if output.is_dir() else output.read_bytes()
    with pytest.raises(InputError, match="not the result that its checkpoint belongs to"):
        resume()
    assert (contents(output) if output.is_dir() else output.read_bytes()) == before


@pytest.mark.filterwarnings("ignore:.*computed again")
@pytest.mark.parametrize("rounds", [6, 7])
def test_an_older_backup_leaves_no_gap(output, age, rounds):
    run_walk(SHORT, output=output)
    put(output, backup := output.with_name("backup"))
    run_walk(LONG, output=output, resume=True)
    put(backup, output)
    age(output)
    for walk in (replace(LONG, rounds=rounds), replace(LONG, rounds=8)):
        xr.testing.assert_identical(run_walk(walk, output=output, resume=True), run_walk(walk))


def test_one_older_chunk_leaves_no_gap(tmp_path, age):
    run_walk(SHORT, output=(output := tmp_path / "a.zarr"))
    old = (output / "mean/c.0.0").read_bytes()
    run_walk(LONG, output=output, resume=True)
    (output / "mean/c.0.0").write_bytes(old)
    age(output)
    with pytest.warns(LenkfWarning, match="computed again"):
        xr.testing.assert_identical(run_walk(LONG, output=output, resume=True), run_walk(LONG))


def test_a_chunk_lost_during_the_run_is_not_called_complete(tmp_path):
    walk = Walk(width=2**17, rounds=4, events={3: (tmp_path / "a.zarr/mean/c.0.0").unlink})
    with pytest.raises(RunError, match="files were removed"):
        run_walk(walk, output=tmp_path / "a.zarr")
    assert xr.open_zarr(tmp_path / "a.zarr").status == "unfinished"


def test_a_result_newer_than_its_checkpoint_is_not_cut_short(output, age):
    run_walk(SHORT, output=output)
    run_walk(LONG, output=(newer := output.with_stem("b")))
    put(newer, output)
    age(output)
    assert_refused(output, lambda: run_walk(SHORT, output=output, resume=True))


def test_a_result_is_not_taken_by_a_run_that_wrote_nothing(output):
    with pytest.raises(Failure):
        run_walk(replace(LONG, events={0: fail}), output=output, fit=lambda: {"offset": np.ones(1)})
    run_walk(LONG, output=(other := output.with_stem("b")))
    put(other, output)
    assert_refused(output, lambda: run_walk(LONG, output=output, resume=True))


@pytest.mark.parametrize(
    ("method", "name"), [("field", "a.zarr"), ("own", "a.nc"), ("invert", "a.zarr"), ("invert", "a.nc")]
)
def test_the_result_of_other_data_is_refused(tmp_path, age, method, name):
    output = tmp_path / name
    run, other, own = RUNS[method], output.with_stem("b"), output.with_stem("own")
    first = run(VALUES[0], output).load()
    first.close()
    run(np.concatenate([VALUES[0, :6], VALUES[1, 6:]]), other).close()
    put(output, own)
    put(other, output)
    age(output)
    assert_refused(output, lambda: run(VALUES[0], output, resume=True))
    put(own, output)
    for _ in range(2):
        with run(VALUES[0], output, resume=True) as again:
            xr.testing.assert_identical(again, first)


def add(dataset, output, **options):
    (dataset.to_zarr if output.is_dir() else dataset.to_netcdf)(output, mode="a", **options)


@pytest.mark.parametrize("walk", [SHORT, LONG], ids=["same", "longer"])
def test_what_the_user_added_survives(output, walk):
    first = run_walk(SHORT, output=output)
    mine = xr.Dataset(
        {
            "anomaly": (("x", "time"), np.ones((3, 4), "f4"), {"units": "K"}),
            "packed": xr.Variable("time", np.arange(4.0), encoding={"dtype": "i2", "_FillValue": -9}),
            "checked": ("time", xr.date_range("2000", periods=4)),
            "mask": ("x", [True, False, True]),
            "site": ("place", np.array(["a", "bc"], object)),
            "level": 850,
        },
        attrs=first.attrs | {"project": "mine", "title": "My winds"},
    ).set_coords("level")
    add(mine, output)
    add(notes := xr.Dataset({"n": ("time", [1, 2])}, attrs={"by": "me"}), output, group="notes/old")
    if output.is_dir():
        import zarr

        zarr.open_array(output / "mean").attrs["comment"] = "checked"
        for name in ("README", "mean/c.txt", "last/README"):
            (output / name).write_text("mine")
    else:
        with netCDF4.Dataset(output, "a") as file:
            file["mean"].comment = "checked"
            kind = file.createEnumType("u1", "quality", {"bad": 0, "good": 1})
            file["notes"].createVariable("verdict", kind, ("x",), fill_value=0)[:] = [1, 0, 1]

    for _ in range(2):
        result, plain = run_walk(walk, output=output, resume=True), run_walk(walk)
        for name in mine.variables:
            xr.testing.assert_identical(result.isel(time=slice(4))[name].variable, mine[name].variable)
            assert "time" not in mine[name].dims or result[name].isel(time=slice(4, None)).isnull().all()
        assert (result.project, result.title, result["mean"].comment) == ("mine", "My winds", "checked")
        assert "level" in result.coords and result.status == "complete"
        xr.testing.assert_equal(result[["mean", "last"]].drop_vars("level"), plain)
        xr.testing.assert_identical(xr.load_dataset(output, group="notes/old"), notes)
    if output.is_dir():
        assert [(output / name).read_text() for name in ("README", "mean/c.txt", "last/README")] == [
            "mine"
        ] * 3
    else:
        assert xr.load_dataset(output, group="notes").verdict.fillna(0).values.tolist() == [1, 0, 1]


def test_integers_that_cannot_be_missing_are_lengthened_with_a_warning(output):
    add(xr.Dataset({"flag": ("time", [1, 2, 3, 4])}, attrs=run_walk(SHORT, output=output).attrs), output)
    with pytest.warns(LenkfWarning, match="flag has no _FillValue"):
        assert run_walk(LONG, output=output, resume=True).flag.values.tolist() == [1, 2, 3, 4, 0, 0]


def test_a_variable_added_by_xarray_alone_does_not_block_the_resume(output, age):
    run_walk(SHORT, output=output)
    age(output)
    add(xr.Dataset({"mine": ("time", np.ones(4))}), output)
    assert run_walk(LONG, output=output, resume=True).mine.sum() == 4


def test_a_variable_that_cannot_fit_the_new_result_is_refused(output):
    rows = np.ones((3, 1))
    with RUNS["invert"](VALUES[0], output, predict=rows) as first:
        attrs = first.attrs
    add(xr.Dataset({"truth": ("row", np.ones(3))}, attrs=attrs), output)
    with pytest.raises(InputError, match="truth has 3 values along row, and this run has 2"):
        RUNS["invert"](VALUES[0], output, predict=rows[:2], resume=True)
    with RUNS["invert"](VALUES[0], output, resume=True) as result:
        assert result.truth.sum() == 3 and result.status == "complete"
