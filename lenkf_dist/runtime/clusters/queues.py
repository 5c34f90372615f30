"""Workers as jobs of SLURM or PBS, with the scheduler in this process."""

import asyncio
import logging
import os
import re
import shlex
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from lenkf_dist.errors import InputError, import_extra
from lenkf_dist.options.kinds import SIZE
from lenkf_dist.runtime.clusters.network import check_interface, new_credentials
from lenkf_dist.runtime.clusters.script_text import WORD, check_directive, check_form, check_prologue
from lenkf_dist.runtime.clusters.tuning import DASK_CONFIG, LOOPBACK_PORT, MALLOC_ENVIRONMENT

if TYPE_CHECKING:
    from distributed import Client, Security

logger = logging.getLogger(__name__)

# A job whose workers have been gone for this long has ended; a nanny restarts a worker sooner.
_SECONDS_UNTIL_REPLACED = 15


@dataclass(frozen=True, kw_only=True)
class BatchQueue:
    """The fields are the keys of a job file's [cluster] table."""

    system: ClassVar[str]
    walltimes: ClassVar[str]  # a pattern
    log_directives: ClassVar[tuple[str, ...]]

    cores: int  # of each job, which runs one worker on each
    memory: str  # of each job
    jobs: int = 1
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    directives: tuple[str, ...] = ()
    prologue: tuple[str, ...] = ()
    interface: str | None = None
    log_directory: str = "logs"
    tls: bool = True

    def __post_init__(self) -> None:
        SIZE.check("memory", self.memory)
        for name in ("cores", "jobs"):
            if getattr(self, name) < 1:
                raise InputError(f"{name} must be at least 1, not {getattr(self, name)}")
        check_form("walltime", self.walltime, self.walltimes, "a time such as 02:30:00")
        for name in ("queue", "interface"):
            check_form(name, getattr(self, name), WORD, "a name without spaces, quotes or shell characters")
        check_form(
            "account", self._account, rf"{WORD}( +{WORD})*", "a name without quotes or shell characters"
        )
        check_form("log_directory", str(self.logs), WORD, "a path of letters, digits and _.,:@+=/-")
        for line in self.directives:
            check_directive(line)
        if self.prologue:
            check_prologue(self.prologue)

    @property
    def logs(self) -> Path:
        return Path(os.path.expanduser(self.log_directory))  # noqa: PTH111  # Path's raises on an unknown user

    @property
    def _account(self) -> str | None:
        """Without the quotes that a user may have put around a name with spaces."""
        return self.account and re.sub(r"""^(["'])(.*)\1\Z""", r"\2", self.account)

    @property
    def workers(self) -> int:
        return self.jobs * self.cores

    @property
    def worker_bytes(self) -> float:
        return SIZE.check("memory", self.memory) / self.cores

    @property
    def advice(self) -> str:
        return f"check the queue and the workers' logs in {self.logs.resolve()}"

    def script(self) -> str:
        """What each job will run, with stand-ins for what is known only at the start."""
        address = f"{self._protocol}://SCHEDULER:PORT"
        return str(self._job(address, "lenkf-0", Path("KEYS")).job_script())

    @contextmanager
    def start(self, private: Path) -> Iterator["Client"]:
        """`private` is a folder that the nodes share and only this user can read."""
        import dask
        from distributed import Client, LocalCluster

        check_interface(self.interface)
        self.logs.mkdir(parents=True, exist_ok=True)
        security = _write_credentials(private) if self.tls else None
        with (
            dask.config.set(DASK_CONFIG),
            LocalCluster(
                n_workers=0,
                host=None if self.interface else socket.gethostname(),
                interface=self.interface,
                protocol=self._protocol,
                security=security,
                dashboard_address=LOOPBACK_PORT,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
            _Fleet(self, client, private).afloat(),
        ):
            yield client

    @property
    def _protocol(self) -> str:
        return "tls" if self.tls else "tcp"

    def _job(self, address: str, name: str, private: Path) -> Any:
        import dask

        key, cert = (shlex.quote(str(private / f"{part}.pem")) for part in ("key", "cert"))
        keys = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key] if self.tls else []
        environment = MALLOC_ENVIRONMENT | {
            "DASK_" + setting.upper().replace(".", "__").replace("-", "_"): str(value)
            for setting, value in DASK_CONFIG.items()
            if setting.split(".")[1] in ("worker", "admin")
        }
        make = partial(
            _job_class(self.system),
            address,
            name=name,
            job_name="lenkf-worker",
            cores=self.cores,
            processes=self.cores,
            memory=self.memory,
            walltime=self.walltime,
            queue=self.queue,
            account=self._account and shlex.quote(self._account),
            interface=self.interface,
            protocol=self._protocol,
            python=shlex.quote(sys.executable),
            job_extra_directives=[
                *(line.format(self.logs) for line in self.log_directives),
                *self.directives,
            ],
            job_script_prologue=[
                *(f"export {variable}={shlex.quote(value)}" for variable, value in environment.items()),
                *self.prologue,
            ],
            worker_extra_args=["--no-dashboard", "--dashboard-address", LOOPBACK_PORT, *keys],
        )
        # Given a folder for logs, dask-jobqueue creates it even to print a script.
        with dask.config.set({f"jobqueue.{self.system.lower()}.log-directory": None}):
            return make()


