"""A file system that really fills, where even a rename or a marker may fail."""

import subprocess

import pytest
import xarray as xr
from runtime.walk import Walk, run_walk

from lenkf_dist import RunError

pytestmark = pytest.mark.hpc


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_a_run_resumes_as_the_disk_grows(tmp_path, name):
    walk, failures = Walk(rounds=12, width=4000), 0
    subprocess.run(["mount", "-t", "tmpfs", "none", tmp_path], check=True)
    try:
        for kilobytes in range(8, 4000, 64):
            subprocess.run(["mount", "-o", f"remount,size={kilobytes}k", tmp_path], check=True)
            try:
                result = run_walk(walk, output=tmp_path / name, resume=True, checkpoint_seconds=0)
                break
            except RunError as error:
                assert "space" in str(error)
                failures += 1
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
    assert failures > 5
    xr.testing.assert_identical(result, run_walk(walk))
