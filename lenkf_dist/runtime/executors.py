"""Running tasks in this process or on Dask. Both use one BLAS thread, so both give the same bits."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol
from uuid import uuid4

import scipy.linalg  # noqa: F401  # SciPy has a BLAS of its own, which must be loaded to be limited
from threadpoolctl import ThreadpoolController

from lenkf_dist.errors import RunError
from lenkf_dist.methods.protocol import Handle

if TYPE_CHECKING:
    from distributed import Client


class Executor(Protocol):
    @property
    def distributed(self) -> bool: ...

    def share(self, owner: object) -> None:
        """Send `owner` to the workers once, so that tasks that are its methods travel light."""

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle: ...

    def result(self, handle: Handle) -> Any: ...


class InProcess:
    distributed = False

    def share(self, owner: object) -> None:
        """Nothing travels."""

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        return task(*args)

    def result(self, handle: Handle) -> Any:
        return handle


class OnDask:
    distributed = True

    def __init__(self, client: "Client", worker_timeout: float) -> None:
        self.client, self.worker_timeout = client, worker_timeout
        self._owner: object = None
        self._owner_handle: Handle = None
        self._workers: list[str] = []
        self._listed_at = -float("inf")

    def share(self, owner: object) -> None:
        # A task, unlike scattered data, is recomputed when its worker dies.
        self._owner, self._owner_handle = owner, self.submit(_identity, owner)

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        name = getattr(task, "__name__", "part")
        if self._owner is not None and getattr(task, "__self__", None) is self._owner:
            task, args = _call_method, (self._owner_handle, name, *args)
        placement: dict[str, Any] = {}
        if lane is not None and (workers := self._current_workers()):
            placement = {"workers": [workers[lane % len(workers)]], "allow_other_workers": True}
        return self.client.submit(_run_task, task, *args, key=f"{name}-{uuid4().hex}", **placement)

    def result(self, handle: Handle) -> Any:
        staffed_at = time.monotonic()
        while not handle.done():
            try:
                handle.exception(timeout=1)
            except TimeoutError:
                if self._current_workers():
                    staffed_at = time.monotonic()
                elif time.monotonic() - staffed_at > self.worker_timeout:
                    raise RunError(
                        f"no worker arrived within {self.worker_timeout:g} s; check the cluster, "
                        "or raise --worker-timeout"
                    ) from None
        return handle.result()

    def _current_workers(self) -> list[str]:
        if time.monotonic() - self._listed_at > 1:
            self._workers, self._listed_at = sorted(self.client.nthreads()), time.monotonic()
        return self._workers


class _BlasLimit:
    """The limit is per process, so it is lifted only when the last thread leaves."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controller: ThreadpoolController | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


one_blas_thread = _BlasLimit()


def _run_task(task: Callable[..., Any], *args: Any) -> Any:
    with one_blas_thread():
        return task(*args)


def _call_method(owner: object, name: str, *args: Any) -> Any:
    return getattr(owner, name)(*args)


def _identity(value: Any) -> Any:
    return value
