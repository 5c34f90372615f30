"""Outputs on file systems without `flock`."""

import ctypes
import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from runtime.walk import Walk, run_walk

import lenkf_dist
from lenkf_dist import InputError, locking
from lenkf_dist.locking import locked

HOLDER = """
import sys, time
from pathlib import Path
from lenkf_dist import locking

locking._BEAT_SECONDS = 0.02
with locking._lease(Path(sys.argv[1])):
    print(flush=True)
    time.sleep(60)
"""


@pytest.fixture
def output(tmp_path, monkeypatch, request):
    def flock(*_):
        raise OSError(getattr(request, "param", errno.ENOLCK), "no locks")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(locking, "_BEAT_SECONDS", 0.02)
    return tmp_path / "a.zarr"


@contextmanager
def holder(output):
    """Another job, and its heartbeat."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, output], text=True, **pipes) as job:
        try:
            job.stdout.readline()
            yield job, psutil.Process(job.pid).children()[0]
        finally:
            job.kill()


def assert_refused(output):
    with pytest.raises(InputError, match="another job is writing"), locked(output):
        pass


@pytest.mark.parametrize("output", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524], indirect=True)
def test_one_job_runs_and_a_second_is_refused(output):
    with locked(output):
        for _ in range(2):  # the first refusal must not have freed the lock
            assert_refused(output)
    assert not list(output.parent.iterdir())
    assert run_walk(Walk(rounds=1), output=output).status == "complete"
    assert {path.name for path in output.parent.iterdir()} == {"a.zarr", "a.zarr.checkpoint"}


def test_a_killed_job_does_not_lock_out_its_requeues_and_only_one_of_them_runs(output, monkeypatch):
    with holder(output) as (job, _):
        assert_refused(output)
        job.kill()
        job.stdout.read()  # which ends once the heartbeat has gone too
    monkeypatch.setattr(locking, "_LEASE_SECONDS", 1.5)
    together = threading.Barrier(4)
    with ExitStack() as held, ThreadPoolExecutor(4) as pool:

        def requeue():
            together.wait()
            held.enter_context(locked(output))

        errors = [future.exception() for future in [pool.submit(requeue) for _ in range(4)]]
    assert sorted(str(error)[:11] for error in errors) == ["None"] + ["another job"] * 3
    assert not list(output.parent.iterdir())


def test_the_marker_that_an_earlier_release_left_on_another_node_is_no_obstacle(output):
    (output.parent / ".a.zarr.lock").write_text("4242\nanother-node\n")
    assert run_walk(Walk(rounds=1), output=output).status == "complete"


def test_a_lease_is_renewed_while_compiled_code_holds_the_gil(output):
    with locked(output):
        assert_refused(output)  # by now the heartbeat has started
        (lease,) = output.parent.glob(".a.zarr.lease/*")
        before = int(lease.read_text())
        ctypes.PyDLL(None).usleep(500_000)
        assert int(lease.read_text()) > before + 3


def test_a_suspended_job_that_lost_its_lease_ends_when_it_wakes(output, monkeypatch):
    monkeypatch.setattr(locking, "_LEASE_SECONDS", 0.2)
    with holder(output) as (job, heartbeat):
        heartbeat.suspend()
        time.sleep(0.1)
        with locked(output):
            heartbeat.resume()
            assert job.wait(30) == -signal.SIGKILL
            assert "this job stalled, and another took" in job.stderr.read()


def test_an_error_of_the_job_is_not_blamed_on_the_lock(output):
    with pytest.raises(PermissionError), locked(output):
        raise PermissionError
    output.touch()
    with pytest.raises(InputError, match=r"cannot write .*Not a directory"), locked(output / "b.zarr"):
        pass


NETCDF = """
import sys
from pathlib import Path
from lenkf_dist.observations.fields.opening import open_raw

if sys.argv[1] == "late":
    import netCDF4
print(open_raw(Path("in.nc")).sizes["time"])
from runtime.walk import Walk, run_walk
print(run_walk(Walk(rounds=1), output="out.nc").status)
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="replaces libc's flock")
def test_netcdf_is_read_and_written_although_hdf5_wants_locks(tmp_path):
    (tmp_path / "shim.c").write_text("#include <errno.h>\nint flock(int f,int o) { errno = 524; return -1; }")
    subprocess.run(["cc", "-shared", "-fPIC", "shim.c", "-o", "shim.so"], cwd=tmp_path, check=True)
    xr.Dataset({"v": ("time", np.zeros(3))}).to_netcdf(tmp_path / "in.nc", engine="netcdf4")
    folders = os.pathsep.join(str(Path(file).parents[1]) for file in (__file__, lenkf_dist.__file__))
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "shim.so"), "PYTHONPATH": folders}
    environment.pop("HDF5_USE_FILE_LOCKING", None)

    def run(when):
        command = [sys.executable, "-c", NETCDF, when]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert run("early").stdout.split() == ["3", "complete"]
    assert "set HDF5_USE_FILE_LOCKING=FALSE before Python starts" in run("late").stderr
