"""What each worker did during a whole job, from Dask's record of its tasks.

`python -m benchmarks.traces WORKERS assimilate FILE -o RESULT ...` runs that command on a local cluster, and
prints where the workers waited.
"""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple
from unittest.mock import patch

from distributed import Client, get_task_stream

from lenkf_dist.cli.main import main as lenkf
from lenkf_dist.runtime.clusters import local
from lenkf_dist.runtime.run import Run


class Span(NamedTuple):
    name: str
    start: float
    stop: float


@dataclass(frozen=True)
class Trace:
    """Times count from the start of the job."""

    tasks: list[Span]
    phases: list[Span]
    seconds: float

    def busy(self, start: float | None = None, stop: float | None = None) -> float:
        """The mean number of workers that run a task; by default, from the first task to the last."""
        start = min(task.start for task in self.tasks) if start is None else start
        stop = max(task.stop for task in self.tasks) if stop is None else stop
        return sum(self.work(start, stop).values()) / (stop - start)

    def work(self, start: float, stop: float) -> dict[str, float]:
        """The seconds that each kind of task ran for within this time."""
        seconds = defaultdict[str, float](float)
        for task in self.tasks:
            if (overlap := min(task.stop, stop) - max(task.start, start)) > 0:
                seconds[task.name] += overlap
        return dict(sorted(seconds.items(), key=lambda item: -item[1]))

    def __str__(self) -> str:
        lines = [f"{self.seconds:.1f} s, {len(self.tasks)} tasks, {self.busy():.2f} workers busy"]
        for name, start, stop in self.phases:
            kinds = ", ".join(f"{kind} {s:.1f}" for kind, s in list(self.work(start, stop).items())[:5])
            lines.append(
                f"{start:7.1f} {stop - start:7.1f} s {self.busy(start, stop):5.1f} busy  {name}: {kinds}"
            )
        return "\n".join(lines)


def trace(workers: int, words: Sequence[Any]) -> Trace:
    began, start_cluster = time.time(), local.local_cluster
    marks, tasks = [("start", 0.0)], []

    def mark(name: str) -> None:
        marks.append((name, time.time() - began))

    @contextmanager
    def watched(*arguments: Any) -> Iterator[Client]:
        with start_cluster(*arguments) as client:
            mark("reading")
            with get_task_stream(client) as stream:
                yield client
        for task in stream.data:
            name = task["key"].rpartition("-")[0]
            steps = (step for step in task["startstops"] if step["action"] == "compute")
            tasks.extend(Span(name, step["start"] - began, step["stop"] - began) for step in steps)

    def marking(method: str, phase: str) -> Any:
        def marked(*arguments: Any, **keywords: Any) -> Any:
            mark(keywords.get("name", phase))
            return original(*arguments, **keywords)

        original = getattr(Run, method)
        return marked

    phases = {"fit": "fitting", "collect": "", "lay_out": "laying out", "execute": "stages", "written": "end"}
    with (
        patch.object(local, "local_cluster", watched),
        patch.multiple(Run, **{method: marking(method, phase) for method, phase in phases.items()}),
    ):
        if status := lenkf([*map(str, words), "--workers", str(workers), "--quiet"]):
            raise SystemExit(status)
    mark("")
    spans = [Span(name, start, stop) for (name, start), (_, stop) in pairwise(marks)]
    return Trace(tasks, spans, marks[-1][1])


if __name__ == "__main__":
    print(trace(int(sys.argv[1]), sys.argv[2:]))
