"""The ready job files on a real SLURM and under mpirun."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hpc.waiting import wait_until
from runtime.walk import Walk, at_most, run_walk

import lenkf_dist
from lenkf_dist.runtime.clusters.queues import Slurm

pytestmark = pytest.mark.hpc

PROJECT = Path(__file__).parents[2]
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader"]
MPIRUN += ["--mca", "oob_tcp_if_include", "lo"]


@pytest.fixture(scope="module")
def winds(tmp_path_factory):
    """A corner of the sample, and its result without a cluster."""
    path = tmp_path_factory.mktemp("winds") / "pacific_winds.nc"
    with xr.open_dataset(PROJECT / "data/pacific_winds.nc") as sample:
        sample.vwnd[:24, 8:16, 30:42].drop_encoding().to_netcdf(path)
    return path, lenkf_dist.assimilate(path, model_error_sd=1.0, workers=0)


@pytest.fixture
def project(tmp_path, monkeypatch, winds):
    """A copy of the ready job files, in a folder whose name needs quoting."""
    folder = tmp_path / "my project"
    shutil.copytree(PROJECT / "cluster", folder / "cluster")
    for job in (folder / "cluster").glob("*.toml"):
        text = job.read_text().replace('# interface = "ib0"', 'interface = "lo"')
        job.write_text(text.replace("[assimilate]", "[assimilate]\nmodel_error_sd = 1.0"))
    (folder / "data").mkdir()
    shutil.copy(winds[0], folder / "data")
    monkeypatch.chdir(folder)
    return folder


def test_a_job_submitted_to_slurm_submits_its_workers(slurm, project, winds):
    job = slurm("sbatch", "--parsable", "--output=job.log", "cluster/slurm.sbatch")
    wait_until(lambda: not slurm("squeue", "--noheader"))
    log = (project / "job.log").read_text()
    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", job), log
    xr.testing.assert_equal(xr.open_zarr("build/winds-slurm.zarr"), winds[1])
    assert "24 of 24" in log
    assert not {"\r", "\x1b"} & set(log)
    assert "Traceback" not in log
    assert "Start worker at: tls://" in " ".join(next(project.glob("build/logs/*.err")).read_text().split())
    assert not list(project.rglob("*.pem"))


RIVER = """
import os
from pathlib import Path

import lenkf_dist


def flow(levels, rng):
    Path(__file__).with_name(f"ran-in-{os.environ.get('SLURM_JOB_ID')}").touch()
    return 0.8 * levels + 0.3 * rng.standard_normal(levels.shape)


MODEL = lenkf_dist.StateSpaceModel(
    propagate=flow, initial_mean=[0, 0, 0], initial_covariance=1, observation_noise=0.5
)
"""
RIVER_JOB = """
[assimilate]
inputs = "levels.nc"
output = "result.zarr"
model = "basin.river:MODEL"
members = 20
shard_size = 10
smooth = true
resume = true

[cluster]
kind = "slurm"
cores = 2
memory = "2GB"
interface = "lo"
"""


def test_a_users_model_beside_its_job_file_runs_under_slurm(slurm, tmp_path, monkeypatch):
    folder = tmp_path / "my project"
    (folder / "basin").mkdir(parents=True)
    (folder / "basin/river.py").write_text(RIVER)
    (folder / "job.toml").write_text(RIVER_JOB)
    levels = xr.DataArray(
        np.random.default_rng(0).standard_normal((6, 3)), dims=("time", "gauge"), name="level"
    )
    monkeypatch.chdir(tmp_path)
    for stages in (4, 6):
        levels[:stages].to_netcdf(folder / "levels.nc")
        ended = subprocess.run(
            ["lenkf", "run", folder / "job.toml"], capture_output=True, text=True, timeout=400
        )
        assert ended.returncode == 0, ended.stderr
    assert len({*folder.glob("basin/ran-in-[0-9]*")}) == 2
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    alone = lenkf_dist.assimilate(
        levels, model="basin.river:MODEL", members=20, shard_size=10, smooth=True, workers=0
    )
    xr.testing.assert_equal(xr.open_zarr("result.zarr"), alone)
    wait_until(lambda: not slurm("squeue", "--noheader"))


def test_a_slurm_job_that_ends_is_replaced(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(PROJECT / "tests"))
    monkeypatch.setattr("lenkf_dist.runtime.clusters.queues._SECONDS_UNTIL_REPLACED", 1)
    expire = at_most(1, tmp_path / "expired", partial(os.system, "scancel $SLURM_JOB_ID; sleep 60"))
    queue, walk = Slurm(cores=1, memory="1GB", interface="lo"), Walk(rounds=12)
    result = run_walk(replace(walk, events={5: expire}), output="a.zarr", _queue=queue, worker_timeout=120)
    xr.testing.assert_identical(result, run_walk(walk))
    assert len(list(tmp_path.glob("logs/*.err"))) == 2
    wait_until(lambda: not slurm("squeue", "--noheader"))


def test_the_scheduler_of_a_queue_admits_no_one_without_the_key(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    queue = Slurm(cores=1, memory="1GB", interface="lo", directives=("--hold",))
    with queue.start(tmp_path) as client:
        assert (tmp_path / "key.pem").stat().st_mode & 0o077 == 0
        with pytest.raises(OSError):
            Client(client.scheduler.address.replace("tls://", "tcp://"), timeout=2)
    wait_until(lambda: not slurm("squeue", "--noheader"))


def test_a_job_runs_under_mpirun(project, winds):
    def mpirun():
        command = [*MPIRUN, "-n", "4", "lenkf", "run", "cluster/mpi.toml"]
        return subprocess.run(command, capture_output=True, text=True, timeout=400)

    ended = mpirun()
    assert ended.returncode == 0, ended.stderr
    assert "scheduler at tls://" in ended.stderr
    assert "Traceback" not in ended.stderr
    xr.testing.assert_equal(xr.open_zarr("build/winds-mpi.zarr"), winds[1])

    (project / "data/pacific_winds.nc").unlink()
    ended = mpirun()
    assert ended.returncode == 2
    assert ended.stderr.count("no such file") == 1
    assert "Traceback" not in ended.stderr


def test_a_worker_on_another_file_system(tmp_path, monkeypatch):
    """It serves a run that needs no files, and one that does is refused."""
    hidden = tmp_path / "hidden"
    hidden.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(hidden))
    monkeypatch.setenv("PYTHONPATH", str(PROJECT / "tests"))
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        address = cluster.scheduler_address
        command = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', hidden]
        command += [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        with subprocess.Popen([*command, "--host", "127.0.0.1", "--no-dashboard"]) as worker:
            try:
                result = run_walk(Walk(), scheduler=address, checkpoint_seconds=0)
                with pytest.raises(lenkf_dist.InputError, match=r"cannot see .*hidden/a\.zarr"):
                    run_walk(Walk(), scheduler=address, output=hidden / "a.zarr")
            finally:
                worker.kill()
    xr.testing.assert_identical(result, run_walk(Walk()))
