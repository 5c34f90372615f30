"""What runs tasks, and the simplest way to do so: at once, in this process."""

from collections.abc import Callable
from typing import Any

from lenkf_dist.core.method import Handle
from lenkf_dist.errors import RunError


class WorkersLost(RunError):
    """Workers kept dying while they ran one task."""


class Executor:
    """Runs each task as it is submitted, so a handle is its result. `OnDask` overrides all of this."""

    distributed = False

    @property
    def worker_count(self) -> int:
        return 0

    @property
    def thread_count(self) -> int:
        """Of all workers together."""
        return 0

    @property
    def losses(self) -> int:
        """How many workers have left."""
        return 0

    def share(self, owner: object) -> object:
        """A handle of `owner`, which goes to the workers once. While it is held, its methods travel light."""
        return owner

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        """See `Submit`. On a cluster nothing starts until something is waited for."""
        return task(*args)

    def await_any(self, handles: dict[int, Handle]) -> list[int]:
        """The keys of those to call `result` on next. There may be none yet."""
        return list(handles)

    def result(self, handle: Handle) -> Any:
        return handle
