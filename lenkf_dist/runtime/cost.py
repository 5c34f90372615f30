"""What a job will cost."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cost:
    """A rough forecast of a job, which decides whether to start a cluster and whether the job can fit."""

    seconds: float  # on one core
    shards: int
    shard_bytes: float  # one shard's state
    task_bytes: float  # the most that one task needs, inputs included
    advice: str  # what to do if it does not fit, such as which options to lower
    tasks: float = 0  # in the whole run; when they are many and short, a cluster only slows it
    chains: int = 1  # that can run side by side, each with all the shards
    spreads: bool = True  # whether a chain is any faster with its shards on several workers

    @property
    def most_workers(self) -> int:
        """That can all be kept busy."""
        return self.chains * (self.shards if self.spreads else 1)
