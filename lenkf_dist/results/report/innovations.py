"""Whether a filter's forecasts fit the observations that followed: innovations and their ranks."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenkf_dist.results.report.page import Page
from lenkf_dist.results.report.reading import load
from lenkf_dist.results.report.style import BLUE, GREY, ORANGE, new_figure
from lenkf_dist.results.report.time_axis import PlottedTimes

INNOVATIONS = (
    "observation_count",
    "innovation_mean",
    "innovation_rms",
    "innovation_expected_rms",
    "rank_histogram",
)
_MOST_POINTS = 200


def add_innovations(page: Page, data: xr.Dataset) -> None:
    if not all(name in data for name in INNOVATIONS):
        return
    count, mean, rms, expected, ranks = (np.nan_to_num(load(data[name])) for name in INNOVATIONS)
    if not (total := count.sum()):
        return
    sums = count * np.array([np.ones(len(count)), mean, rms**2, expected**2])
    _, bias, actual, stated = sums.sum(axis=1) / total
    page.heading("Innovations")
    page.text(
        "An innovation is an observation less its forecast, in standard deviations of the observation's "
        "error. A sound filter's have no mean, the size that it expects, and a flat histogram of ranks. "
        "High ends mean too little spread, a hump too much, and a slope a bias."
    )
    rows = {
        "observations": int(total),
        "mean": bias,
        "root mean square": actual**0.5,
        "expected": stated**0.5,
    }
    totals = {"gross outliers": "outlier_count", "log-likelihood": "log_likelihood"}
    rows |= {label: float(np.nansum(load(data[name]))) for label, name in totals.items() if name in data}
    page.table(list(rows.items()))
    time = PlottedTimes(data[data["innovation_rms"].dims[0]])
    page.figure(_draw(time, sums, ranks.sum(axis=0)), "The innovations by stage, and the histogram of ranks")


def _draw(time: PlottedTimes, sums: np.ndarray, ranks: np.ndarray) -> Figure:
    """A long run's stages are pooled, a few at a time."""
    figure, (left, right) = new_figure(1, 2, 3.2)
    stages = np.arange(0, sums.shape[1], -(-sums.shape[1] // _MOST_POINTS))
    pooled = np.add.reduceat(sums, stages, axis=1)
    stages, (mean, actual, stated) = stages[pooled[0] > 0], (pooled[1:] / pooled[0].clip(1))[:, pooled[0] > 0]
    lines = {"root mean square": (actual**0.5, BLUE), "expected": (stated**0.5, ORANGE), "mean": (mean, GREY)}
    for label, (values, colour) in lines.items():
        left.plot(
            time.positions[stages], values, color=colour, lw=1, label=label, marker="." * (len(stages) < 30)
        )
    time.label(left, stages)
    left.set(ylabel="innovation / observation error")
    left.legend(frameon=False, fontsize=8, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    right.bar(np.arange(len(ranks)) + 1, ranks / ranks.sum(), color=BLUE)
    right.axhline(1 / len(ranks), color=GREY, lw=1, ls="--")
    right.set(xlabel="decile of the forecast that holds the observation", ylabel="share of observations")
    return figure
