"""Choosing where tasks run: a batch queue, a scheduler, the current client, local workers or this process."""

import logging
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from lenkf_dist.errors import InputError
from lenkf_dist.options import RunOptions
from lenkf_dist.runtime.clusters.nursery import nursery
from lenkf_dist.runtime.clusters.tuning import WORKER_ENVIRONMENT
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.executors import Executor
from lenkf_dist.runtime.memory import (
    check_workers,
    exceeds_ulimit,
    reserve_for_arrow,
    room_here,
    shortage_here,
    workers_per_chain,
)
from lenkf_dist.signals import Stop

if TYPE_CHECKING:
    from distributed import Client

    from lenkf_dist.runtime.workers import Workers

logger = logging.getLogger(__name__)

# Below this much work, starting worker processes costs more than they save.
_SECONDS_WORTH_A_CLUSTER = 15
# What Dask spends on a task and its transfers.
_SECONDS_PER_TASK = 0.005
_SECONDS_TO_FIND_A_SCHEDULER = 20


class Site:
    """Where a run's tasks go. Dask is imported only once a cluster is called for."""

    def __init__(self, options: RunOptions, stop: Stop, cleanup: ExitStack) -> None:
        self._options, self._stop, self._cleanup = options, stop, cleanup
        self.executor = Executor()
        self.shares_files = True
        self.workers_per_chain = 1
        self._workers: Workers | None = None
        self._local_workers = 0

    def admit(self, least: Cost) -> None:
        """Start nothing, and refuse a job that costs at least this if no choice of workers can hold it."""
        options = self._options
        if options._queue:
            check_workers(least, options._queue.worker_bytes, options._queue.workers)
        elif not (options.scheduler or options.scheduler_file or self._existing_client()):
            reserve_for_arrow()
            limit = options.memory_limit
            if shortage := shortage_here(least, options.workers or 0, limit):
                others = _useful_counts(least) if options.workers is None else ()
                if all(shortage_here(least, count, limit) for count in others):
                    raise shortage

    def connect(
        self, cost: Cost, make_probe: Callable[[], Path], stores: list[Path], *, at_most: bool = False
    ) -> None:
        options = self._options
        if self._workers is None:
            if options._queue:
                if not at_most:
                    check_workers(cost, options._queue.worker_bytes, options._queue.workers)
                probe = make_probe()
                client = self._cleanup.enter_context(options._queue.start(probe))
                self._adopt(client, options._queue.advice).shared_paths = [probe.parent, *stores]
            elif existing := self._existing_client():
                self._inspect(self._adopt(existing), make_probe(), stores)
            else:
                self._start_local(cost, at_most)
        if not at_most:
            self._check_fit(cost)

    @property
    def is_undecided(self) -> bool:
        """Whether the job is in this process only because it looked short."""
        return self._options.workers is None and not self.executor.distributed

    def best_count(self, cost: Cost, least_seconds: float) -> int:
        """The most local workers that pay off and fit in memory."""
        if cost.seconds < least_seconds:
            return 0
        overhead, limit = _SECONDS_PER_TASK * cost.tasks, self._options.memory_limit
        paying = (n for n in _useful_counts(cost) if cost.seconds / n + overhead < 0.8 * cost.seconds)
        return next((n for n in paying if not shortage_here(cost, n, limit)), 0)

    def start_nursery(self) -> None:
        self._cleanup.enter_context(nursery(WORKER_ENVIRONMENT))

    def try_workers(self, cost: Cost, count: int, is_sound: Callable[[Executor], bool]) -> None:
        """Leave this process for local workers, if they pass the test."""
        with ExitStack() as trying:
            trying.callback(self._forget_workers)
            self._start_cluster(count, trying)
            if is_sound(self.executor):
                self._check_fit(cost)
                self._cleanup.enter_context(trying.pop_all())

    def _forget_workers(self) -> None:
        self.executor, self._workers, self._local_workers = Executor(), None, 0

    def _existing_client(self) -> "Client | None":
        options = self._options
        if options.scheduler or options.scheduler_file:
            return self._cleanup.enter_context(_join(options))
        return _current_client() if options.workers is None and options.memory_limit is None else None

    def _start_local(self, cost: Cost, at_most: bool) -> None:
        given = self._options.workers
        self._local_workers = self.best_count(cost, _SECONDS_WORTH_A_CLUSTER) if given is None else given
        if not at_most:
            self._check_fit(cost)
        if self._local_workers:
            self._start_cluster(self._local_workers, self._cleanup)

    def _start_cluster(self, count: int, stack: ExitStack) -> None:
        self.start_nursery()  # it imports while this process does
        from lenkf_dist.runtime.clusters.local import local_cluster

        self._local_workers = count
        with self._stop.deferred():  # Dask cannot close a cluster that is half started
            self._adopt(stack.enter_context(local_cluster(count, self._options.memory_limit)))

    def _check_fit(self, cost: Cost) -> None:
        if self._workers and not self._local_workers:
            check_workers(cost, room := self._workers.most_memory(), None)
            self.workers_per_chain = workers_per_chain(cost, room)
        elif shortage := shortage_here(cost, self._local_workers, self._options.memory_limit):
            raise shortage
        elif self._local_workers:
            room = room_here(self._local_workers, self._options.memory_limit)
            self.workers_per_chain = workers_per_chain(cost, room)

    def _adopt(self, client: "Client", advice: str = "check the cluster") -> "Workers":
        from lenkf_dist.runtime.on_dask import OnDask
        from lenkf_dist.runtime.workers import Workers

        if not self._local_workers:
            logger.info("using the scheduler at %s", client.scheduler.address)  # type: ignore[union-attr]
        self._workers = workers = Workers(client, self._options.worker_timeout, advice)
        self.executor = OnDask(client, workers)
        workers.await_first_worker()
        return workers

    def _inspect(self, workers: "Workers", probe: Path, stores: list[Path]) -> None:
        """Someone else started these workers, perhaps on other nodes and from another environment."""
        workers.check_versions()
        self.shares_files = workers.blind_to(probe) is None
        workers.shared_paths = [probe.parent, probe]
        has_data = len(list(probe.parent.iterdir())) > 1
        if not self.shares_files:
            if has_data or self._options.output is not None:
                workers.check_sight()
            workers.shared_paths = []
        workers.shared_paths += stores


def _useful_counts(cost: Cost) -> range:
    from multiprocessing import current_process

    from dask.system import CPU_COUNT

    # A daemon, such as a process of the user's own pool, may not start any.
    return range(
        1 if exceeds_ulimit(cost) or current_process().daemon else min(CPU_COUNT, cost.most_workers), 1, -1
    )


def _current_client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        client = default_client()
    except ValueError:
        return None
    return None if client.asynchronous else client


def _join(options: RunOptions) -> "Client":
    from distributed import Client

    patience = min(options.worker_timeout, _SECONDS_TO_FIND_A_SCHEDULER)
    file = options.scheduler_file and str(Path(options.scheduler_file).expanduser())
    deadline = time.monotonic() + patience
    while file and not Path(file).is_file():  # a batch script may have only just started the scheduler
        if time.monotonic() > deadline:
            raise InputError(
                f"the scheduler file {file} did not appear within {patience:g} s; check the path"
            )
        time.sleep(0.1)
    try:
        return Client(options.scheduler, scheduler_file=file, timeout=patience, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot reach the scheduler {options.scheduler or file} ({error}); check that it is running"
        ) from None
