"""The noise generator, the command's start, and the job on the sample winds."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.harness import SAMPLE, Row, best_of, duration, publish, seconds, table
from benchmarks.scale import Usage, usage_of
from lenkf_dist.core.noise import Noise
from lenkf_dist.runtime.clusters.local import local_cluster


def measure() -> list[Row]:
    noise, rng = Noise(0, 0, range(100)), np.random.default_rng(0)
    first = seconds(lambda: noise.normal(0, 0, 2000))
    ours = best_of(200, lambda: noise.normal(0, 0, 2000))
    numpy = min(best_of(50, lambda: rng.standard_normal((100, 2000), dtype)) for dtype in ("f4", "f8"))  # noqa: B023
    draws = {"ns_each": ours / 2e-4, "numpy_ns_each": numpy / 2e-4, "first_call_seconds": first}
    command = [sys.executable, "-m", "lenkf_dist", "--help"]
    help_seconds = best_of(3, lambda: subprocess.run(command, check=True, capture_output=True))
    pairs = [_first_and_later_run() for _ in range(3)]
    cold, warm = (min(runs, key=lambda run: run.seconds) for runs in zip(*pairs, strict=True))
    sample = {"once_compiled_seconds": warm.seconds, "peak_bytes": cold.peak_bytes}
    with ExitStack() as stack:
        cluster = seconds(lambda: stack.enter_context(local_cluster(2, None)))
    lines = [
        ["`lenkf --help`", duration(help_seconds)],
        [
            f"the sample winds with 40% hidden, the whole command, in {warm.peak_bytes / 1e9:.2f} GB",
            duration(warm.seconds),
        ],
        ["the same with an empty cache of compiled code", duration(cold.seconds)],
        ["starting two local workers, which a small job does not do", duration(cluster)],
        ["a standard normal", f"{duration(ours / 2e5)}, against NumPy's {duration(numpy / 2e5)}"],
    ]
    publish("basics", table(["work", "time"], lines), command="make bench PARTS=basics")
    return [
        Row("standard normals, against NumPy's", numpy / ours, 4, details=draws),
        Row(
            "the first run after installing, against a later one",
            cold.seconds / warm.seconds,
            1.5,
            at_most=True,
        ),
        Row("lenkf --help: seconds", help_seconds, 0.5, at_most=True),
        Row(
            "the sample winds: seconds, compiling included",
            cold.seconds,
            30,
            True,
            cold.peak_bytes < 2e9,
            sample,
        ),
    ]


def _first_and_later_run() -> list[Usage]:
    with tempfile.TemporaryDirectory() as scratch:
        words = "assimilate", SAMPLE, "--holdout", "0.4", "-o"
        return [usage_of(*words, Path(scratch, f"{run}.zarr"), NUMBA_CACHE_DIR=scratch) for run in range(2)]
