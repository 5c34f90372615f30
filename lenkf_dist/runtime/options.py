"""Where a run goes and where it runs. None of this changes its result."""

from dataclasses import dataclass, fields
from typing import Any

from lenkf_dist.checks import check_integer, check_number
from lenkf_dist.errors import InputError
from lenkf_dist.outputs import PathLike


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    output: PathLike | None = None
    overwrite: bool = False
    resume: bool = False
    workers: int | None = (
        None  # None: the current client, or what the problem's size calls for; 0: no cluster
    )
    scheduler: str | None = None
    scheduler_file: PathLike | None = None
    checkpoint_seconds: float = 60.0
    worker_timeout: float = 600.0
    progress: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_integer("workers", self.workers, 0)
        check_number("checkpoint_seconds", self.checkpoint_seconds, least=0)
        check_number("worker_timeout", self.worker_timeout, above=0)
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.scheduler_file)) > 1:
            raise InputError("give only one of --workers, --scheduler and --scheduler-file")
        if self.resume and self.overwrite:
            raise InputError("--resume continues a result and --overwrite discards it; give only one")
        if self.resume and self.output is None:
            raise InputError("--resume needs the output of the run to continue")


@dataclass(frozen=True)
class Cost:
    """A rough forecast of a job, which decides whether to start a cluster and whether the job can fit."""

    seconds: float  # on one core
    shards: int
    shard_bytes: float  # one shard's state
    task_bytes: float  # the most that one task needs, inputs included
    advice: str  # what to lower if it does not fit


def take_options(kind: type, keywords: dict[str, Any]) -> Any:
    """Build the dataclass `kind` from the keywords that it knows, and remove those from `keywords`."""
    return kind(**{field.name: keywords.pop(field.name) for field in fields(kind) if field.name in keywords})
