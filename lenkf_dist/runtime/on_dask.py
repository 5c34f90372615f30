"""Running tasks on Dask. They are gathered and sent as one graph, which costs far less than one by one."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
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
from lenkf_dist.errors import InputError, kw
from lenkf_dist.runtime.executors import Executor, WorkersLost
from lenkf_dist.runtime.payloads import Payload, call, hold
from lenkf_dist.runtime.workers import Workers, scheduler_lost


class _Promise:
    """A handle. Dask keeps a task's result only while its promise is held."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.future: Future | None = None
        self.owner: object = None  # if it stands for a shared object, whose id must stay its own
        self.is_watched = False

    def __reduce__(self) -> NoReturn:
        raise TypeError("a handle must be an argument of a task, or be in a list that is")


class OnDask(Executor):
    distributed = True

    def __init__(self, client: Client, workers: Workers) -> None:
        self.client, self.workers = client, workers
        self._shared = WeakValueDictionary[int, _Promise]()
        self._has_news = threading.Event()
        self._unsent: dict[str, Task] = {}
        self._lanes: dict[str, int] = {}
        self._promised = WeakValueDictionary[str, _Promise]()
        self._needed: list[Future] = []  # inputs of unsent tasks, which the scheduler must not yet forget

    @property
    def worker_count(self) -> int:
        return len(self.workers.addresses)

    @property
    def thread_count(self) -> int:
        return self.workers.threads

    @property
    def losses(self) -> int:
        return self.workers.losses

    def share(self, owner: object) -> _Promise:
        # A task, unlike scattered data, is recomputed when its worker dies.
        shared = self._shared.get(id(owner))
        if shared is None or (shared.future and shared.future.status == "error"):
            shared = self._shared[id(owner)] = self._add("share", None, hold, Payload(owner))
            shared.owner = owner
        return shared

    def submit(self, task: Callable[..., Any], /, *args: Any, lane: int | None = None) -> Handle:
        name = getattr(task.func if isinstance(task, partial) else task, "__name__", "part")
        if shared := self._shared.get(id(getattr(task, "__self__", None))):
            return self._add(name, lane, call, shared, name, *args)
        return self._add(name, lane, call, self._shared.get(id(task)) or Payload(task), "__call__", *args)

    def await_any(self, handles: dict[int, Handle]) -> list[int]:
        self._has_news.clear()
        with self._explaining():
            self._send()
            if not any(handle.future.done() for handle in handles.values()):
                for handle in (handle for handle in handles.values() if not handle.is_watched):
                    handle.is_watched = True
                    handle.future.add_done_callback(lambda _: self._has_news.set())
                if not self._has_news.wait(0.5):
                    self.workers.check_staffed()
        return [key for key, handle in handles.items() if handle.future.done()]

    def result(self, handle: Handle) -> Any:
        with self._explaining():
            self._send()
            return self._fetch(handle.future)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise WorkersLost(
                self.workers.silence_of({error.last_worker.address})
                or "workers keep dying; they may need more memory, or the model may be crashing them "
                f"({kw('workers', 0)} shows how)"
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
                self.workers.check_sight()
            raise

    def _add(self, name: str, lane: int | None, function: Callable[..., Any], *args: Any) -> _Promise:
        key = f"{name.strip('_<>')}-{uuid4().hex}"
        self._unsent[key] = Task(key, function, *map(self._refer, args))
        if lane is not None:
            self._lanes[key] = lane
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
        workers = self.workers.refresh()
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
                self.workers.check_staffed()
            return fetching.result()
        finally:
            if not fetching.done():
                future.release()  # which ends the wait quietly
