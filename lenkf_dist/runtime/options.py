"""Where a run goes and where it runs. None of this changes its result."""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from lenkf_dist.checks import check_integer, check_number, flag
from lenkf_dist.errors import InputError
from lenkf_dist.outputs import PathLike

if TYPE_CHECKING:
    from lenkf_dist.runtime.clusters.queues import BatchQueue


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    output: PathLike | None = None
    overwrite: bool = False
    resume: bool = False
    workers: int | None = None  # None: the current client, or what the job's size calls for; 0: no cluster
    memory_limit: str | float | None = None  # of each local worker
    scheduler: str | None = None
    scheduler_file: PathLike | None = None
    _queue: "BatchQueue | None" = None  # set by job files
    checkpoint_seconds: float = 60.0
    worker_timeout: float = 600.0
    progress: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_integer("workers", self.workers, 0)
        check_number("checkpoint_seconds", self.checkpoint_seconds, least=0)
        check_number("worker_timeout", self.worker_timeout, above=0)
        places = (self.workers, self.scheduler, self.scheduler_file, self._queue)
        if sum(choice is not None for choice in places) > 1:
            raise InputError("give only one of --workers, --scheduler and --scheduler-file")
        if self.memory_bytes is not None and any(choice is not None for choice in places[1:]):
            raise InputError("--memory-limit is for local workers; a cluster's workers have their own limits")
        if self.resume and self.overwrite:
            raise InputError("--resume continues a result and --overwrite discards it; give only one")
        if self.resume and self.output is None:
            raise InputError("--resume needs the output of the run to continue")

    @property
    def memory_bytes(self) -> float | None:
        return None if self.memory_limit is None else check_bytes(flag("memory_limit"), self.memory_limit)


@dataclass(frozen=True)
class Cost:
    """A rough forecast of a job, which decides whether to start a cluster and whether the job can fit."""

    seconds: float  # on one core
    shards: int
    shard_bytes: float  # one shard's state
    task_bytes: float  # the most that one task needs, inputs included
    advice: str  # what to do if it does not fit, such as "lower --members or --batch-size"
    tasks: float = 0  # in the whole run; when they are many and short, a cluster only slows it


def check_bytes(name: str, value: str | float) -> float:
    from dask.utils import parse_bytes

    try:
        nbytes = float(parse_bytes(value))
    except (ValueError, AttributeError, OverflowError):
        nbytes = math.nan
    # A smaller number has surely lost its unit.
    if not nbytes >= 1e6:
        raise InputError(f"{name} must be a size such as 4GB or 500MiB, not {value!r}")
    return nbytes


def take_options(kind: type, keywords: dict[str, Any]) -> Any:
    """Build the dataclass `kind` from the keywords that it knows, and remove those from `keywords`."""
    return kind(**{field.name: keywords.pop(field.name) for field in fields(kind) if field.name in keywords})
