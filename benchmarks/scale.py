"""Data four times the workers' memory, and what ten times the stages or rows cost.

Each command runs as a process of its own, and its memory is that of all its processes together.
It needs about 10 GB in TMPDIR.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, prod
from pathlib import Path

import netCDF4
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import Row, duration, figure, publish, table

MEMORY_LIMIT = 500e6  # of the one worker
DATA_BYTES = 4 * MEMORY_LIMIT
GRID = (180, 360)
LAND_SHARE = 0.3  # the field is over land only, as soil moisture is
COLUMNS = 50
ON_A_WORKER = ["--workers", "1", "--memory-limit", f"{MEMORY_LIMIT:.0f}"]
# The least filter that still reads, fits and writes all of the data.
LIGHT_FILTER = ["--members", "16", "--model-error-sd", "0.6"]


@dataclass(frozen=True)
class Usage:
    seconds: float
    cpu_seconds: float
    peak_bytes: float  # of all processes together
    own_bytes: float  # of the command's own process
    worker_bytes: float


Measured = tuple[list[Row], list[str]]  # one command's, with its line of the manual's table


def measure() -> list[Row]:
    parts = field_rows() + table_rows()
    header = ["command", "data", "time", "its peak memory", "against a tenth of the data: time", "memory"]
    publish("scale", table(header, [line for _, line in parts]), command="make bench PARTS=scale")
    return [row for rows, _ in parts for row in rows]


def field_rows() -> list[Measured]:
    stages = ceil(DATA_BYTES / (8 * prod(GRID)) / 10)
    return _pipeline("steps", "data.nc", write_field, stages, [], ["assimilate", *LIGHT_FILTER])


def table_rows() -> list[Measured]:
    rows = ceil(DATA_BYTES / (8 * (COLUMNS + 1)) / 10)
    return _pipeline("rows", "data.parquet", write_table, rows, ["--response", "y"], ["invert"])


def write_field(path: Path, stages: int) -> int:
    """Daily autoregressive anomalies in 6° blocks, with noise and 10% gaps. Returns the values' bytes."""
    rng, blocks = np.random.default_rng(0), np.zeros((GRID[0] // 6, GRID[1] // 6))
    sea = np.arange(GRID[1]) >= LAND_SHARE * GRID[1]
    axes = {
        "time": (np.arange(stages), "days since 2000-01-01"),
        "lat": (np.arange(GRID[0]) - 89.5, "degrees_north"),
        "lon": (np.arange(GRID[1]) + 0.5, "degrees_east"),
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "f8", (name,))
            axis[:], axis.units = values, units
        variable = file.createVariable("moisture", "f8", tuple(axes), fill_value=np.nan)
        for stage in range(stages):
            blocks = 0.8 * blocks + 0.6 * rng.standard_normal(blocks.shape)
            values = blocks.repeat(6, axis=0).repeat(6, axis=1) + rng.random(GRID)
            variable[stage] = np.where(sea | (rng.random(GRID) < 0.1), np.nan, values)
    return 8 * stages * prod(GRID)


def write_table(path: Path, rows: int) -> int:
    """A linear regression. Returns the values' bytes."""
    rng, names = np.random.default_rng(0), [*(f"x{i}" for i in range(COLUMNS)), "y"]
    schema = pa.schema([(name, pa.float64()) for name in names])
    with pq.ParquetWriter(path, schema, compression="none", use_dictionary=False) as file:
        for start in range(0, rows, 50_000):
            x = rng.random((COLUMNS, min(50_000, rows - start)))
            file.write_table(pa.table([*x, x.sum(axis=0) + rng.standard_normal(x.shape[1])], schema=schema))
    return 8 * rows * len(names)


def usage_of(*words: str | Path, module: str = "lenkf_dist", **environment: str) -> Usage:
    command = [sys.executable, "-m", module, *words, "--quiet"]
    began, cpu_before = time.perf_counter(), _children_cpu()
    total = own = worker = 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment) as process:
        while process.poll() is None:
            with suppress(psutil.Error):  # a process that has just ended
                mine = process.memory_info().rss
                others = [child.memory_info().rss for child in process.children(recursive=True)]
                total, own, worker = max(total, mine + sum(others)), max(own, mine), max([worker, *others])
            time.sleep(0.1)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(time.perf_counter() - began, _children_cpu() - cpu_before, total, own, worker)


def _children_cpu() -> float:
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def _pipeline(
    unit: str, name: str, write: Callable[[Path, int], int], size: int, reading: list[str], sampler: list[str]
) -> list[Measured]:
    ingests, runs = [], []
    for count in (size, 10 * size):
        with tempfile.TemporaryDirectory(prefix="lenkf-scale-") as scratch:
            data, store, result = (Path(scratch, file) for file in (name, "store.zarr", "result.zarr"))
            nbytes = write(data, count)
            ingests.append(usage_of("ingest", data, "-o", store, *reading))
            data.unlink()
            runs.append(usage_of(sampler[0], store, "-o", result, *sampler[1:], *ON_A_WORKER))
    # `ingest` has no workers, so its own process is held to the limit.
    return [
        _rows("ingest", unit, count, nbytes, *ingests, held=ingests[1].own_bytes),
        _rows(sampler[0], unit, count, nbytes, *runs, held=runs[1].worker_bytes),
    ]


def _rows(
    command: str, unit: str, count: int, nbytes: int, small: Usage, large: Usage, *, held: float
) -> Measured:
    sizes = {"data_bytes": nbytes, "held_bytes": held, "own_bytes": large.own_bytes}
    times = {"seconds": large.seconds, "cpu_ratio": large.cpu_seconds / small.cpu_seconds}
    peaks = {"small_bytes": small.peak_bytes, "large_bytes": large.peak_bytes}
    time_ratio, memory_ratio = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
    line = [f"`{command}`", f"{count:,} {unit}", duration(large.seconds), f"{figure(held / 1e9)} GB"]
    line += [f"{figure(time_ratio)}×", f"{memory_ratio:.2f}×"]
    return [
        Row(
            f"{command}: {unit} over the limit",
            nbytes / MEMORY_LIMIT,
            4,
            holds=held <= MEMORY_LIMIT,
            details=sizes,
        ),
        Row(f"{command}: time for ten times the {unit}", time_ratio, 11, at_most=True, details=times),
        Row(f"{command}: memory for ten times the {unit}", memory_ratio, 1.3, at_most=True, details=peaks),
    ], line
