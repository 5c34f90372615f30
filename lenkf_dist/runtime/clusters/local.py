"""Worker processes on this machine, reachable from it alone."""

import atexit
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.reduction import ForkingPickler
from multiprocessing.util import Finalize
from typing import Any

import cloudpickle
import dask
from distributed import Client, LocalCluster

from lenkf_dist.runtime.clusters.nursery import STOP_SIGNALS, nursery, signals_held, variables_set
from lenkf_dist.runtime.clusters.tuning import (
    DASK_CONFIG,
    LOOPBACK_PORT,
    MALLOC_ENVIRONMENT,
    WORKER_ENVIRONMENT,
)
from lenkf_dist.runtime.shared import Shared
from lenkf_dist.signals import GRACE_SECONDS

logger = logging.getLogger(__name__)

_SETTINGS = Shared()


@contextmanager
def local_cluster(workers: int, memory_limit: float | None) -> Iterator[Client]:
    logger.info("starting a local Dask cluster of %d worker%s", workers, "s" * (workers > 1))
    defaults = _worker_environment()
    with nursery(defaults) as can_fork, _SETTINGS.using(_settings(defaults, can_fork)):
        with signals_held():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=int(memory_limit or 0),
                host="127.0.0.1",
                dashboard_address=LOOPBACK_PORT,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                preload=[__name__],
                env=dict(os.environ),  # which may have changed since the nursery started
            )
        with cluster, Client(cluster, set_as_default=False) as client:
            yield client


@contextmanager
def _settings(defaults: dict[str, str], can_fork: bool) -> Iterator[None]:
    with (
        dask.config.set(
            DASK_CONFIG | ({"distributed.worker.multiprocessing-method": "forkserver"} if can_fork else {})
        ),
        # Spawned workers inherit these. Dask sets them here too, and would leave them behind.
        variables_set({name: os.environ.get(name, value) for name, value in defaults.items()}),
        _main_module_hidden(),
    ):
        yield


def dask_setup(worker: object) -> None:
    """Run by each worker as it starts: outlive a signal to the whole job, to save a last checkpoint."""

    def linger(*_: object) -> None:
        signal.alarm(GRACE_SECONDS)  # whose default action ends the process

    def handle_with(handler: Any) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, handler)

    ForkingPickler.reducer_override = _script_by_value  # type: ignore[method-assign, assignment]
    Finalize(None, atexit._run_exitfuncs, exitpriority=-100)  # a forked process would skip the model's
    if os.name == "posix":
        handle_with(linger)
        # A model's pool ends its processes with SIGTERM, and waits for them.
        os.register_at_fork(after_in_child=lambda: handle_with(signal.SIG_DFL))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def _script_by_value(_: object, part: object) -> Any:
    """A worker never ran the user's script, so multiprocessing cannot pass on its functions by name."""
    if getattr(part, "__module__", None) == "__main__":
        return cloudpickle.loads, (cloudpickle.dumps(part),)
    return NotImplemented


def _worker_environment() -> dict[str, str]:
    """With what the user has added in Dask's configuration. Dask's own trim threshold gives way to ours."""
    configured = dask.config.get("distributed.nanny.pre-spawn-environ")
    added = {name: str(value) for name, value in configured.items() if value is not None}
    return WORKER_ENVIRONMENT | added | MALLOC_ENVIRONMENT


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