class Slurm(BatchQueue):
    system = "SLURM"
    walltimes = r"([0-9]+-)?[0-9]+(:[0-9]+){0,2}|(?i:unlimited|infinite)"
    log_directives = ("-e {}/lenkf-worker-%J.err", "-o {}/lenkf-worker-%J.out")


class Pbs(BatchQueue):
    system = "PBS"
    walltimes = r"[0-9]+(:[0-9]+){0,3}(\.[0-9]+)?"
    log_directives = ("-e {}/", "-o {}/")


class _Fleet:
    """Keeps the jobs submitted. dask-jobqueue's clusters only log a refusal, and leave the run waiting."""

    def __init__(self, queue: BatchQueue, client: "Client", private: Path) -> None:
        self._queue, self._client, self._private = queue, client, private
        self._jobs: dict[str, Any] = {}
        self._last_seen: dict[str, float] = {}
        self._submitted = 0
        self._closing = threading.Event()

    @contextmanager
    def afloat(self) -> Iterator[None]:
        from distributed import SchedulerPlugin

        class Arrivals(SchedulerPlugin):
            """A worker may come and go between two looks at the scheduler."""

            def add_worker(_, scheduler: Any, worker: str) -> None:
                self._note(scheduler.workers[worker].name)

        self._client.cluster.scheduler.add_plugin(Arrivals())
        watcher = threading.Thread(target=self._watch, name="lenkf-fleet", daemon=True)
        try:
            self._fill()
            watcher.start()
            yield
        finally:
            self._closing.set()
            if watcher.is_alive():
                watcher.join()
            for job in self._jobs.values():
                asyncio.run(job.close())

    def _fill(self) -> None:
        while len(self._jobs) < self._queue.jobs:
            name = f"lenkf-{self._submitted}"
            job = self._queue._job(self._client.scheduler.address, name, self._private)  # type: ignore[union-attr]
            try:
                asyncio.run(job.start())
            except FileNotFoundError:
                raise InputError(
                    f"{job.submit_command} is not on the PATH; run this job on the cluster"
                ) from None
            except (RuntimeError, ValueError) as error:
                reason = " ".join(str(error).rpartition("stderr:")[2].split())
                raise InputError(f"{job.submit_command} refused the workers' job: {reason}") from None
            self._jobs[name], self._submitted = job, self._submitted + 1
            logger.info("submitted job %s for %d of the workers", job.job_id, self._queue.cores)

    def _watch(self) -> None:
        while not self._closing.wait(1 + self._queue.workers / 50):
            try:
                self._retire_ended_jobs()
                self._fill()
            except (InputError, OSError) as error:
                logger.warning("cannot replace a job yet: %s", error)
                self._closing.wait(60)

    def _note(self, worker_name: object) -> None:
        # A job's workers take its name, with their own number after it if there are several.
        self._last_seen["-".join(str(worker_name).split("-")[:2])] = time.monotonic()

    def _retire_ended_jobs(self) -> None:
        now = time.monotonic()
        for worker in self._client.scheduler_info(n_workers=-1)["workers"].values():
            self._note(worker["name"])
        for name in [n for n in self._jobs if now - self._last_seen.get(n, now) > _SECONDS_UNTIL_REPLACED]:
            logger.info("job %s has ended; submitting another", self._jobs[name].job_id)
            asyncio.run(self._jobs.pop(name).close())


def _write_credentials(private: Path) -> "Security":
    from distributed import Security

    for part, text in new_credentials("jobqueue").items():
        (private / f"{part}.pem").touch(mode=0o600)
        (private / f"{part}.pem").write_text(text)
    key, cert = str(private / "key.pem"), str(private / "cert.pem")
    roles = {f"tls_{role}_key": key for role in ("client", "scheduler", "worker")}
    roles |= {f"tls_{role}_cert": cert for role in ("client", "scheduler", "worker")}
    return Security(require_encryption=True, tls_ca_file=cert, **roles)


@cache
def _job_class(name: str) -> Any:
    """Importing dask-jobqueue replaces the handler of Ctrl-C with one that exits with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        return getattr(import_extra(f"dask_jobqueue.{name.lower()}", "jobqueue"), f"{name}Job")
    finally:
        signal.signal(signal.SIGINT, handler)
