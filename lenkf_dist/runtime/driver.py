"""The one loop that runs every method: submit rounds, store their records, checkpoint.

Each chain has its own checkpoints and its own share of the workers. It yields where it would wait,
and the driver goes on with whichever chain is ready. In one process nothing waits, so chains run in turn.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from lenkf_dist.core.method import Chain, Handle, Submit
from lenkf_dist.errors import InputError, kw
from lenkf_dist.options import RunOptions
from lenkf_dist.results.store import Sink
from lenkf_dist.runtime.checkpoints import Checkpoints, Marker, warn_of
from lenkf_dist.runtime.executors import Executor, WorkersLost
from lenkf_dist.runtime.manifest import FORMAT_VERSION
from lenkf_dist.runtime.progress import progress
from lenkf_dist.runtime.saving import DamagedFile
from lenkf_dist.signals import Stop

logger = logging.getLogger(__name__)

# One round ahead keeps the workers busy unless rounds are this short. Each one ahead may hold a state.
_QUICK_ROUND_SECONDS = 0.1
# The scheduler remembers every task since the last checkpoint, so these bound its memory.
_LINEAGE_TASKS = 4000
_LINEAGE_TASKS_PER_WORKER = 200

_T = TypeVar("_T")
_Waits = Generator[Handle, None, _T]

Upgrade = Callable[[Submit, list[Handle]], list[Handle]]
"""Takes the state in a checkpoint of version 1 to today's."""


@dataclass
class Driver:
    executor: Executor
    sink: Sink | None
    stop: Stop
    options: RunOptions
    label: str
    is_resumable: bool  # the checkpoints outlast the job
    upgrade: Upgrade | None = None
    slots: int = 1  # how many chains run at once

    def run(self, chains: dict[str, Chain], checkpoints: Callable[[str], Checkpoints]) -> list[Handle]:
        """Run what remains of these named chains, and return the final state of the last one."""
        runs = [_ChainRun(self, name, chain, checkpoints(name)) for name, chain in chains.items()]
        done, total = sum(run.done for run in runs), sum(len(run.chain.steps) for run in runs)
        last, unfinished = runs[-1], sum(not run.has_ended for run in runs)
        queue = deque(run for run in runs if not run.has_ended or run is last)
        del runs  # so that a chain's state goes when it ends
        if done and unfinished:
            logger.info("%s: continuing after %d of %d", self.label, done, total)
        with (
            progress(self.label, done, total, shown=self.options.progress) as tick,
            self.stop.deferred() if self.is_resumable else nullcontext(),
        ):
            self._interleave(queue, unfinished, tick)
        return last.state

    def _interleave(self, queue: "deque[_ChainRun]", unfinished: int, tick: Callable[[int], object]) -> None:
        running: dict[int, _Waits[None]] = {}
        awaited: dict[int, Handle] = {}
        while running or (queue and not self.stop.requested):
            self.slots = max(min(unfinished, self.executor.worker_count), 1)
            free = (slot for slot in range(self.slots) if slot not in running)
            ready = [] if self.stop.requested else list(islice(free, len(queue)))
            running |= {slot: queue.popleft().complete(slot, tick) for slot in ready}
            if not ready:  # a chain on its own may as well wait for its result
                is_alone = self.slots == len(awaited) <= 1
                ready = list(awaited) if is_alone else self.executor.await_any(awaited)
            for slot in ready:
                try:
                    awaited[slot] = next(running[slot])
                except StopIteration:
                    del running[slot]
                    awaited.pop(slot, None)


