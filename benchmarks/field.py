"""The field model: against a dense Kalman filter, on two workers against one, and on a large grid.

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

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import lenkf_dist
from benchmarks.harness import Row, seconds
from benchmarks.scale import usage_of
from benchmarks.synthetic_field import LENGTH_KM, NOISE_SD, PERSISTENCE, gappy_field, global_grid, grid_points
from lenkf_dist.runtime.clusters.local import local_cluster

LARGE_GRID = 250_000
DENSE_STAGES = 4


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


def measure() -> list[Row]:
    grid = global_grid(10_000)
    truth, field = gappy_field(*grid, 120)
    with fitted(field, 80) as run:
        ours = run.stage_seconds(workers=0)
        analysis = xr.open_zarr(run.folder / "run" / "out.zarr")["analysis_mean"][:DENSE_STAGES].values
    exact, dense_seconds = _dense_filter(grid_points(*grid), field.values[:DENSE_STAGES])
    errors = [float(np.sqrt(np.mean((mean - truth[:DENSE_STAGES])[1:] ** 2))) for mean in (analysis, exact)]
    details = {
        "stage_seconds": ours,
        "dense_stage_seconds": dense_seconds,
        "rmse": errors[0],
        "dense_rmse": errors[1],
        "start_up_fit_and_80_stages_seconds": run.fit_seconds,
    }
    name = "a stage of the field model at 10,000 cells, against a dense Kalman filter"
    return [Row(name, dense_seconds / ours, 20, holds=errors[0] <= 1.05 * errors[1], details=details)]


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
    return speed | {"ratio": speed["stage_seconds_1"] / speed["stage_seconds_2"]}, [memory, growth]


def _quietly_timed(work: Callable[[], object]) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lenkf_dist.LenkfWarning)  # twelve steps leave a few cells unseen
        return seconds(work)


def _dense_filter(points: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, float]:
    """The exact filter under the true model, on one core: its means, and its quickest stage."""
    stationary = cdist(points, points) * (np.sqrt(3) / LENGTH_KM)
    stationary = (1 + stationary) * np.exp(-stationary)
    mean, covariance, means = np.zeros(len(points)), stationary.copy(), []

    def stage(values: np.ndarray) -> None:
        seen = np.flatnonzero(np.isfinite(values))
        cross = covariance[seen]
        factor = linalg.cholesky(
            cross[:, seen] + NOISE_SD**2 * np.eye(len(seen)), lower=True, check_finite=False
        )
        half = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
        means.append(mean + linalg.solve_triangular(factor, (values - mean)[seen], lower=True) @ half)
        mean[:] = PERSISTENCE * means[-1]
        covariance[:] = PERSISTENCE**2 * (covariance - half.T @ half - stationary) + stationary

    with threadpool_limits(1):
        quickest = min(seconds(lambda: stage(values.ravel())) for values in observed)  # noqa: B023
    return np.reshape(means, observed.shape), quickest
