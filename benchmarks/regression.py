"""The paper's section 4.1: the defaults against BlackJAX, and the printed scheme's cost.

All but the run on Dask use one core, which JAX's threads share too.
"""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits

import lenkf_dist
from benchmarks.harness import Row, best_of, duration, publish, seconds, speed, table
from benchmarks.regression_peers import BATCH, MEMBERS, BlackjaxSampler, bare_loop, floor, literal
from benchmarks.regression_posterior import compare
from lenkf_dist.runtime.clusters.local import local_cluster
from pipelines.paper_tables import (
    LINEAR_MODEL,
    ingested,
    linear_mean,
    simulate,
    stages_to_converge,
)

ROWS, COLUMNS, STAGES = 50_000, 2000, 10_000
# Longest first. The greatest curvature, 5e7, makes SGLD unstable beyond 4e-8.
SGLD_STEPS = (4.4e-8, 4e-8, 3.8e-8, 3.5e-8, 3e-8)
SGNHT_STEPS = (2e-5, 3e-5, 1e-5, 1e-4)  # a long step heats the thermostat, whose friction then slows it


def measure() -> list[Row]:
    x, y = simulate(linear_mean, ROWS, COLUMNS, np.random.default_rng(0))
    with ingested(x, y) as store, threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", lenkf_dist.LenkfWarning)  # the short runs have not converged
        with _one_core():
            _printed(store, 4)  # which compiles
            stage = _stage(store, x, y)
            posterior = compare(store, x, y)
            passage = _first_passage(store, x, y)
        on_dask = _on_dask(store, x, y)
    _publish(*stage, passage, on_dask)
    return [posterior, *stage, passage, on_dask]


def _publish(plain: Row, least: Row, passage: Row, on_dask: Row) -> None:
    near = "until every true coefficient is within 0.1"
    pairs = [
        ("a stage", "literal float64 NumPy", plain, "literal_seconds"),
        ("a stage", "its matrix products and noise alone", least, "products_and_noise_seconds"),
        (
            f"{STAGES:,} stages on one Dask worker, from Zarr",
            "the bare loop in memory",
            on_dask,
            "bare_seconds",
        ),
        (near, "BlackJAX SGLD, plain, 100 chains, longest stable step", passage, "sgld_seconds"),
        (near, "BlackJAX SGNHT, plain, best of four steps", passage, "sgnht_seconds"),
    ]
    times = [(work, peer, row.details["seconds"], row.details[key]) for work, peer, row, key in pairs]
    lines = [
        [work, peer, duration(ours), duration(theirs), speed(ours, theirs)]
        for work, peer, ours, theirs in times
    ]
    text = table(["`--scheme paper`", "against", "ours", "theirs", "ratio"], lines)
    command, peers = "make bench PARTS=regression", ["blackjax", "jax"]
    publish("regression-paper", text, command=command, page="paper-inversion.md", peers=peers)


def _printed(store: Path, stages: int, **settings: Any) -> xr.Dataset:
    settings = {"workers": 0} | settings
    return lenkf_dist.invert(
        store, scheme="paper", members=MEMBERS, batch_size=BATCH, stages=stages, **LINEAR_MODEL, **settings
    )


def _stage(store: Path, x: np.ndarray, y: np.ndarray) -> list[Row]:
    """A stage's time is what 1,200 more of them add to a run, reading from Zarr included."""
    short, long = (best_of(2, lambda n=stages: _printed(store, n)) for stages in (400, 1600))
    ours, wide = (long - short) / 1200, x[:5000].astype(float)
    plain = best_of(3, lambda: literal(wide, y, ROWS, 50)) / 50
    least = best_of(3, lambda: floor(x, 200)) / 200
    details = {"seconds": ours}
    return [
        Row(
            "section 4.1 as printed, a stage, against literal NumPy",
            plain / ours,
            4,
            details=details | {"literal_seconds": plain},
        ),
        Row(
            "section 4.1 as printed, a stage, over its products and noise alone",
            ours / least,
            1.6,
            at_most=True,
            details=details | {"products_and_noise_seconds": least},
        ),
    ]


def _first_passage(store: Path, x: np.ndarray, y: np.ndarray) -> Row:
    trial = _printed(store, 200)
    needed = stages_to_converge(trial["stage"].values, trial["trace"].values) or STAGES
    ours = best_of(3, lambda: _printed(store, needed, burn_in=needed - 4))
    sgld, sgnht = BlackjaxSampler("sgld", x, y), BlackjaxSampler("sgnht", x, y)
    walk, other = sgld.longest_stable(SGLD_STEPS), sgnht.fastest(SGNHT_STEPS)
    details = {
        "seconds": ours,
        "stages": needed,
        "sgld_seconds": walk.seconds,
        "sgld_steps": walk.steps,
        "sgld_step_size": walk.step_size,
        "sgld_compile_seconds": sgld.compile_seconds,
        "sgnht_seconds": other.seconds,
        "sgnht_step_size": other.step_size,
        "sgnht_ratio": other.seconds / ours,
    }
    name = "section 4.1 as printed, time to within 0.1, against plain BlackJAX SGLD"
    return Row(name, walk.seconds / ours, 20, details=details)


def _on_dask(store: Path, x: np.ndarray, y: np.ndarray) -> Row:
    """The two take turns, and each has its shorter time, since the machine's speed drifts."""
    distributed = bare = np.inf
    for _ in range(2):
        began = time.perf_counter()
        with local_cluster(1, None) as client:
            place = {"workers": None, "scheduler": client.scheduler.address}
            _printed(store, 4, **place)
            start_up = time.perf_counter() - began
            distributed = min(distributed, seconds(partial(_printed, store, STAGES, **place)))
        bare = min(bare, seconds(partial(bare_loop, x, y, STAGES)))
    details = {"seconds": distributed, "bare_seconds": bare, "cluster_start_up_seconds": start_up}
    name = "section 4.1 as printed, on one Dask worker from Zarr, over the bare loop"
    return Row(name, distributed / bare, 1.15, at_most=True, details=details)


@contextmanager
def _one_core() -> Iterator[None]:
    """Only Linux can pin threads. Elsewhere JAX may use every core, which favours it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return

    def pin(cores: set[int]) -> None:
        for thread in psutil.Process().threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores)

    allowed = os.sched_getaffinity(0)
    pin({max(allowed)})
    try:
        yield
    finally:
        pin(allowed)
