"""What earlier releases stored still opens, whole, and resumes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from stored.make_example import GRIDDED_RUNS, OWN_MODEL

import lenkf_dist
from lenkf_dist.cli.main import main


@pytest.fixture(
    autouse=True, params=sorted(Path(__file__).parent.glob("release_*.zip")), ids=lambda path: path.stem
)
def _unpacked(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)


def check_continued(before, after):
    assert np.array_equal(after.analysis_mean[:9], before.analysis_mean)
    assert np.isfinite(after.analysis_sd[9]).all()


def test_gridded_runs_take_a_new_step_from_a_stored_field():
    stored = [name for name in GRIDDED_RUNS if Path(f"{name}_result.zarr").exists()]
    assert len(stored) >= 2
    for name in stored:
        before = xr.open_zarr(f"{name}_result.zarr").load()
        after = lenkf_dist.assimilate("field.zarr", f"{name}_result.zarr", resume=True, **GRIDDED_RUNS[name])
        check_continued(before, after)
        assert np.array_equal(after.observed, xr.open_zarr("field.zarr").x)
        assert after.keys() == before.keys()
        assert all(np.isfinite(after[one]).all() for one in after if one.startswith("smoothed"))


def test_a_users_model_takes_a_new_step():
    before, values = xr.load_dataset("own_result.nc"), xr.open_zarr("field.zarr").x.values[:, :, 0]
    check_continued(
        before, lenkf_dist.assimilate(values, "own_result.nc", model=OWN_MODEL, members=8, resume=True)
    )


def test_a_posterior_resumes_predicts_and_agrees_with_its_table():
    before = xr.open_zarr("posterior.zarr").load()
    xr.testing.assert_allclose(
        lenkf_dist.invert("table.zarr", "posterior.zarr", draws=20, resume=True), before
    )
    line = np.polyfit(*(xr.open_zarr("table.zarr")[name].values.ravel() for name in "xy"), 1)
    predicted = lenkf_dist.predict("posterior.zarr", xr.Dataset({"lon": ("row", [5.0])}))
    assert predicted.prediction_mean.item() == pytest.approx(np.polyval(line, 5), abs=0.05)


def test_a_job_file_runs():
    assert main(["run", "job.toml", "--quiet"]) == 0
    assert xr.load_dataset("from_job.nc").status == "complete"
