"""Real worker processes that die, expire, join late or never come."""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_worker
from runtime.kalman import run_kalman
from runtime.walk import TINY, Walk, at_most, die, run_walk

from lenkf_dist import InputError, RunError
from lenkf_dist.core.method import Pace
from lenkf_dist.options import RunOptions
from lenkf_dist.runtime.clusters.local import local_cluster
from lenkf_dist.runtime.run import open_run

WALK = Walk(rounds=12, shards=3)
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3]))}


def listening(processes):
    connections = [found for process in processes for found in process.net_connections()]
    return {found.laddr for found in connections if found.status == psutil.CONN_LISTEN}


@pytest.fixture(scope="module")
def mortal():
    """A cluster as the product starts it, whose workers may be killed, and the sockets that it opened."""
    me = psutil.Process()
    before = listening([me, *me.children(recursive=True)])
    # Dask would otherwise let a task kill four workers, and starting them is dear.
    impatient = {"distributed.scheduler.allowed-failures": 1, "distributed.scheduler.worker-ttl": "1s"}
    with dask.config.set(impatient), local_cluster(2, 1e9) as client:
        yield client, listening([me, *me.children(recursive=True)]) - before


@pytest.fixture
def address(mortal):
    return mortal[0].scheduler.address


@pytest.fixture
def empty():
    with LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}
    ) as cluster:
        yield cluster


def test_a_local_cluster_listens_on_loopback_only(mortal):
    sockets = mortal[1]
    assert len(sockets) >= 6  # the scheduler, its HTTP port, two nannies and two workers
    assert {socket.ip for socket in sockets} == {"127.0.0.1"}


def test_a_program_that_a_model_starts_can_be_stopped_by_signals(mortal):
    assert mortal[0].submit(signal.pthread_sigmask, signal.SIG_BLOCK, []).result() == set()


def test_a_worker_may_hold_the_gil_for_longer_than_dask_would_wait(mortal, monkeypatch):
    client = mortal[0]
    before = client.run(os.getpid)
    # Dask waits for at least ten heartbeats, which would take 5 s.
    monkeypatch.setattr("distributed.scheduler.heartbeat_interval", lambda _: 0.1)
    walk = replace(WALK, events={2: lambda: ctypes.PyDLL(None).sleep(3)})
    xr.testing.assert_identical(run_walk(walk, scheduler=client.scheduler.address), run_walk(WALK))
    assert client.run(os.getpid) == before


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_model_may_use_multiprocessing_on_functions_of_the_users_script(mortal, start):
    script = {"__name__": "__main__"}
    exec("def double(x): return 2 * x", script)
    double = script["double"]

    def model():
        with multiprocessing.get_context(start).Pool(1) as pool:
            doubled = pool.map(double, [1, 2])
            return doubled, pool.apply(signal.getsignal, [signal.SIGTERM])

    assert mortal[0].submit(model, pure=False).result() == ([2, 4], signal.SIG_DFL)


def test_a_joined_cluster_that_forbids_multiprocessing_is_explained(address):
    def pool_in_a_daemon():
        multiprocessing.current_process().daemon = True
        try:
            multiprocessing.Pool(1)
        finally:
            multiprocessing.current_process().daemon = False

    with pytest.raises(InputError, match="start them with DASK_DISTRIBUTED__WORKER__DAEMON=False"):
        run_walk(replace(WALK, events={1: pool_in_a_daemon}), scheduler=address)


