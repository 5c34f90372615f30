import asyncio
import compileall
import gc
import os
import sys
import threading
from pathlib import Path

import cloudpickle
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

TESTS = Path(__file__).parent


def pytest_sessionstart():
    # Where PYTHONDONTWRITEBYTECODE is set, each worker and subprocess would compile the package again.
    compileall.compile_dir(TESTS.parent / "lenkf_dist", quiet=2)
    # Only a power cut could tell. One test checks the order of the calls, and workers make real ones.
    os.fsync = os.fstat
    sys.dont_write_bytecode = False  # for the tests' rewritten assertions
    asyncio.to_thread = _in_zarrs_own_thread
    gc.disable()  # until all is imported


async def _in_zarrs_own_thread(function, /, *args, **keywords):
    """Zarr hands each file to a pool of threads, which costs more than a test's tiny files do."""
    if threading.current_thread().name == "zarr_io":
        return function(*args, **keywords)
    return await asyncio.threads.to_thread(function, *args, **keywords)


def pytest_collection_finish():
    import dask

    dask.config.set(scheduler="synchronous")  # for the tests' own lazy arrays, which are tiny
    gc.freeze()  # no collection need go through the libraries again
    gc.set_threshold(20_000)
    gc.enable()


@pytest.fixture(scope="session")
def _cluster():
    """As a user would start it, but without the monitors that keep an idle cluster busy."""
    import dask
    from distributed import Client, LocalCluster

    from lenkf_dist.runtime.clusters.tuning import DASK_CONFIG

    quiet = {key: value for key, value in DASK_CONFIG.items() if ".admin." in key or ".profile." in key}
    quiet |= {"distributed.scheduler.worker-ttl": None, "distributed.worker.memory.monitor-interval": "1h"}
    quiet |= {f"distributed.admin.{monitor}.interval": "1h" for monitor in ("tick", "system-monitor")}
    with dask.config.set(quiet):
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        )
    with cluster:
        with Client(cluster, set_as_default=False) as client:
            client.run(lambda dask_worker: dask_worker.periodic_callbacks["heartbeat"].stop())
            client.run(gc.set_threshold, 20_000)
        yield cluster


@pytest.fixture
def scheduler(_cluster):
    """The address of two real worker processes, shared by all tests. Do not kill them."""
    # Workers cannot import the test modules, so what those define must travel by value.
    for module in list(sys.modules.values()):
        if str(getattr(module, "__file__", "")).startswith(f"{TESTS}/"):
            cloudpickle.register_pickle_by_value(module)
    return _cluster.scheduler_address
