"""The process that local workers are forked from, so that the libraries are imported once, and early.

It is multiprocessing's fork server: a new interpreter, which has none of the client's threads, files or data.
This module imports nothing heavy, since the nursery is meant to start before the client's own imports.
"""

import json
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from lenkf_dist.importing import same_path
from lenkf_dist.runtime.clusters.tuning import WORKER_ENVIRONMENT
from lenkf_dist.runtime.shared import Shared

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
ORDERS = "LENKF_NURSERY"  # the variable from which `preload.py` reads what to import
_SERVER = Shared()


@contextmanager
def ahead_of(job: str, workers: object) -> Iterator[None]:
    """Start the nursery now if the module `job` is sure to start local workers."""
    with ExitStack() as stack:
        if isinstance(workers, int) and workers > 0:
            stack.enter_context(nursery(WORKER_ENVIRONMENT, job))
        yield


@contextmanager
def nursery(defaults: Mapping[str, str], *jobs: str) -> Iterator[bool]:
    """Yield whether workers can be forked, with these variables unless the user has set them."""
    environment = {name: os.environ.get(name, defaults[name]) for name in defaults}
    with _SERVER.using(_serving(environment, jobs)) as served:
        yield served == environment


@contextmanager
def _serving(environment: dict[str, str], jobs: tuple[str, ...]) -> Iterator[dict[str, str] | None]:
    """Yield the nursery's environment, or None if there can be no nursery."""
    if sys.platform != "linux":  # elsewhere the system's libraries do not survive a fork
        yield None
        return
    from multiprocessing import forkserver

    server: Any = forkserver._forkserver  # type: ignore[attr-defined]
    preloaded = server._preload_modules
    # There is one server to a process, which the user may have taken.
    if server._forkserver_pid or not _start(server, environment, jobs):
        server.set_forkserver_preload(preloaded)
        yield None
        return
    try:
        yield environment
    finally:
        with suppress(OSError, TypeError):  # it has died already
            os.kill(server._forkserver_pid, signal.SIGKILL)  # it may be importing, and has nothing to save
            server._stop()
        server.set_forkserver_preload(preloaded)


def _start(server: Any, environment: dict[str, str], jobs: tuple[str, ...]) -> bool:
    modules = [*jobs, *(name for name in list(sys.modules) if name.startswith("lenkf_dist.jobs."))]
    finding = same_path()  # before Python 3.13 the server ignores the client's path
    before = {name: os.environ.get(name) for name in finding}
    orders = {"modules": modules, "restore": before, "client": os.getpid()}
    server.set_forkserver_preload([f"{__package__}.preload"])
    try:
        with signals_held(), variables_set(environment | finding | {ORDERS: json.dumps(orders)}):
            server.ensure_running()
    except OSError:  # such as a temporary folder whose path is too long for a socket
        return False
    return True


@contextmanager
def variables_set(variables: Mapping[str, str]) -> Iterator[None]:
    """For the processes that the block starts."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        restore(before)


def restore(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def signals_held() -> Iterator[None]:
    """Workers inherit the block, so that Ctrl-C cannot end one with a traceback before `dask_setup`."""
    if os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # which would lift the block if it started later
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
