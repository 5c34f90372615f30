"""One stage of the field's filter on a large grid: against a small one, and on two workers.

A filter stage's time is the difference between a long and a short resume of one fitted run, so fitting
and start-up cancel. It includes reading the observations and writing the result.
"""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

import lenkf_dist
from benchmarks.harness import Row, duration, figure, publish, seconds, table
from benchmarks.scale import usage_of
from benchmarks.synthetic_field import gappy_field, global_grid
from lenkf_dist.runtime.clusters.local import local_cluster

LARGE_GRID = 250_000


@dataclass(frozen=True)
class Fitted:
    """A finished run over the first stages of a field, and stores with one and with `more` further ones."""

    folder: Path
    more: int
    fit_seconds: float
    peak_bytes: float

    def stage_seconds(self, **where: Any) -> float:
        def resume(store: str) -> float:
            copy = shutil.copytree(self.folder / "run", self.folder / "copy")
            taken = _quietly_timed(
                lambda: lenkf_dist.assimilate(
                    self.folder / store, copy / "out.zarr", resume=True, smooth=False, **where
                )
            )
            shutil.rmtree(copy)
            return taken

        short, long = (min(resume(store) for _ in range(2)) for store in ("short.zarr", "long.zarr"))
        return (long - short) / (self.more - 1)


@contextmanager
def fitted(field: xr.DataArray, first: int) -> Iterator[Fitted]:
    with tempfile.TemporaryDirectory(prefix="lenkf-field-") as scratch:
        folder = Path(scratch)
        for name, stages in {"first": first, "short": first + 1, "long": len(field)}.items():
            lenkf_dist.ingest(field[:stages], folder / f"{name}.zarr")
        usage = usage_of(
            "assimilate", folder / "first.zarr", "-o", folder / "run" / "out.zarr", "--no-smooth"
        )
        yield Fitted(folder, len(field) - first, usage.seconds, usage.peak_bytes)


def large_grid() -> tuple[dict[str, float], list[Row]]:
    """The stage times on one and two workers, and the rows on memory and on ten times the cells."""
    with fitted(gappy_field(*global_grid(LARGE_GRID // 10), 42)[1], 12) as run:
        small = run.stage_seconds(workers=0)
    speed = {}
    with fitted(gappy_field(*global_grid(LARGE_GRID), 24)[1], 12) as run:
        large = run.stage_seconds(workers=0)
        for workers in 1, 2:
            with local_cluster(workers, None) as client:
                speed[f"stage_seconds_{workers}"] = run.stage_seconds(scheduler=client.scheduler.address)
    memory = Row(
        "250,000 cells: GB, fitting included",
        run.peak_bytes / 1e9,
        8,
        True,
        details={"seconds": run.fit_seconds},
    )
    times = {"small_stage_seconds": small, "large_stage_seconds": large}
    growth = Row("time per stage for ten times the cells", large / small, 20, at_most=True, details=times)
    rows = [
        ["25,000 cells, in one process", duration(small)],
        ["250,000 cells, in one process", duration(large)],
        ["250,000 cells, on one worker", duration(speed["stage_seconds_1"])],
        ["250,000 cells, on two workers", duration(speed["stage_seconds_2"])],
    ]
    whole = (
        f"Fitting and filtering 12 steps of the larger grid takes {duration(run.fit_seconds)}, "
        f"and {figure(run.peak_bytes / 1e9)} GB over all processes."
    )
    text = f"{table(['grid', 'a step of the filter'], rows)}\n\n{whole}"
    publish("field_stages", text, command="make bench PARTS=workers")
    return speed | {"ratio": speed["stage_seconds_1"] / speed["stage_seconds_2"]}, [memory, growth]


def _quietly_timed(work: Callable[[], object]) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lenkf_dist.LenkfWarning)  # twelve steps leave a few cells unseen
        return seconds(work)
