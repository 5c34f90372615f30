"""What added workers give the field model. Each job is the command with its defaults, and is timed whole.

The fields are global, daily and 40% cloudy, with a persistence of 0.8. They are kept in build/fields, and the
traces in build/traces, where `benchmarks.projection` reads the largest.
"""

import tempfile
from pathlib import Path

import xarray as xr

from benchmarks.harness import Row, duration, figure, publish, table
from benchmarks.scale import Usage, usage_of
from benchmarks.synthetic_field import gappy_field, global_grid
from benchmarks.traces import Trace

FIELDS, TRACES = Path("build/fields"), Path("build/traces")
LARGEST = 0.25, 24  # degrees and steps


def field(degrees: float, stages: int) -> Path:
    if not (path := FIELDS / f"{degrees}-{stages}.nc").exists():
        FIELDS.mkdir(parents=True, exist_ok=True)
        grid, draft = global_grid(round(180 * 360 / degrees**2)), FIELDS / "draft.nc"
        gappy_field(*grid, stages, persistence=0.8)[1].to_netcdf(draft)
        draft.rename(path)
    return path


def trace_file(degrees: float, stages: int) -> Path:
    return TRACES / f"{degrees}-{stages}.json"


Measured = tuple[list[Row], list[list[str]]]  # with the lines of the manual's table


def measure() -> list[Row]:
    parts = two_workers(), twelve_workers(), million_cells()
    lines = [line for _, own in parts for line in own]
    text = table(["grid", "steps", "workers", "time", "peak memory of all processes"], lines)
    publish("field_workers", text, command="make bench PARTS=field_workers")
    return [row for rows, _ in parts for row in rows]


def _line(grid: str, stages: int, workers: str, usage: Usage) -> list[str]:
    return [grid, f"{stages:,}", workers, duration(usage.seconds), f"{figure(usage.peak_bytes / 1e9)} GB"]


def two_workers() -> Measured:
    with tempfile.TemporaryDirectory(prefix="lenkf-workers-") as scratch:

        def run(stages: int, name: str, *flags: str) -> Usage:
            return usage_of("assimilate", field(1.5, stages), "-o", Path(scratch, f"{name}.zarr"), *flags)

        run(36, "compiling", "--workers", "0")
        short = {name: run(36, name, *flags) for name, flags in _CHOICES.items()}
        one, two = (run(360, f"long {name}", *_CHOICES[name]) for name in ("one", "two"))
        same = xr.open_zarr(f"{scratch}/long one.zarr").equals(xr.open_zarr(f"{scratch}/long two.zarr"))
    times = {"one_process_seconds": one.seconds, "two_workers_seconds": two.seconds}
    times |= {"one_process_cpu_seconds": one.cpu_seconds, "two_workers_cpu_seconds": two.cpu_seconds}
    peaks = {"small_bytes": short["two"].peak_bytes, "large_bytes": two.peak_bytes}
    name, longer = "a 1.5° field", "ten times its steps on two workers"
    lines = [
        _line("1.5°", 36, "none", short["one"]),
        _line("1.5°", 36, "2", short["two"]),
        _line("1.5°", 360, "none", one),
        _line("1.5°", 360, "2", two),
    ]
    return [
        Row(
            f"{name} of 360 steps on two workers, against one process",
            one.seconds / two.seconds,
            1.7,
            False,
            same,
            times,
        ),
        # The margin is the noise of a timing, since the job may choose one process itself.
        Row(
            f"{name} of 36 steps on the workers that it chooses, against one process",
            short["one"].seconds / short["chosen"].seconds,
            0.95,
            details={f"{choice}_seconds": usage.seconds for choice, usage in short.items()},
        ),
        Row(f"{name}: time for {longer}", two.seconds / short["two"].seconds, 11, at_most=True),
        Row(
            f"{name}: memory for {longer}", two.peak_bytes / short["two"].peak_bytes, 1.3, True, details=peaks
        ),
    ], lines


_CHOICES = {"one": ["--workers", "0"], "two": ["--workers", "2"], "chosen": []}


def twelve_workers() -> Measured:
    usage, trace = _traced(4, 1500, workers=12)
    return [Row("a 4° field of 1,500 steps: busy workers, of 12", trace.busy(), 8, details=vars(usage))], []


def million_cells() -> Measured:
    usage = _traced(*LARGEST, workers=2)[0]
    name = "a million cells and 24 steps on two workers: GB"
    row = Row(name, usage.peak_bytes / 1e9, 8, at_most=True, details=vars(usage))
    return [row], [_line("0.25°, a million cells", LARGEST[1], "2", usage)]


def _traced(degrees: float, stages: int, workers: int) -> tuple[Usage, Trace]:
    TRACES.mkdir(parents=True, exist_ok=True)
    path = trace_file(degrees, stages)
    with tempfile.TemporaryDirectory(prefix="lenkf-workers-") as scratch:
        words = "assimilate", field(degrees, stages), "-o", Path(scratch, "a.zarr"), "--workers", str(workers)
        return usage_of(path, *words, module="benchmarks.traces"), Trace.load(path)