def test_a_job_too_large_for_the_workers_is_refused(address, tmp_path):
    with pytest.raises(InputError, match=r"about 3\.35 GB .* they have 1 GB; lower `members`"):
        run_walk(WALK, cost=replace(TINY, task_bytes=3e9), scheduler=address, output=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_an_error_on_a_worker_arrives_as_itself_and_without_noise(address, capfd):
    def refuse():
        raise InputError("member 3 is not finite")

    with pytest.raises(InputError, match=r"^member 3 is not finite$"):
        run_walk(replace(WALK, events={2: refuse}), scheduler=address)
    assert capfd.readouterr().err == ""


def test_a_model_that_cannot_travel_is_explained(address, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"cannot be sent to the workers.*lock"):
        run_walk(replace(WALK, events={99: threading.Lock()}), scheduler=address)
    (tmp_path / "only_here.py").write_text("def event(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="No module named 'only_here'"):
        run_walk(replace(WALK, events={1: __import__("only_here").event}), scheduler=address)


def test_the_scheduler_forgets_and_shards_stay_put(mortal, monkeypatch):
    monkeypatch.setattr("lenkf_dist.runtime.driver._LINEAGE_TASKS", 0)
    monkeypatch.setattr("lenkf_dist.runtime.driver._LINEAGE_TASKS_PER_WORKER", 20)
    client, known, walk = mortal[0], [], replace(WALK, rounds=60)
    monkeypatch.setattr(
        "lenkf_dist.results.store.MemoryResult.write",
        lambda *_: known.append(len(client.cluster.scheduler.tasks)),
    )
    run_walk(walk, scheduler=client.scheduler.address)
    assert max(known) < 2 * 40  # of 240 tasks
    with open_run(RunOptions(scheduler=client.scheduler.address)) as run:
        run.connect(TINY)
        homes = list(run.map(lambda _: os.getpid(), range(10)))
    assert homes[0] != homes[1]
    assert homes == homes[:2] * 5


def test_killed_workers_change_nothing(address, tmp_path, caplog):
    """One death is Dask's to mend. Two under one task make it give up, and the driver goes back."""
    events = {3: at_most(1, tmp_path / "first", die), 8: at_most(2, tmp_path / "second", die)}
    result = run_walk(
        replace(WALK, events=events), scheduler=address, output=tmp_path / "a.zarr", worker_timeout=60
    )
    xr.testing.assert_identical(result, run_walk(WALK))
    assert "going back to the last checkpoint" in caplog.text


def test_killed_workers_change_nothing_in_several_chains(mortal, tmp_path, monkeypatch, caplog):
    client, once = mortal[0], at_most(1, tmp_path / "killed", die)
    client.wait_for_workers(2)
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    options = {"scheduler": client.scheduler.address, "output": tmp_path / "a.zarr", "worker_timeout": 60}
    result = run_kalman(14, 3, pace=Pace(0.001, 4), watch=lambda _, step: step == 6 and once(), **options)
    xr.testing.assert_identical(result, run_kalman(14, 3))
    assert "going back to the last checkpoint" in caplog.text


def test_a_task_that_always_kills_its_worker_ends_the_run(mortal, monkeypatch):
    client = mortal[0]
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(RunError, match=r"stages stopped after [01] of 12: workers keep dying"):
        run_walk(replace(WALK, events={0: die}), scheduler=client.scheduler.address)


def test_a_joined_cluster_that_ends_silent_workers_is_explained(mortal, monkeypatch, tmp_path):
    client = mortal[0]
    client.wait_for_workers(2)
    scheduler, done = client.cluster.scheduler, threading.Event()
    monkeypatch.setattr(scheduler, "allowed_failures", 0)
    monkeypatch.setattr(scheduler, "worker_ttl", 300)

    async def five_minutes_pass():
        for marker in tmp_path.iterdir():
            if worker := scheduler.workers.get(marker.read_text()):
                worker.last_seen -= 301
                await scheduler.check_worker_ttl()

    def clock():
        while not done.wait(0.2):
            client.sync(five_minutes_pass)

    def hold_the_gil():
        (tmp_path / str(os.getpid())).write_text(get_worker().address)
        ctypes.PyDLL(None).sleep(60)

    ticking = threading.Thread(target=clock)
    ticking.start()
    try:
        with pytest.raises(RunError, match=r"silent for 300 s.*holds the GIL.*WORKER_TTL=None"):
            run_walk(replace(WALK, events={0: hold_the_gil}), scheduler=client.scheduler.address)
    finally:
        done.set()
        ticking.join()


def test_without_a_worker_the_job_says_so_and_ends(empty, tmp_path):
    with pytest.raises(RunError, match=r"no worker arrived within 0\.3 s"):
        run_walk(WALK, scheduler=empty.scheduler_address, worker_timeout=0.3, output=tmp_path / "a.zarr")
    with pytest.raises(InputError, match=r"scheduler file .* did not appear"):
        run_walk(WALK, scheduler_file=tmp_path / "none.json", worker_timeout=0.1)
    assert not list(tmp_path.iterdir())


def test_workers_may_come_late_and_expire(empty, tmp_path):
    """The first arrives after the job and is ended as a batch system would; its successor starts after."""
    command = [sys.executable, "-m", "distributed.cli.dask_worker", empty.scheduler_address, "--no-nanny"]
    command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    start = partial(subprocess.Popen, command, env=ENVIRONMENT, stderr=subprocess.DEVNULL)
    workers = [start()]
    relief = threading.Thread(target=lambda: (workers[0].wait(), workers.append(start())))
    relief.start()
    expire = at_most(1, tmp_path / "expired", partial(os.kill, workers[0].pid, signal.SIGTERM))
    try:
        with Client(empty) as current:
            current.write_scheduler_file(tmp_path / "scheduler.json")
            result = run_walk(replace(WALK, events={5: expire}), checkpoint_seconds=0)
            assert len(workers) == 2
            again = run_walk(WALK, scheduler_file=tmp_path / "scheduler.json")
    finally:
        workers[0].kill()
        relief.join()
        workers[1].kill()
        workers[1].wait()
    xr.testing.assert_identical(result, run_walk(WALK))
    xr.testing.assert_identical(again, result)


CLIENT = """
import os, signal, sys
from functools import partial
from runtime.walk import Walk, run_walk

target = {"SIGKILL": partial(os.kill, os.getpid()), "SIGTERM": partial(os.killpg, os.getpid())}[sys.argv[2]]
walk = Walk(rounds=400, events={7: partial(target, signal.Signals[sys.argv[2]])})
try:
    run_walk(walk, output=sys.argv[1], workers=1, checkpoint_seconds=float(sys.argv[3]))
except KeyboardInterrupt as stop:
    sys.exit(stop.exit_status)
"""


@pytest.mark.parametrize(("name", "interval", "status"), [("SIGKILL", 0, -9), ("SIGTERM", 600, 143)])
def test_a_killed_client_resumes_on_another_number_of_workers(scheduler, tmp_path, name, interval, status):
    """SIGKILL hits the client alone and SIGTERM the whole job. The script has no `__main__` guard."""
    (tmp_path / "client.py").write_text(CLIENT)
    output, walk = tmp_path / "a.zarr", Walk(rounds=400, stop_at=30)
    # The pipes close only once the workers have gone too.
    ended = subprocess.run(
        [sys.executable, tmp_path / "client.py", output, name, str(interval)],
        env=ENVIRONMENT,
        start_new_session=True,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert ended.returncode == status
    assert ended.stderr == "" or name == "SIGKILL"
    assert xr.open_zarr(output)["mean"][:7].notnull().all()
    resumed = run_walk(
        replace(walk, events={5: partial(int, "done before")}),
        output=output,
        resume=True,
        scheduler=scheduler,
    )
    xr.testing.assert_identical(resumed, run_walk(walk))


forks = pytest.mark.skipif(sys.platform != "linux", reason="workers are spawned")


@forks
def test_workers_are_born_with_the_libraries_and_their_own_random_numbers(mortal):
    def inherited():
        import gc

        return gc.get_freeze_count() > 0, "LENKF_NURSERY" in os.environ, os.environ.get("PYTHONSAFEPATH")

    assert list(mortal[0].run(inherited).values()) == [(True, False, None)] * 2
    assert len(set(mortal[0].run(eval, "__import__('numpy').random.random()").values())) == 2


@forks
def test_a_job_ends_its_nursery_and_runs_the_models_exit_handlers(tmp_path):
    script = """
import atexit, os, sys, psutil, lenkf_dist
def propagate(x):
    atexit.register(os.makedirs, os.environ["MARK"], exist_ok=True)
    return x
os.environ["MARK"] = sys.argv[1]
known = dict(initial_mean=[0], initial_covariance=1, observation_noise=1)
model = lenkf_dist.StateSpaceModel(propagate=propagate, **known)
before = dict(os.environ)
lenkf_dist.assimilate([[1.0], [2.0]], model=model, workers=1)
assert os.path.isdir(sys.argv[1])
assert not [one for one in psutil.Process().children() if "forkserver" in str(one.cmdline())]
assert {name for name in os.environ if name not in before} <= {"HDF5_USE_FILE_LOCKING"}
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "mark"], check=True, timeout=100)


@forks
def test_a_jobs_workers_outlive_an_earlier_job_in_another_thread():
    script = """
import os, dask, psutil
from concurrent.futures import ThreadPoolExecutor
from lenkf_dist.runtime.clusters.local import local_cluster
first, other = local_cluster(1, None), ThreadPoolExecutor(1)
other.submit(first.__enter__).result()
with local_cluster(1, None) as client:
    worker = client.submit(os.getpid, pure=False).result()
    other.submit(first.__exit__, None, None, None).result()
    assert "forkserver" in str(psutil.Process(worker).parent().cmdline())
    assert client.submit(os.getpid, pure=False).result() == worker
assert dask.config.get("distributed.worker.multiprocessing-method") == "spawn"
assert not [one for one in psutil.Process().children() if "forkserver" in str(one.cmdline())]
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=100)