class _ChainRun:
    def __init__(self, driver: Driver, name: str, chain: Chain, checkpoints: Checkpoints) -> None:
        self.driver, self.name, self.chain, self.checkpoints = driver, name, chain, checkpoints
        self.executor = driver.executor
        self.state: list[Handle] = []
        self._slot = self._lineage = self._losses = 0
        markers, sink = checkpoints.markers, driver.sink
        while sink and markers and not sink.holds(name, markers[0].rounds_done, markers[0].version):
            warn_of(f"the result has lost stages that the checkpoint of its {driver.label} counts as done")
            del markers[0]
        self.done, _, self._stopped, _ = markers[0] if markers else _START
        if self.done > len(chain.steps):
            raise InputError(
                f"cannot resume {driver.options.output}: its {name} reached {self.done}, and this "
                f"run has only {len(chain.steps)}; undo that, or pass {kw('overwrite', True)}"
            )

    @property
    def has_ended(self) -> bool:
        return self._stopped or self.done == len(self.chain.steps)

    def complete(self, slot: int, tick: Callable[[int], object]) -> _Waits[None]:
        self._slot, failed_at = slot, -1
        submit = self._submit if self.executor.distributed else self.executor.submit
        while True:
            _held = self.executor.share(self.chain.method)
            try:
                yield from self._restore(submit, tick)
                while not self.has_ended and not self.driver.stop.requested:
                    self._lineage, self._losses = 0, self.executor.losses
                    yield from self._advance(submit, tick)
                    yield from self._checkpoint(submit)
                return
            except WorkersLost as loss:
                # Dask gives up on a task once a few workers have died under it, guilty or not.
                if self.done <= failed_at:
                    reached = f"{self.name} stopped after {self.done} of {len(self.chain.steps)}"
                    raise WorkersLost(f"{reached}: {loss}") from None
                failed_at = self.done
                logger.warning("%s: lost several workers; going back to the last checkpoint", self.name)

    def _submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        """Lanes keep to this chain's share of the workers, so that no other chain's tasks are in the way."""
        if (slots := self.driver.slots) > 1:
            first, end = (slot * self.executor.worker_count // slots for slot in (self._slot, self._slot + 1))
            lane = first + (lane or 0) % max(end - first, 1)
        self._lineage += 1
        return self.executor.submit(task, *args, lane=lane)

    def _results(self, handles: list[Handle]) -> _Waits[list[Any]]:
        results = []
        for handle in handles:
            yield handle
            results.append(self.executor.result(handle))
        return results

    def _restore(self, submit: Submit, tick: Callable[[int], object]) -> _Waits[None]:
        """From the newest checkpoint that reads."""
        markers, upgrade = self.checkpoints.markers, self.driver.upgrade
        while markers:
            try:
                self.state = self.checkpoints.load(markers[0], submit)
                yield from self._results([submit(len, piece, lane=i) for i, piece in enumerate(self.state)])
                break
            except DamagedFile as damage:
                warn_of(damage)
                del markers[0]
        marker = markers[0] if markers else _START
        if marker.rounds_done != self.done:
            tick(marker.rounds_done - self.done)
        self.done, _, self._stopped, version = marker
        if not markers:
            self.state = list(self.chain.method.start(submit))
        elif version < FORMAT_VERSION and upgrade:
            self.state = upgrade(submit, self.state)

    def _advance(self, submit: Submit, tick: Callable[[int], object]) -> _Waits[None]:
        """Run rounds until a checkpoint is due."""
        (method, steps, spin_up), sink, executor = self.chain, self.driver.sink, self.executor
        began, first, distributed = time.monotonic(), self.done, executor.distributed
        due, window = began + self.driver.options.checkpoint_seconds, 1 + distributed
        pending = deque([method.round(submit, steps[first], self.state)])
        while True:
            while len(pending) < window and self.done + len(pending) < len(steps) and not self._is_due(due):
                step = steps[self.done + len(pending)]
                pending.append(method.round(submit, step, pending[-1][0] if pending else self.state))
            if not pending:
                return
            self.state, record = pending.popleft()
            if distributed:
                (record,) = yield from self._results([record])
                is_quick = time.monotonic() - began < _QUICK_ROUND_SECONDS * (self.done + 1 - first)
                window = 3 if is_quick else 2
            if sink:
                sink.write(self.name, self.done, steps[self.done], record if self.done >= spin_up else {})
            self.done += 1
            tick(1)
            if record.get("stop", False):
                self._stopped = True
                return

    def _is_due(self, due: float) -> bool:
        if self._lineage:
            limit = _LINEAGE_TASKS + _LINEAGE_TASKS_PER_WORKER * self.executor.worker_count
            if self._lineage * self.driver.slots > limit or self.executor.losses > self._losses:
                return True
        return self.driver.stop.requested is not None or time.monotonic() >= due

    def _checkpoint(self, submit: Submit) -> _Waits[None]:
        driver, cuts_lineage = self.driver, self.executor.distributed and not self.has_ended
        if driver.sink:
            driver.sink.flush(self.name)
        if driver.is_resumable or cuts_lineage:
            marker = Marker(self.done, len(self.state), self._stopped, FORMAT_VERSION)
            written = yield from self._results(self.checkpoints.write(marker, self.state, submit))
            self.checkpoints.save(marker, written)
            if cuts_lineage and not driver.stop.requested:
                # The scheduler forgets what came before, and a lost worker costs one interval at most.
                self.state = self.checkpoints.load(marker, submit)


_START = Marker(rounds_done=0, pieces=0, stopped=False)
