"""No output replaces anything that its run reads."""

import os
from functools import partial
from pathlib import Path

import dask.dataframe
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from runtime.walk import contents

from lenkf_dist import InputError, Observation, StateSpaceModel, assimilate, ingest, invert, report
from lenkf_dist.cli.main import main
from lenkf_dist.reads import files_read_by

FIELD = xr.Dataset(
    {"v": (("time", "lat", "lon"), np.random.default_rng(0).standard_normal((8, 2, 2)))},
    {"time": xr.date_range("2000", periods=8, freq="MS"), "lat": [0.0, 5], "lon": [0.0, 5]},
)
POINTS = FIELD.to_dataframe().reset_index()
TABLE = POINTS[["lat", "v"]]


def own(**changes):
    usual = {"propagate": np.negative, "initial_mean": np.zeros(4), "initial_covariance": 1}
    return StateSpaceModel(**usual | changes, observation_noise=1)


@pytest.fixture(scope="module")
def _files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    FIELD.to_netcdf(folder / "in.nc")
    FIELD.assign_coords(time=xr.date_range("1999", periods=8, freq="MS")).to_netcdf(folder / "early.nc")
    FIELD.to_netcdf(folder / "classic.nc", engine="scipy")
    FIELD.to_zarr(folder / "in.zarr", consolidated=False)
    TABLE.to_csv(folder / "t.csv", index=False)
    TABLE.to_xarray().to_zarr(folder / "t.zarr", consolidated=False)
    (folder / "parts").mkdir()
    TABLE.to_parquet(folder / "parts/0.parquet")
    np.save(folder / "y.npy", np.zeros((8, 4)))
    (folder / "cov.txt").write_text("1 0\n0 1\n")
    (folder / "scheduler.json").write_text("{}")
    (folder / ".partial.s.zarr").write_bytes((folder / "in.nc").read_bytes())
    (folder / "soft.nc").symlink_to("in.nc")
    os.link(folder / "in.nc", folder / "hard.nc")
    assimilate(np.zeros((3, 4)), folder / "result.zarr", model=own(), members=4)
    return folder


@pytest.fixture(autouse=True)
def _untouched(_files, monkeypatch):
    monkeypatch.chdir(_files)
    before = contents(_files)
    yield
    assert contents(_files) == before


def lazy(name="in.zarr", **options):
    return xr.open_zarr(name, consolidated=False, **options)


FORMS = {
    "path": (lambda: "in.nc", "in.nc"),
    "glob": (lambda: ["early.nc", "i*.nc"], "in.nc"),
    "symlinked input": (lambda: "soft.nc", "in.nc"),
    "symlinked output": (lambda: "in.nc", "soft.nc"),
    "hard link": (lambda: "in.nc", "hard.nc"),
    "inside a store": (lambda: "in.zarr", "in.zarr/v"),
    "opened": (lambda: xr.open_dataset("in.nc"), "in.nc"),
    "loaded": (lambda: xr.load_dataset("in.nc"), "in.nc"),
    "arithmetic": (lambda: xr.load_dataset("in.nc").v[1:] * 2, "in.nc"),
    "classic": (lambda: xr.open_dataset("classic.nc", engine="scipy").v, "classic.nc"),
    "many files": (lambda: xr.open_mfdataset(["early.nc", "in.nc"]).v + 1, "in.nc"),
    "zarr": (lazy, "in.zarr"),
    "loaded zarr": (lambda: lazy().load(), "in.zarr"),
    "zarr without dask": (lambda: lazy(chunks=None).v.isel(lat=[1, 0]), "in.zarr"),
    "zarr arithmetic": (lambda: lazy().v.where(lazy().v > -9) - 1, "in.zarr"),
}


@pytest.mark.parametrize("model", ["field", "lstm", own()], ids=["field", "lstm", "own"])
@pytest.mark.parametrize("form", FORMS)
def test_assimilate_spares_its_observations(form, model):
    make, output = FORMS[form]
    is_unread = form == "glob" and not isinstance(model, str)
    with pytest.raises(InputError, match=None if is_unread else "would overwrite the input"):
        assimilate(make(), output, model=model, overwrite=True)


def forced_by(forcing):
    return lambda x, stage: x + float(forcing[stage, 0, 0])


