"""Worker processes on this machine, reachable from it alone."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from multiprocessing.reduction import ForkingPickler
from typing import Any

import cloudpickle
import dask
from distributed import Client, LocalCluster

from lenkf_dist.runtime.clusters.tuning import DASK_CONFIG, LOOPBACK_PORT, WORKER_ENVIRONMENT
from lenkf_dist.signals import GRACE_SECONDS

logger = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def local_cluster(workers: int, memory_limit: float | None) -> Iterator[Client]:
    logger.info("starting a local Dask cluster of %d worker%s", workers, "s" * (workers > 1))
    with dask.config.set(DASK_CONFIG), _worker_environment(), _main_module_hidden():
        with _signals_held():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=int(memory_limit or 0),
                host="127.0.0.1",
                dashboard_address=LOOPBACK_PORT,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=[__name__],
            )
        with cluster, Client(cluster, set_as_default=False, direct_to_workers=True) as client:
            yield client


def dask_setup(worker: object) -> None:
    """Run by each worker as it starts: outlive a signal to the whole job, to save a last checkpoint."""

    def linger(*_: object) -> None:
        signal.alarm(GRACE_SECONDS)  # whose default action ends the process

    def handle_with(handler: Any) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, handler)

    ForkingPickler.reducer_override = _script_by_value  # type: ignore[method-assign, assignment]
    if os.name == "posix":
        handle_with(linger)
        # A model's pool ends its processes with SIGTERM, and waits for them.
        os.register_at_fork(after_in_child=lambda: handle_with(signal.SIG_DFL))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)


def _script_by_value(_: object, part: object) -> Any:
    """A worker never ran the user's script, so multiprocessing cannot pass on its functions by name."""
    if getattr(part, "__module__", None) == "__main__":
        return cloudpickle.loads, (cloudpickle.dumps(part),)
    return NotImplemented


@contextmanager
def _signals_held() -> Iterator[None]:
    """Workers inherit the block, so that Ctrl-C cannot end one with a traceback before `dask_setup`."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # which would lift the block if it started later
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _worker_environment() -> Iterator[None]:
    """Workers inherit this process's variables. Dask adds its own there too, and leaves them behind."""
    names = {*WORKER_ENVIRONMENT, *dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"}
    unset = names - os.environ.keys()
    os.environ.update({name: value for name, value in WORKER_ENVIRONMENT.items() if name in unset})
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no `__main__` guard.

    Functions defined there still reach the workers, because cloudpickle sends them by value.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
