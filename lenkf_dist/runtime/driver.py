"""The one loop that runs every method: submit rounds, store their records, checkpoint."""

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Protocol

from lenkf_dist.core.method import Arrays, Handle, Method, Submit
from lenkf_dist.errors import InputError
from lenkf_dist.options import RunOptions
from lenkf_dist.runtime.checkpoints import Checkpoints, Marker
from lenkf_dist.runtime.executors import Executor, WorkersLost
from lenkf_dist.runtime.manifest import FORMAT_VERSION
from lenkf_dist.runtime.progress import progress
from lenkf_dist.signals import Stop

logger = logging.getLogger(__name__)

# One round ahead keeps the workers busy unless rounds are this short. Each one ahead may hold a state.
_QUICK_ROUND_SECONDS = 0.1


Upgrade = Callable[[Submit, list[Handle]], list[Handle]]
"""Takes the state in a checkpoint of version 1 to today's."""


class Sink(Protocol):
    def holds(self, stages: int) -> bool: ...

    def write(self, index: int, record: Arrays) -> None: ...

    def flush(self) -> None: ...


@dataclass
class Driver:
    method: Method
    executor: Executor
    checkpoints: Checkpoints | None
    sink: Sink | None
    stop: Stop
    options: RunOptions
    label: str
    is_resumable: bool  # the checkpoints outlast the job
    upgrade: Upgrade | None = None
    _done: int = 0
    _stopped: bool = False  # the method ended the run before its last round

    def run(self) -> list[Handle]:
        """Run what remains of the method and return its final state."""
        failed_at = -1
        while True:
            try:
                return self._attempt()
            except WorkersLost as loss:
                # Dask gives up on a task once a few workers have died under it, guilty or not.
                if self._done <= failed_at:
                    reached = f"{self.label} stopped after {self._done} of {self.method.rounds}"
                    raise WorkersLost(f"{reached}: {loss}") from None
                failed_at = self._done
                logger.warning("%s: lost several workers; going back to the last checkpoint", self.label)

    def _attempt(self) -> list[Handle]:
        self.executor.share(self.method)
        state = self._restore()
        self.executor.checkpointed()
        with (
            progress(self.label, self._done, self.method.rounds, shown=self.options.progress) as tick,
            self.stop.deferred() if self.is_resumable else nullcontext(),
        ):
            while not self._has_ended and not self.stop.requested:
                self._advance(state, tick)
                self._checkpoint(state)
        return state

    @property
    def _has_ended(self) -> bool:
        return self._stopped or self._done == self.method.rounds

    def _restore(self) -> list[Handle]:
        is_recorded = self.sink.holds if self.sink else lambda _: True
        found = self.checkpoints.restore(is_recorded) if self.checkpoints else None
        if found is None:
            self._done, self._stopped = 0, False
            return list(self.method.start(self.executor.submit))
        (self._done, _, self._stopped, version), state = found
        if version < FORMAT_VERSION and self.upgrade:
            state = self.upgrade(self.executor.submit, state)
        if self._done > self.method.rounds:
            raise InputError(
                f"cannot resume {self.options.output}: its {self.label} reached {self._done}, and this "
                f"run has only {self.method.rounds}; undo that, or pass --overwrite"
            )
        if not self._has_ended:
            logger.info("%s: continuing after %d of %d", self.label, self._done, self.method.rounds)
        return state

    def _advance(self, state: list[Handle], tick: Callable[[], object]) -> None:
        """Run rounds until a checkpoint is due, updating `state` in place so that old shards are freed."""
        executor, rounds = self.executor, self.method.rounds
        began, first = time.monotonic(), self._done
        due = began + self.options.checkpoint_seconds
        window = 2 if executor.distributed else 1
        pending = deque([self.method.round(executor.submit, first, state)])
        while True:
            while len(pending) < window and self._done + len(pending) < rounds and not self._is_due(due):
                latest = pending[-1][0] if pending else state
                pending.append(self.method.round(executor.submit, self._done + len(pending), latest))
                del latest
            if not pending:
                return
            state[:], handle = pending.popleft()
            self._store(executor.result(handle))
            tick()
            if self._stopped:
                return
            if executor.distributed:
                window = 3 if time.monotonic() - began < _QUICK_ROUND_SECONDS * (self._done - first) else 2

    def _is_due(self, due: float) -> bool:
        return bool(self.stop.requested) or self.executor.wants_checkpoint or time.monotonic() >= due

    def _store(self, record: Arrays) -> None:
        if self.sink:
            self.sink.write(self._done, record)
        self._done += 1
        self._stopped = bool(record.get("stop", False))

    def _checkpoint(self, state: list[Handle]) -> None:
        if self.sink:
            self.sink.flush()
        if self.checkpoints is None or (self._has_ended and not self.is_resumable):
            return
        marker = Marker(self._done, len(state), self._stopped, FORMAT_VERSION)
        self.checkpoints.save(marker, state)
        if self.executor.distributed and not self._has_ended and not self.stop.requested:
            # Reloading cuts the lineage: the scheduler forgets, and a lost worker costs one interval at most.
            state[:] = self.checkpoints.load(marker)
        self.executor.checkpointed()
