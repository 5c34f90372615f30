"""Moving a job from this process to local workers, once its own rounds have shown that it is long.

That is for a method whose cost cannot be foreseen, and nearly all of whose work the workers share.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from lenkf_dist.errors import LenkfError
from lenkf_dist.runtime.clusters.choice import Site
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.executors import Executor

logger = logging.getLogger(__name__)

# Less than for a forecast of the cost, which may be wrong, and may count work that is not shared.
_SECONDS_WORTH_A_MOVE = 8.0
_SECONDS_TO_IMPORT = 1.5


@dataclass
class Move:
    site: Site
    cost: Cost
    trial: Callable[[], object]  # what the workers must answer as this process does; None to stay here
    _latest: float = 0.0  # the seconds of the round before
    _ready_at: float = math.inf
    _workers: int = 0

    def is_due(self, seconds: float, left: int, rounds: int) -> bool:
        """After a round of so many seconds in this process, with `left` of all `rounds` to go."""
        usual, self._latest = min(seconds, self._latest), seconds  # one round may have been compiling
        if not self._workers:
            rest = replace(self.cost, seconds=usual * left, tasks=self.cost.tasks * left / rounds)
            self._workers = self.site.best_count(rest, _SECONDS_WORTH_A_MOVE)
            if self._workers:
                self.site.start_nursery()  # it imports on another core, while the rounds go on here
                self._ready_at = time.monotonic() + _SECONDS_TO_IMPORT
        return left > 0 and time.monotonic() + usual / 2 > self._ready_at

    def make(self) -> Executor:
        """Where the job goes on. A model that has worked here stays, unless it does the same on a worker."""
        with suppress(LenkfError, OSError, RuntimeError):  # the last two from a cluster that cannot start
            if (answer := self.trial()) is not None:
                self.site.try_workers(
                    self.cost, self._workers, lambda there: there.result(there.submit(self.trial)) == answer
                )
        if not self.site.executor.distributed:
            logger.info("the model does not run alike on workers, so the job stays in this process")
        return self.site.executor
