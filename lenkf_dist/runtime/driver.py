"""The one loop that runs every method: submit rounds, store their records, checkpoint.

Each chain has its own checkpoints, and while it runs a slot: a share of the workers. It yields where it would
wait, and the driver goes on with whichever chain is ready. In one process chains run in turn.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from operator import attrgetter
from typing import Any, TypeVar, cast

from lenkf_dist.core.method import Blockwise, Chain, Forgetful, Handle, Submit, WideSubmit
from lenkf_dist.errors import InputError, kw
from lenkf_dist.options import RunOptions
from lenkf_dist.results.store import Draft, Sink
from lenkf_dist.runtime.blocks import block_length, in_one_task, is_worth_spreading, spread_out
from lenkf_dist.runtime.checkpoints import Checkpoints, Marker, warn_of
from lenkf_dist.runtime.clusters.moving import Move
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
    workers_per_chain: int = 1  # the fewest that can hold a chain's state
    move: Move | None = None  # while the one chain may yet leave this process
    slots: int = 1  # how many chains run at once
    waiting: list["_ChainRun"] = field(default_factory=list)  # the next to run is first
    running: dict[int, "_ChainRun"] = field(default_factory=dict)  # by slot
    shared: dict[int, Handle] = field(default_factory=dict)  # held from one chain to the next

    def run(self, chains: dict[str, Chain], checkpoints: Callable[[str], Checkpoints]) -> list[Handle]:
        """Run what remains of these named chains, and return the final state of the last one."""
        runs = [_ChainRun(self, name, chain, checkpoints(name)) for name, chain in chains.items()]
        done, total = sum(run.done for run in runs), sum(len(run.chain.steps) for run in runs)
        last, unfinished = runs[-1], sum(not run.has_ended for run in runs)
        self.waiting = [run for run in runs if not run.has_ended or run is last]
        del runs  # so that a chain's state goes when it ends
        if done and unfinished:
            logger.info("%s: continuing after %d of %d", self.label, done, total)
        with (
            progress(self.label, done, total, shown=self.options.progress) as tick,
            self.stop.deferred() if self.is_resumable else nullcontext(),
        ):
            try:
                self._interleave(unfinished, tick)
            finally:  # chains refer to their driver, and the workers should not wait for that cycle to go
                self.waiting, self.running, self.shared = [], {}, {}
        return last.state

    def _interleave(self, unfinished: int, tick: Callable[[int], object]) -> None:
        turns: dict[int, _Waits[None]] = {}
        awaited: dict[int, Handle] = {}
        while turns or (self.waiting and not self.stop.requested):
            self.slots = max(min(unfinished, self.executor.worker_count // self.workers_per_chain), 1)
            free = (slot for slot in range(self.slots) if slot not in turns)
            ready = [] if self.stop.requested else list(islice(free, len(self.waiting)))
            if ready and self.slots > 1:
                self.waiting.sort(key=attrgetter("left"), reverse=True)
            for slot in ready:
                self.running[slot] = self.waiting.pop(0)
                turns[slot] = self.running[slot].take_turn(slot, tick)
            if not ready:  # a chain on its own may as well wait for its result
                is_alone = self.slots == len(awaited) <= 1
                ready = list(awaited) if is_alone else self.executor.await_any(awaited)
            for slot in ready:
                try:
                    awaited[slot] = next(turns[slot])
                except StopIteration:
                    del turns[slot]
                    awaited.pop(slot, None)
                    if not (run := self.running.pop(slot)).has_ended:
                        run.state = []  # its checkpoint has it
                        self.waiting.append(run)
                        if self.move and not self.stop.requested:
                            self.executor, self.move = self.move.make(), None
                    del run

    def is_displaced(self, run: "_ChainRun", block: int) -> bool:
        """Whether a waiting chain must start now for all slots to end together (McNaughton 1959)."""
        if self.slots == 1 or not run.chain.pace:
            return False
        others = [*self.running.values(), *self.waiting]
        latest = sum(one.left for one in others) / self.slots - block / 2
        urgent = sum(one.left >= max(latest, run.left + 2 * block) for one in self.waiting)
        return urgent > sum(one.is_leaving for one in self.running.values())

    def share(self, owner: object) -> Handle:
        self.shared[id(owner)] = self.executor.share(owner)
        return self.shared[id(owner)]

    @cached_property
    def drafts(self) -> list[Draft]:
        return self.sink.drafts() if self.sink else []


class _ChainRun:
    def __init__(self, driver: Driver, name: str, chain: Chain, checkpoints: Checkpoints) -> None:
        self.driver, self.name, self.chain, self.checkpoints = driver, name, chain, checkpoints
        self.executor = driver.executor
        self.state: list[Handle] = []
        self._slot = self._lineage = self._losses = 0
        self._ahead = 0  # rounds that are submitted and not yet done
        self.is_leaving = False  # its slot for another chain, or this process for workers
        markers, sink = checkpoints.markers, driver.sink
        while sink and markers and not sink.holds(name, markers[0].rounds_done, markers[0].version):
            warn_of(f"the result has lost stages that the checkpoint of its {driver.label} counts as done")
            del markers[0]
        if markers and not markers[0].pieces and markers[0].rounds_done < len(chain.steps):
            markers.clear()  # it was closed, and has grown after all
        self.done, _, self._stopped, _ = markers[0] if markers else _START
        if self.done > len(chain.steps):
            raise InputError(
                f"cannot resume {driver.options.output}: its {name} reached {self.done}, and this "
                f"run has only {len(chain.steps)}; undo that, or pass {kw('overwrite', True)}"
            )

    @property
    def has_ended(self) -> bool:
        return self._stopped or self.done == len(self.chain.steps)

    @property
    def left(self) -> int:
        return len(self.chain.steps) - self.done - self._ahead

    def take_turn(self, slot: int, tick: Callable[[int], object]) -> _Waits[None]:
        """Run until the chain ends or has to leave its slot, and end with a checkpoint."""
        self.executor, self._slot, self.is_leaving, failed_at = self.driver.executor, slot, False, -1
        submit: Submit = self.executor.submit
        if self.executor.distributed:
            submit = WideSubmit(self._submit, lambda: max(self.executor.thread_count // self.driver.slots, 1))
        while True:
            self.driver.share(self.chain.method)
            try:
                yield from self._restore(submit, tick)
                while not (self.has_ended or self.is_leaving or self.driver.stop.requested):
                    self._lineage, self._losses = 0, self.executor.losses
                    yield from self._advance(submit, tick)
                    yield from self._checkpoint(submit)
                return
            except WorkersLost as loss:
                # Dask gives up on a task once a few workers have died under it, guilty or not.
                if self.done <= failed_at:
                    reached = f"{self.name} stopped after {self.done} of {len(self.chain.steps)}"
                    raise WorkersLost(f"{reached}: {loss}") from None
                failed_at, self.is_leaving = self.done, False
                logger.warning("%s: lost several workers; going back to the last checkpoint", self.name)

    @property
    def _lanes(self) -> range:
        """This chain's share of the workers."""
        count, slots = self.executor.worker_count, self.driver.slots
        first, end = (slot * count // slots for slot in (self._slot, self._slot + 1))
        return range(first, max(end, first + 1))

    def _submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        """Lanes keep to this chain's share of the workers, so that no other chain's tasks are in the way."""
        if self.driver.slots > 1:
            lanes = self._lanes
            lane = lanes[(lane or 0) % len(lanes)]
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
        if not markers and self.chain.spin_up:
            self.state = cast(Forgetful, self.chain.method).start(submit, self.chain.steps[0])
        elif not markers:
            self.state = list(self.chain.method.start(submit))
        elif version == 1 and upgrade:
            self.state = upgrade(submit, self.state)

    def _advance(self, submit: Submit, tick: Callable[[int], object]) -> _Waits[None]:
        """Run blocks of rounds until a checkpoint is due."""
        steps, sink, distributed = self.chain.steps, self.driver.sink, self.executor.distributed
        began, blocks, self._ahead = time.monotonic(), 0, 0
        due, window = began + self.driver.options.checkpoint_seconds, 1 + distributed
        pending, lap = deque([self._submit_block(submit, self.state)]), began
        while True:
            while len(pending) < window and self.left and not self._is_due(due):
                pending.append(self._submit_block(submit, pending[-1][0] if pending else self.state))
            if not pending:
                return
            self.state, made, is_list = pending.popleft()
            if distributed:
                (made,), blocks = (yield from self._results([made])), blocks + 1
                window = 3 if time.monotonic() - began < _QUICK_ROUND_SECONDS * blocks else 2
            for record in made if is_list else [made]:
                if sink:
                    sink.write(self.name, self.done, steps[self.done], record)
                self.done, self._ahead = self.done + 1, self._ahead - 1
                tick(1)
            if record.get("stop", False):
                self._stopped = True
                return
            if move := self.driver.move:
                self.is_leaving = move.is_due(time.monotonic() - lap, self.left, len(steps))
                lap = time.monotonic()

    def _submit_block(self, submit: Submit, state: list[Handle]) -> tuple[list[Handle], Handle, bool]:
        """The state after the next block, and a list of its records, or else its one record."""
        chain, driver, first = self.chain, self.driver, self.done + self._ahead
        pace, spins = chain.pace if self.executor.distributed else None, first < chain.spin_up
        steps = chain.steps[first : first + (block_length(chain, first) if pace else 1)]
        self._ahead += len(steps)
        if not (pace or spins):
            return *chain.method.round(submit, steps[0], state), False
        if isinstance(chain.method, Blockwise):
            return *chain.method.block(submit, steps, state), True
        drafts = driver.share(driver.drafts) if pace and not spins else ()
        must_spread = driver.workers_per_chain > 1
        if (
            not pace
            or must_spread
            or (len(self._lanes) > 1 and is_worth_spreading(pace.seconds, driver.slots))
        ):
            return *spread_out(submit, chain.method, steps, state, spins, drafts), True
        return *in_one_task(submit, driver.share(chain.method), steps, state, spins, drafts), True

    def _is_due(self, due: float) -> bool:
        if self.is_leaving or self.driver.is_displaced(
            self, block_length(self.chain, self.done + self._ahead)
        ):
            self.is_leaving = True
            return True
        if self._lineage:
            limit = _LINEAGE_TASKS + _LINEAGE_TASKS_PER_WORKER * self.executor.worker_count
            if self._lineage * self.driver.slots > limit or self.executor.losses > self._losses:
                return True
        return self.driver.stop.requested is not None or time.monotonic() >= due

    def _checkpoint(self, submit: Submit) -> _Waits[None]:
        driver, cuts_lineage = self.driver, self.executor.distributed and not self.has_ended
        if driver.sink:
            driver.sink.flush(self.name)
        if driver.is_resumable or cuts_lineage or (driver.move and self.is_leaving):
            if self.has_ended and self.chain.is_closed:
                self.state = []
            marker = Marker(self.done, len(self.state), self._stopped, FORMAT_VERSION)
            written = yield from self._results(self.checkpoints.write(marker, self.state, submit))
            self.checkpoints.save(marker, written)
            if cuts_lineage and not (self.is_leaving or driver.stop.requested):
                # The scheduler forgets what came before, and a lost worker costs one interval at most.
                self.state = self.checkpoints.load(marker, submit)


_START = Marker(rounds_done=0, pieces=0, stopped=False)
