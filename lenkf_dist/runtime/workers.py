"""Which workers a cluster has now, and whether they can do the job."""

import logging
import math
import os
import pkgutil
import time
from pathlib import Path

from distributed import Client, Scheduler

from lenkf_dist.errors import InputError, RunError, kw
from lenkf_dist.runtime.memory import machine_bytes
from lenkf_dist.version import __version__

logger = logging.getLogger(__name__)


def scheduler_lost() -> RunError:
    return RunError("the Dask scheduler went away, or cancelled this job's tasks")


def _wake_orphans(dask_scheduler: Scheduler) -> None:
    """Dask parks tasks while it has no worker, and then wakes only those that prefer the newcomer."""
    orphans = {task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions}
    dask_scheduler.transitions(orphans, stimulus_id=f"lenkf-wake-{time.time()}")  # type: ignore[arg-type]


class Workers:
    def __init__(self, client: Client, timeout: float, advice: str = "check the cluster") -> None:
        self._client, self._timeout, self._advice = client, timeout, advice
        self.addresses: list[str] = []
        self._memory_limits: list[float] = []
        self.losses = self.threads = 0
        self.shared_paths: list[Path] = []  # what tasks may open
        self._any_running = False
        self._listed_at, self._staffed_at = -math.inf, time.monotonic()

    def refresh(self) -> list[str]:
        """The workers' addresses. The list is costly on a large cluster, so it is fetched less often."""
        if time.monotonic() - self._listed_at < (1 + len(self.addresses) / 50 if self.addresses else 0):
            return self.addresses
        try:
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
        except (OSError, TypeError, KeyError):
            raise scheduler_lost() from None
        if left := set(self.addresses) - workers.keys():
            self.losses += len(left)
            logger.info("%d of %d workers left; what they held is recomputed", len(left), len(self.addresses))
            if cause := self.silence_of(left):
                logger.warning(cause)
        if self._any_running:
            self._staffed_at = time.monotonic()
        self.addresses, self._listed_at = sorted(workers), time.monotonic()
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        self._memory_limits = [worker["memory_limit"] for worker in workers.values()]
        self._any_running = any(worker["status"] == "running" for worker in workers.values())
        return self.addresses

    def silence_of(self, addresses: set[str]) -> str | None:
        """An explanation, if the scheduler gave up on any of these workers for not answering."""
        try:
            events = self._client.get_events("scheduler")
        except OSError:
            raise scheduler_lost() from None
        for _, event in events:
            is_timeout = isinstance(event, dict) and event.get("action") == "worker-ttl-timed-out"
            if is_timeout and addresses.intersection(event["workers"]):
                return (
                    f"the scheduler ended a worker that was silent for {event['ttl']:g} s, as one is while "
                    "compiled code holds the GIL; release the GIL, or start the scheduler with "
                    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=None"
                )
        return None

    def check_staffed(self) -> None:
        """End the job if no worker has been able to work for too long."""
        self.refresh()
        if self._any_running and self.losses:
            self._client.run_on_scheduler(_wake_orphans)
        if self._any_running or time.monotonic() - self._staffed_at < self._timeout:
            return
        if self.addresses:
            raise RunError(
                f"every worker has been paused for {self._timeout:g} s, short of memory; give them more"
            )
        raise RunError(
            f"no worker arrived within {self._timeout:g} s; {self._advice}, or raise {kw.worker_timeout}"
        )

    def await_first_worker(self) -> None:
        if not self.refresh():
            logger.info("waiting up to %g s for the first worker", self._timeout)
        while not self.addresses:
            time.sleep(0.2)
            self.check_staffed()

    def most_memory(self) -> float:
        """That of the largest worker. One without a limit has its node's."""
        limits = self._memory_limits
        if not all(limits):
            limits = list(self._client.run(machine_bytes, on_error="ignore").values())
        return max(limits, default=math.inf)

    def check_versions(self) -> None:
        found = self._client.run(pkgutil.resolve_name, "lenkf_dist:__version__", on_error="return")
        for address, version in found.items():
            if version != __version__ and isinstance(version, str | ImportError):
                has = f"has lenkf-dist {version}" if isinstance(version, str) else "lacks lenkf-dist"
                raise InputError(f"the worker {address} {has}; install {__version__} on every node")

    def blind_to(self, path: Path) -> str | None:
        """A worker that cannot see `path`, if there is one."""
        seen = self._client.run(os.path.exists, str(path), on_error="ignore")
        return next((address for address, exists in seen.items() if not exists), None)

    def check_sight(self) -> None:
        for path in self.shared_paths:
            if path.exists() and (address := self.blind_to(path)):
                raise InputError(
                    f"the worker {address} cannot see {path}; keep the output (-o) and any ingested "
                    "store on a file system that every node mounts at the same path"
                )
