"""Filling a field's gaps, against pyDINEOF, GPBoost and interpolation, in whole jobs on one core.

Ours has its defaults, and so fits, calibrates, filters and smooths. A peer has the best of its settings.
"""

import logging
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

import lenkf_dist
from benchmarks import field_peers as peers
from benchmarks.harness import SAMPLE, Row, duration, figure, headline, publish, table
from benchmarks.synthetic_field import grid_points, matern_waves
from lenkf_dist.core.moments import Z95

CLOUDY = 0.35
LAT, LON = np.arange(-12, 12, 0.5), np.arange(0, 30, 0.5)


class Score(NamedTuple):
    rmse: float
    seconds: float
    coverage: float | None = None

    def cells(self) -> list[str]:
        return [figure(self.rmse, 3), f"{self.coverage:.2f}" if self.coverage else "", duration(self.seconds)]


class Task(NamedTuple):
    truth: xr.DataArray
    gappy: xr.DataArray

    @classmethod
    def under_clouds(cls, truth: xr.DataArray) -> "Task":
        clouds = gaussian_filter(np.random.default_rng(1).standard_normal(truth.shape), (0, 3, 3))
        return cls(truth, truth.where(clouds > np.quantile(clouds, CLOUDY)))

    def score(self, fill: Callable[[np.ndarray], np.ndarray | tuple[np.ndarray, np.ndarray]]) -> Score:
        """`fill` gives the means, or those and the two ends of their 95% intervals."""
        began = time.perf_counter()
        found = fill(self.gappy.values)
        seconds, hidden = time.perf_counter() - began, (self.gappy.isnull() & self.truth.notnull()).values
        (mean, ends), wanted = found if isinstance(found, tuple) else (found, None), self.truth.values[hidden]
        rmse = float(np.sqrt(np.mean((mean[hidden] - wanted) ** 2)))
        if ends is None:
            return Score(rmse, seconds)
        return Score(rmse, seconds, np.mean((ends[0][hidden] <= wanted) & (wanted <= ends[1][hidden])))

    def ours(self) -> Score:
        def fill(_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            result = lenkf_dist.assimilate(self.gappy, quantiles=[0.025, 0.975], workers=0, progress=False)
            return result["smoothed_mean"].values, result["predicted_quantile"].values

        return self.score(fill)


def _field(values: np.ndarray, lat: np.ndarray = LAT, lon: np.ndarray = LON, **attrs: str) -> xr.DataArray:
    coords = {"time": pd.date_range("2000-01-01", periods=len(values)), "lat": lat, "lon": lon}
    return xr.DataArray(values.reshape(-1, len(lat), len(lon)), coords, name="x", attrs=attrs)


def _weather(
    rng: np.random.Generator, stages: int, lon: np.ndarray, length: float, kept: float
) -> np.ndarray:
    values = np.array([matern_waves(grid_points(LAT, lon), rng, length) for _ in range(stages)], float)
    for stage in range(1, stages):
        values[stage] = kept * values[stage - 1] + np.sqrt(1 - kept**2) * values[stage]
    return values.reshape(stages, len(LAT), len(lon))


def records() -> dict[str, xr.DataArray]:
    rng = np.random.default_rng(0)
    weather = _weather(rng, 60, LON, 400, 0.7)
    passing = _weather(rng, 40, np.arange(0, 70, 0.5), 200, 0.95)
    rain = np.array([image[:, 2 * stage :][:, : len(LON)] for stage, image in enumerate(passing)])
    patterns = np.tensordot(rng.standard_normal((60, 4)), _weather(rng, 4, LON, 100, 0), 1) / 2
    return {
        "the sample winds": xr.load_dataset(SAMPLE)["vwnd"],
        "weather that stays in place": _field(weather + rng.normal(0, 0.1, weather.shape)),
        "moving rain": _field(np.maximum(rain - 0.3, 0) ** 2, units="mm"),
        "four fixed patterns": _field(patterns + rng.normal(0, 0.1, patterns.shape)),
    }


def image() -> xr.DataArray:
    rng, lat, lon = np.random.default_rng(0), np.arange(150) / 20, np.arange(200) / 20
    parts = [sd * matern_waves(grid_points(lat, lon), rng, km) for sd, km in ((1, 300), (0.5, 30))]
    return _field((sum(parts) + rng.normal(0, 0.05, len(parts[0])))[None], lat, lon)


def _gpboost(smoothness: float, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = peers.gpboost(field, smoothness)
    return mean, np.array([mean - Z95 * sd, mean + Z95 * sd])


def compare() -> tuple[dict[str, dict[str, Score]], dict[str, float]]:
    """With how many times as fast as pyDINEOF with its most modes each record is filled."""
    ratios = {}
    tasks, scores = {name: Task.under_clouds(truth) for name, truth in records().items()}, {}
    Task.under_clouds(tasks["moving rain"].truth[:12, :20, :20]).ours()  # which compiles
    for name, task in tasks.items():
        tried = [task.score(partial(peers.dineof, modes=modes)) for modes in (5, 10, peers.MOST_MODES)]
        least = min(score.rmse for score in tried)
        scores[name] = {
            "ours": task.ours(),
            "pyDINEOF": next(score for score in tried if score.rmse <= 1.01 * least),
            "interpolation in time": task.score(peers.in_time),
            "interpolation in space": task.score(peers.in_space),
        }
        ratios[name] = tried[-1].seconds / scores[name]["ours"].seconds
    task = Task.under_clouds(image())
    scores["one image"] = {
        "ours": task.ours(),
        "GPBoost": min(task.score(partial(_gpboost, smoothness)) for smoothness in (0.5, 1.5)),
        "interpolation in space": task.score(peers.in_space),
    }
    return scores, ratios


def summary(methods: dict[str, Score]) -> str:
    """Ours, against the peer and the better interpolation."""
    ours, peer, *interpolations = methods.values()
    return (
        f"RMSE {figure(ours.rmse, 3)} in {duration(ours.seconds)}, against {[*methods][1]}'s "
        f"{figure(peer.rmse, 3)} in {duration(peer.seconds)} and interpolation's "
        f"{figure(min(one.rmse for one in interpolations), 3)}. The 95% intervals cover {ours.coverage:.2f}"
    )


def measure() -> list[Row]:
    logging.getLogger("lenkf_dist").setLevel(logging.ERROR)  # of the land in the sample
    with threadpool_limits(1):
        scores, ratios = compare()
    lines = [
        [name * (method == "ours"), method, *score.cells()]
        for name, methods in scores.items()
        for method, score in methods.items()
    ]
    text = table(["field", "method", "RMSE", "95% coverage", "time"], lines)
    publish("field", text, command="make bench PARTS=field", peers=["pyDINEOF", "gpboost"])
    for name, task in ("winds", "the sample winds"), ("image", "one image"):
        headline(name, summary(scores[task]))
    ours, theirs = (scores["one image"][method] for method in ("ours", "GPBoost"))
    return [
        Row(
            "filling a record, against 20 modes of pyDINEOF",
            geometric_mean(ratios.values()),
            1.5,
            details=ratios,
        ),
        Row(
            "one image, against GPBoost",
            theirs.seconds / ours.seconds,
            10,
            holds=ours.rmse < 1.01 * theirs.rmse,
        ),
    ]
