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
    def wants_checkpoint(self) -> bool:
        """Whether going on without one would be costly, whatever the clock says."""

    def checkpointed(self) -> None: ...

    def share(self, owner: object) -> None:
        """Send `owner` to the workers once, so that it and its methods travel light as tasks."""

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        """See `Submit`. On a cluster nothing starts until some `result` is asked for."""

    def result(self, handle: Handle) -> Any: ...


class InProcess:
    distributed = False
    wants_checkpoint = False

    def checkpointed(self) -> None:
        """There is no lineage to forget."""

    def share(self, owner: object) -> None:
        """Nothing travels."""

    submit = staticmethod(at_once)

    def result(self, handle: Handle) -> Any:
        return handle