CALLS = {
    "in.nc": [
        lambda to: assimilate(POINTS, **to, grid="in.nc"),
        lambda to: assimilate(POINTS, **to, grid=Path("in.nc"), model="lstm"),
        lambda to: assimilate(FIELD, **to, model=own(initial_mean=xr.load_dataset("in.nc").v[0])),
        lambda to: assimilate(list(xr.open_dataset("in.nc").v), **to, model=own()),
        lambda to: assimilate([Observation(xr.open_dataset("in.nc").v[0])], **to, model=own()),
    ],
    "in.zarr": [
        lambda to: ingest(lazy().v * 2, **to),
        lambda to: ingest(POINTS, **to, grid=Path("in.zarr")),
        lambda to: assimilate(zarr.open_array("in.zarr/v"), **to, model=own()),
        lambda to: assimilate(lazy().v.data, **to, model=own()),
        lambda to: assimilate(FIELD, **to, model=own(propagate=forced_by(lazy().v))),
    ],
    "y.npy": [lambda to: assimilate(np.asarray(np.load("y.npy", mmap_mode="r"))[1:], **to, model=own())],
    "t.zarr": [
        lambda to: ingest(lazy("t.zarr"), **to, response="v"),
        lambda to: invert(lazy("t.zarr") * 2, **to, response="v"),
        lambda to: invert((lazy("t.zarr").lat, lazy("t.zarr").v), **to),
        lambda to: invert(TABLE, **to, response="v", predict=lazy("t.zarr")),
    ],
    "t.csv": [
        lambda to: invert(TABLE, **to, response="v", predict="t.c*"),
        lambda to: invert(dask.dataframe.read_csv("t.csv"), **to, response="v"),
    ],
    "parts/0.parquet": [
        lambda to: ingest("parts", **to, response="v"),
        lambda to: invert(dask.dataframe.read_parquet("parts"), **to, response="v"),
    ],
    "cov.txt": [lambda to: invert(TABLE, **to, response="v", noise_covariance="cov.txt")],
    "scheduler.json": [lambda to: invert(TABLE, **to, response="v", scheduler_file="scheduler.json")],
    "result.zarr": [
        lambda to: report("result.zarr", **to),
        lambda to: report(xr.open_zarr("result.zarr") * 1, **to),
    ],
}


@pytest.mark.parametrize(("output", "call"), [(name, call) for name in CALLS for call in CALLS[name]])
def test_every_other_argument_is_spared(output, call):
    with pytest.raises(InputError, match="would overwrite the input"):
        call({"output": output, "overwrite": True})


def test_an_input_under_a_working_name_is_spared():
    with pytest.raises(InputError, match="which this job may clear"):
        ingest(".partial.s.zarr", "s.zarr")


def test_only_what_is_read_is_found():
    with xr.open_dataset("early.nc"), netCDF4.Dataset("classic.nc") as file:
        labelled = lazy().assign_attrs(history=str(Path("early.nc").resolve()))
        found = files_read_by([labelled, xr.open_dataset("in.nc"), partial(print, file["v"], Path("t.csv"))])
    assert {path.relative_to(Path.cwd()).parts[0] for path in map(Path.resolve, found)} == {
        "in.zarr",
        "in.nc",
        "classic.nc",
    }


@pytest.mark.parametrize(
    "steps",
    [
        'assimilate = {inputs = "IN/in.nc", output = "job.toml"}',
        'ingest = {inputs = "IN/in.nc", output = "s.zarr"}\n'
        'assimilate = {inputs = "s.zarr", output = "IN/in.nc"}',
        'assimilate = {inputs = "IN/i*.nc", output = "r.zarr"}\n'
        'report = {result = "r.zarr", output = "IN/in.nc"}',
        'ingest = {inputs = "IN/in.nc", output = "s.json"}\n'
        'assimilate = {inputs = "IN/in.nc", output = "r.zarr"}\n'
        'cluster = {kind = "scheduler", scheduler_file = "s.json"}',
        'assimilate = {inputs = "IN/in.nc", output = "r.zarr"}\n'
        'invert = {table = "IN/t.csv", response = "v", output = "r.zarr"}',
    ],
)
def test_a_job_is_refused_before_its_first_step(tmp_path, capsys, steps):
    (job := tmp_path / "job.toml").write_text(steps.replace("IN", str(Path.cwd())))
    assert main(["run", str(job), "--overwrite"]) == InputError.exit_status
    assert "would overwrite" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [job]
