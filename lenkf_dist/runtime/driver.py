"""The one loop that runs every method: submit rounds, store their records, checkpoint."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from lenkf_dist.methods.protocol import Arrays, Handle, Method
from lenkf_dist.runtime.checkpoints import Checkpoints, Marker
from lenkf_dist.runtime.executors import Executor
from lenkf_dist.runtime.progress import progress

# Rounds submitted before the oldest is awaited, so that workers never wait for the client.
_ROUNDS_IN_FLIGHT = 3


class Sink(Protocol):
    def write(self, index: int, record: Arrays) -> None: ...

    def flush(self) -> None: ...


@dataclass(frozen=True)
class Driver:
    executor: Executor
    checkpoints: Checkpoints | None
    checkpoint_seconds: float
    sink: Sink | None
    label: str
    show_progress: bool

    def run(self, method: Method) -> list[Handle]:
        """Run what remains of `method` and return its final state."""
        executor, checkpoints = self.executor, self.checkpoints
        executor.share(method)
        marker = checkpoints.latest() if checkpoints else None
        if checkpoints and marker:
            state = checkpoints.load(executor, marker)
        else:
            state = method.start(executor.submit)
            marker = Marker(0, len(state), stopped=False)
        with progress(self.label, marker.rounds_done, method.rounds, shown=self.show_progress) as tick:
            while marker.rounds_done < method.rounds and not marker.stopped:
                marker = self._run_until_checkpoint(method, marker.rounds_done, state, tick)
                if self.sink:
                    self.sink.flush()
                if checkpoints:
                    checkpoints.save(executor, state, marker)
                    if executor.distributed:
                        # Reloading cuts the lineage, so a lost worker costs one interval at most.
                        state = checkpoints.load(executor, marker)
        return state

    def _run_until_checkpoint(
        self, method: Method, done: int, state: list[Handle], tick: Callable[[], object]
    ) -> Marker:
        """Advance `state` in place, so that no one keeps the old shards alive."""
        deadline = time.monotonic() + self.checkpoint_seconds
        window = _ROUNDS_IN_FLIGHT if self.executor.distributed else 1
        pending = deque([method.round(self.executor.submit, done, state)])
        while pending:
            self._top_up(method, done, pending, pending[-1][0], window, deadline)
            state[:], handle = pending.popleft()
            record = self.executor.result(handle)
            if self.sink:
                self.sink.write(done, record)
            done += 1
            tick()
            if record.get("stop", False):
                return Marker(done, len(state), stopped=True)
            if not pending:
                self._top_up(method, done, pending, state, 1, deadline)
        return Marker(done, len(state), stopped=False)

    def _top_up(
        self, method: Method, done: int, pending: deque, state: list[Handle], window: int, deadline: float
    ) -> None:
        while len(pending) < window and done + len(pending) < method.rounds and time.monotonic() < deadline:
            pending.append(method.round(self.executor.submit, done + len(pending), state))
            state = pending[-1][0]
