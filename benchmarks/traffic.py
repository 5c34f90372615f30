"""The tasks that Dask runs, and the bytes that cross loopback, for each stage on two workers.

Each figure is the difference between a short and a longer run, so fitting and start-up cancel.
`python -m benchmarks.traffic` writes them into the manual; nothing else should be using loopback.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil
import xarray as xr
from distributed import Client

import lenkf_dist
from benchmarks.harness import SAMPLE, figure, publish, table
from lenkf_dist.runtime.clusters.local import local_cluster

Job = Callable[[int, str], object]  # takes the number of stages and the scheduler's address


def winds(**settings: Any) -> Job:
    def job(stages: int, scheduler: str) -> None:
        with xr.open_dataset(SAMPLE) as sample:
            field = sample.vwnd[:stages].load()
        until = str(field[field.dims[0]].values[11])[:10]
        lenkf_dist.assimilate(field, train_until=until, scheduler=scheduler, **settings)

    return job


def regression(**settings: Any) -> Job:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((5000, 200))
    table = x, x[:, 0] + rng.standard_normal(len(x))
    return lambda stages, scheduler: lenkf_dist.invert(table, stages=stages, scheduler=scheduler, **settings)


def per_stage(client: Client, job: Job, short: int, long: int) -> np.ndarray:
    counts = [_counts(client)]
    for stages in (short, long):
        job(stages, client.scheduler_info()["address"])
        counts.append(_counts(client))
    return np.diff(counts, n=2, axis=0)[0] / (long - short)


def _counts(client: Client) -> tuple[int, int]:
    tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    # Dask's own counters only estimate the size of an object.
    interfaces = psutil.net_io_counters(pernic=True)
    return sum(tasks.values()), (interfaces.get("lo") or interfaces["lo0"]).bytes_sent


def main() -> None:
    jobs = {
        "field, 1,536 cells, 4 shards": (winds(model_error_sd=1.0, shard_size=16), 14, 26),
        "lstm, 1,536 cells, 4 shards": (winds(model="lstm", members=16, shard_size=4), 14, 26),
        "invert, paper scheme, 200 columns, 4 shards": (
            regression(scheme="paper", noise_sd=1.0, members=100, shard_size=25, batch_size=100),
            1000,
            5000,
        ),
    }
    warnings.simplefilter("ignore", lenkf_dist.LenkfWarning)
    with local_cluster(2, None) as client:
        found = {name: per_stage(client, *job) for name, job in jobs.items()}
    lines = [
        [name, figure(tasks) if tasks >= 0.1 else "under 0.1", figure(sent / 1e3)]
        for name, (tasks, sent) in found.items()
    ]
    header = ["job, without an output", "tasks a stage", "kB a stage"]
    publish("traffic", table(header, lines), command="python -m benchmarks.traffic", page="scaling.md")


if __name__ == "__main__":
    main()
