"""Running tasks on Dask. They are gathered and sent as one graph, which costs far less than one by one."""

import asyncio
import concurrent.futures
from collections.abc import Callable
from typing import Any, NoReturn
from uuid import uuid4
from weakref import WeakValueDictionary

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task, TaskRef
from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from lenkf_dist.core.method import Handle
from lenkf_dist.errors import InputError
from lenkf_dist.runtime.executors import WorkersLost
from lenkf_dist.runtime.parcels import Parcel, call, hold
from lenkf_dist.runtime.roster import Roster, scheduler_lost

# The scheduler remembers every task since the last checkpoint, so this bounds its memory.
_LINEAGE_TASKS = 4000
_LINEAGE_TASKS_PER_WORKER = 200


class _Promise:
    """A handle. Dask keeps a task's result only while its promise is held."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.future: Future | None = None

    def __reduce__(self) -> NoReturn:
        raise TypeError("a handle must be an argument of a task, or be in a list that is")


class OnDask:
    distributed = True

    def __init__(self, client: Client, roster: Roster) -> None:
        self.client, self.roster = client, roster
        self._owner: object = None
        self._owner_handle: Handle = None
        self._lineage = self._losses = 0
        self._unsent: dict[str, Task] = {}
        self._lanes: dict[str, int] = {}
        self._promised = WeakValueDictionary[str, _Promise]()
        self._needed: list[Future] = []  # inputs of unsent tasks, which the scheduler must not yet forget

    @property
    def wants_checkpoint(self) -> bool:
        limit = _LINEAGE_TASKS + _LINEAGE_TASKS_PER_WORKER * len(self.roster.addresses)
        return self._lineage > limit or self.roster.losses > self._losses

    def checkpointed(self) -> None:
        self._lineage, self._losses = 0, self.roster.losses

    def share(self, owner: object) -> None:
        # A task, unlike scattered data, is recomputed when its worker dies.
        self._owner, self._owner_handle = owner, self._add("share", None, hold, Parcel(owner))

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        name = getattr(task, "__name__", "part")
        if task is self._owner:
            return self._add(name, lane, call, self._owner_handle, "__call__", *args)
        if self._owner is not None and getattr(task, "__self__", None) is self._owner:
            return self._add(name, lane, call, self._owner_handle, name, *args)
        return self._add(name, lane, call, Parcel(task), "__call__", *args)

    def result(self, handle: Handle) -> Any:
        try:
            self._send()
            return self._fetch(handle.future)
        except KilledWorker as error:
            raise WorkersLost(
                self.roster.silence_of({error.last_worker.address})
                or "workers keep dying; they may need more memory, or the model may be crashing them "
                "(--workers 0 shows how)"
            ) from None
        except (concurrent.futures.CancelledError, CommClosedError, ClosedClientError):
            raise scheduler_lost() from None
        except Exception as error:
            if "daemonic processes are not allowed to have children" in str(error):
                raise InputError(
                    "the model uses multiprocessing, which this cluster's workers may not; "
                    "start them with DASK_DISTRIBUTED__WORKER__DAEMON=False"
                ) from None
            if isinstance(error, OSError | InputError):
                self.roster.check_sight()
            raise

    def _add(self, name: str, lane: int | None, function: Callable[..., Any], *args: Any) -> _Promise:
        key = f"{name.strip('_<>')}-{uuid4().hex}"
        self._unsent[key] = Task(key, function, *map(self._refer, args))
        if lane is not None:
            self._lanes[key] = lane
        self._lineage += 1
        promise = self._promised[key] = _Promise(key)
        return promise

    def _refer(self, argument: Any) -> Any:
        if isinstance(argument, _Promise):
            if argument.future is not None:
                self._needed.append(argument.future)
            return TaskRef(argument.key)
        if isinstance(argument, list) and any(isinstance(item, _Promise | list) for item in argument):
            return List(*map(self._refer, argument))
        return argument

    def _send(self) -> None:
        if promises := list(self._promised.values()):
            keys = [promise.key for promise in promises]
            # A large model goes only once, and Dask's advice about it is no use to the user.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
                futures = self.client.get(self._graph(), keys, sync=False, fifo_timeout="0s")
            for promise, future in zip(promises, futures, strict=True):
                promise.future = future
        for collection in (self._unsent, self._lanes, self._promised, self._needed):
            collection.clear()

    def _graph(self) -> HighLevelGraph:
        """A lane prefers one worker, so that its shard stays put, but never waits for a worker that left."""
        workers = self.roster.refresh()
        homes = {key: workers[lane % len(workers)] for key, lane in self._lanes.items()} if workers else {}
        layers = {
            "placed": MaterializedLayer(
                {key: self._unsent[key] for key in homes},
                annotations={"workers": homes.get, "allow_other_workers": True},
            ),
            "free": MaterializedLayer({key: task for key, task in self._unsent.items() if key not in homes}),
        }
        return HighLevelGraph(layers, {name: set() for name in layers})

    def _fetch(self, future: Future) -> Any:
        async def gather() -> Any:
            return await self.client.gather(future, asynchronous=True)

        fetching = asyncio.run_coroutine_threadsafe(gather(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]
        try:
            while not concurrent.futures.wait([fetching], timeout=0.5).done:
                self.roster.check_staffed()
            return fetching.result()
        finally:
            if not fetching.done():
                future.release()  # which ends the wait quietly
