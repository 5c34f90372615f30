"""What runs tasks, and the simplest way to do so: at once, in this process."""

from collections.abc import Callable
from typing import Any, Protocol

from lenkf_dist.core.method import Handle, at_once
from lenkf_dist.errors import RunError


class WorkersLost(RunError):
    """Workers kept dying while they ran one task."""


class Executor(Protocol):
    @property
    def distributed(self) -> bool: ...

    @property
    def worker_count(self) -> int: ...

    @property
    def losses(self) -> int:
        """How many workers have left."""

    def share(self, owner: object) -> object:
        """Send `owner` to the workers once. Its methods travel light for as long as the answer is held."""

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        """See `Submit`. On a cluster nothing starts until something is waited for."""

    def await_any(self, handles: dict[int, Handle]) -> list[int]:
        """The keys of those to call `result` on next. There may be none yet."""

    def result(self, handle: Handle) -> Any: ...


class InProcess:
    distributed = False
    worker_count = losses = 0
    submit = staticmethod(at_once)

    def share(self, owner: object) -> None:
        """Nothing travels."""

    def await_any(self, handles: dict[int, Handle]) -> list[int]:
        return list(handles)

    def result(self, handle: Handle) -> Any:
        return handle
