"""Choosing where tasks run: a given scheduler, the current client, a local cluster or this process."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from lenkf_dist.errors import InputError
from lenkf_dist.runtime.executors import Executor, InProcess, OnDask
from lenkf_dist.runtime.options import Cost, RunOptions

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

# Below this much work, starting worker processes costs more than they save.
_SECONDS_WORTH_A_CLUSTER = 15


@contextmanager
def connect(options: RunOptions, cost: Cost) -> Iterator[Executor]:
    if options.scheduler or options.scheduler_file:
        with _join(options) as client:
            yield OnDask(client, options.worker_timeout)
    elif options.workers is None and (client := _current_client()):
        yield OnDask(client, options.worker_timeout)
    elif workers := _local_workers(options, cost):
        with _local_cluster(workers) as client:
            yield OnDask(client, options.worker_timeout)
    else:
        yield InProcess()


def _current_client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _local_workers(options: RunOptions, cost: Cost) -> int:
    if options.workers is not None:
        return options.workers
    if cost.seconds < _SECONDS_WORTH_A_CLUSTER:
        return 0
    from dask.system import CPU_COUNT

    workers = min(CPU_COUNT, cost.shards)
    return workers if workers > 1 else 0


def _join(options: RunOptions) -> "Client":
    from distributed import Client

    file = options.scheduler_file and str(options.scheduler_file)
    try:
        return Client(options.scheduler, scheduler_file=file, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the scheduler {options.scheduler or file}: {error}") from None


@contextmanager
def _local_cluster(workers: int) -> Iterator["Client"]:
    from distributed import Client, LocalCluster

    logger.info("starting a local Dask cluster of %d worker%s", workers, "s" * (workers > 1))
    with (
        _main_module_hidden(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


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
