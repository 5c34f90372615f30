"""What the workers did during a whole job, from Dask's record of its tasks.

    python -m benchmarks.traces TRACE.json assimilate FILE -o RESULT --workers 2

runs that command, saves its trace and prints where the workers waited.
"""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from distributed import Client, get_task_stream

from lenkf_dist.cli.main import main as lenkf
from lenkf_dist.runtime.clusters import local
from lenkf_dist.runtime.run import Run

# The phase that each of these methods begins, unless it is given a name.
_PHASES = {"describe": "fitting", "collect": "", "lay_out": "layout", "execute": "stages", "written": "end"}


class Span(NamedTuple):
    name: str
    start: float
    stop: float
    client_seconds: float = 0  # of CPU, in the process that holds the client and the scheduler


@dataclass(frozen=True)
class Trace:
    """Times count from the start of the job."""

    phases: list[Span]
    tasks: list[Span]
    transfers: list[Span]

    @classmethod
    def load(cls, path: Path) -> "Trace":
        return cls(*([Span(*span) for span in spans] for spans in json.loads(path.read_text()).values()))

    def busy(self, span: Span | None = None) -> float:
        """The mean number of workers that run a task; by default, from the first task to the last."""
        span = span or Span("", min(task.start for task in self.tasks), max(task.stop for task in self.tasks))
        return sum(self.work(span).values()) / (span.stop - span.start)

    def work(self, span: Span) -> dict[str, float]:
        """The seconds that each kind of task ran for within the span, the longest first."""
        seconds = defaultdict[str, float](float)
        for task in self.tasks:
            if (overlap := min(task.stop, span.stop) - max(task.start, span.start)) > 0:
                seconds[task.name] += overlap
        return dict(sorted(seconds.items(), key=lambda item: -item[1]))

    def __str__(self) -> str:
        lines = [f"{len(self.tasks)} tasks, {self.busy():.2f} workers busy", "   wall  client  busy"]
        for phase in self.phases:
            kinds = ", ".join(f"{kind} {seconds:.1f}" for kind, seconds in list(self.work(phase).items())[:7])
            times = f"{phase.stop - phase.start:7.1f} {phase.client_seconds:7.1f} {self.busy(phase):5.1f}"
            lines.append(f"{times}  {phase.name}: {kinds}")
        return "\n".join(lines)


def trace(words: Sequence[str]) -> Trace:
    began, start_cluster = time.time(), local.local_cluster
    marks, spans = [("start", 0.0, time.process_time())], defaultdict[str, list[Span]](list)

    def mark(name: str) -> None:
        marks.append((name, time.time() - began, time.process_time()))

    @contextmanager
    def watched(*arguments: Any) -> Iterator[Client]:
        with start_cluster(*arguments) as client, get_task_stream(client) as stream:
            mark("reading")
            yield client
        for task in stream.data:
            for step in task["startstops"]:
                span = Span(task["key"].rpartition("-")[0], step["start"] - began, step["stop"] - began)
                spans[step["action"]].append(span)

    def marking(method: Any, phase: str) -> Any:
        def marked(*arguments: Any, **keywords: Any) -> Any:
            mark(keywords.get("name", phase))
            return method(*arguments, **keywords)

        return marked

    with (
        patch.object(local, "local_cluster", watched),
        patch.multiple(Run, **{name: marking(getattr(Run, name), phase) for name, phase in _PHASES.items()}),
    ):
        if status := lenkf(words):
            raise SystemExit(status)
    mark("")
    phases = [Span(name, start, end[1], end[2] - cpu) for (name, start, cpu), end in pairwise(marks)]
    return Trace(phases, spans["compute"], spans["transfer"])


if __name__ == "__main__":
    found = trace(sys.argv[2:])
    Path(sys.argv[1]).write_text(json.dumps(vars(found)))
    print(found)
