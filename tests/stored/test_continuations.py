"""Runs that a release stored go on as they would have there, within Monte Carlo error."""

import shutil
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stored.runs import ARCHIVED, CYCLED, LIMIT, RUNS, SAVED_FILTERS, STEPS, cycled, departures

import lenkf_dist

pytestmark = pytest.mark.filterwarnings(
    "error::lenkf_dist.LenkfWarning",
    "ignore:the run has not converged",
    "ignore:EM did not converge",
    "ignore:.*has hardly moved",
)

STORED_WITH_PYTHON = (3, 11)
# The arrays of 0.1.0's checkpoints that hold members, and the axis that they lie along.
MEMBER_AXES = {"samples": -2} | dict.fromkeys(
    ["states", "core", "inputs", "along", "recurrent", "readout", "memory", "hidden"], 0
)
SCRAMBLES = {
    "set to 100": lambda values, _: np.full_like(values, 100),
    "anomalies shrunk": lambda values, axis: 0.25 * values + 0.75 * values.mean(axis, keepdims=True),
    "moved by one sd": lambda values, axis: values + values.std(axis, keepdims=True),
}
# One run of each method. Those of the second list soon regain their spread, or report little of it.
SHRUNK = ["field", "field-poisson", "own", "own-nonlinear", "own-stochastic"]
MOVED = ["field-mixture", "lstm", "lstm-paper", "pooled", "batched", "printed", "diagonal"]


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for release in ARCHIVED:
        packed = Path(__file__).with_name(f"runs_{release}.tar.xz")
        shutil.unpack_archive(packed, folder / release, filter="data")
    return folder


@pytest.fixture
def release():
    return "0.1.0"


@pytest.fixture
def archive(archives, release):
    return archives / release


@pytest.fixture
def folder(name, archive, tmp_path):
    return shutil.copytree(archive / name, tmp_path / name)


def resume(name, archive, folder):
    try:
        return RUNS[name](archive / "inputs", folder, resume=True)
    except lenkf_dist.InputError as error:
        if "propagate" in str(error) and sys.version_info[:2] != STORED_WITH_PYTHON:
            pytest.skip("0.1.0 knew a function by its bytecode, which differs in this Python")
        raise


@pytest.mark.parametrize(("release", "name"), [(one, name) for one in ARCHIVED for name in ARCHIVED[one]])
def test_a_stored_run_continues_within_its_monte_carlo_error(name, archive, folder):
    run = RUNS[name]
    before = xr.load_dataset(folder / run.output)
    after = resume(name, archive, folder).compute(scheduler="synchronous")
    assert after.status == "complete"
    found = departures(after, xr.load_dataset(folder / "expected.nc"))
    assert max(found.values()) < LIMIT, found
    if run.smooths and run.stop is None:  # new steps revise the smoothed estimate
        before = before.drop_vars([one for one in before if "smoothed" in one]).drop_sel(estimate="smoothed")
        after = after.drop_sel(estimate="smoothed")
    for variable, stored in before.items():
        if run.is_inversion or "time" in stored.dims:
            now = after[variable].isel(time=slice(before.sizes.get("time")), missing_dims="ignore")
            written = stored.notnull().values
            np.testing.assert_allclose(now.values[written], stored.values[written], 1e-6, err_msg=variable)


@pytest.mark.parametrize("release", SAVED_FILTERS)
def test_a_saved_filter_continues(archive):
    cycle = lenkf_dist.Filter.load(archive / "filter.npz", CYCLED.settings["model"])
    found = departures(cycled(cycle, archive / "inputs", STEPS), xr.load_dataset(archive / "filter.nc"))
    assert max(found.values()) < LIMIT, found


@pytest.mark.parametrize(
    ("name", "scramble"),
    [
        *product(SHRUNK, ["anomalies shrunk"]),
        *product(MOVED, ["moved by one sd"]),
        *product(["own-em", "pooled-warming"], ["set to 100"]),
    ],
)
def test_scrambled_members_are_noticed(name, scramble, archive, folder):
    for path in folder.rglob("round-*.npz"):
        with np.load(path) as file:
            arrays = dict(file)
        for key in arrays.keys() & MEMBER_AXES:
            arrays[key] = SCRAMBLES[scramble](arrays[key], MEMBER_AXES[key])
        np.savez(path, **arrays)
    try:
        after = resume(name, archive, folder)
    except (lenkf_dist.DivergenceError, lenkf_dist.LenkfWarning):
        assert scramble == "set to 100"
    else:
        found = departures(after, xr.load_dataset(folder / "expected.nc"))
        assert max(found.values()) > LIMIT, found
