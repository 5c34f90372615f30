"""A cheap method for testing the runtime: shards of a random walk that meet every round."""

import os
import signal
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lenkf_dist.errors import kw
from lenkf_dist.options import RunOptions
from lenkf_dist.runtime.cost import Cost

TINY = Cost(seconds=0, shards=2, shard_bytes=0, task_bytes=0, advice=f"lower {kw.members}")


@dataclass(frozen=True)
class Walk:
    rounds: int = 6
    shards: int = 2
    width: int = 3
    seed: int = 0
    stop_at: int | None = None
    events: dict = field(default_factory=dict)  # round: what shard 0's task calls first

    def start(self, submit):
        return [submit(self.initial, lane=i) for i in range(self.shards)]

    def round(self, submit, index, state):
        record = submit(self.meet, index, state)
        return [submit(self.move, index, i, shard, record, lane=i) for i, shard in enumerate(state)], record

    def initial(self):
        return {"x": np.zeros(self.width)}

    def meet(self, index, shards):
        return {"mean": np.mean([s["x"] for s in shards], axis=0), "stop": np.array(index == self.stop_at)}

    def move(self, index, shard, state, record):
        if shard == 0 and index in self.events:
            self.events[index]()
        noise = np.random.default_rng([self.seed, index, shard]).standard_normal(self.width)
        return {"x": 0.9 * state["x"] + 0.5 * record["mean"] + noise}


def run_walk(walk, *, digests=None, cost=TINY, fit=None, **options):
    """As a public function would, with a coordinate, a remembered fit and variables added at the end."""
    import xarray as xr

    from lenkf_dist.results.layout import Layout, Variable
    from lenkf_dist.runtime.run import open_run

    digests = digests or {f"time {i}": "same" for i in range(walk.rounds)}
    sizes = {"time": walk.rounds, "x": walk.width}
    fixed = xr.Dataset(coords={"time": np.arange(walk.rounds) + 0.5})
    with open_run(RunOptions(**options)) as run:
        run.describe("assimilation", {"seed": walk.seed, "shard_size": walk.shards}, lambda: digests)
        run.connect(cost)
        offset = run.remember("fit", fit)["offset"] if fit else 0
        run.lay_out(Layout(fixed, {"mean": Variable(("time", "x"))}, sizes, "time"))
        last = run.executor.result(run.execute(walk)[0])["x"]
        closing = xr.Dataset({"last": (("time", "x"), np.tile(last + offset, (walk.rounds, 1)))})
        with run.finish(closing) as result:
            return result.load()


class Failure(Exception):
    pass


def fail():
    raise Failure("the model failed")


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def at_most(times, marker, action):
    """`action` on the first few calls only, counted across processes in the file `marker`."""

    def counted():
        with Path(marker).open("a") as file:
            is_due = file.tell() < times
            file.write("x")
        if is_due:
            action()

    return counted


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
