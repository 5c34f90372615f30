"""Scores of the filter beside those of its baselines."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenkf_dist.errors import InputError
from lenkf_dist.results.report.reading import Result, as_result, labels_of, load
from lenkf_dist.results.report.style import BLUE, GREY, INK, caption, literal, panels

_BASELINES = ("climatology", "persistence")


def score_groups(data: xr.Dataset) -> dict[Hashable, list[Hashable]]:
    """The variables that list a score for each of a few methods, by the dimension of those methods."""
    groups: dict[Hashable, list[Hashable]] = {}
    for name, array in data.data_vars.items():
        is_list = array.ndim == 1 and array.dtype.kind in "fiu" and array.size <= 12
        if is_list and array.dims[0] not in data["analysis_mean"].dims and np.isfinite(load(array)).any():
            groups.setdefault(array.dims[0], []).append(name)
    return groups


def plot_scores(result: Result) -> Figure:
    """One bar for each method and score. Lower is better, except that coverage should be 0.95."""
    data = as_result(result, "assimilation")
    names = [name for group in score_groups(data).values() for name in group]
    names = [name for name in names if any(score in str(name) for score in ("rmse", "crps", "coverage"))]
    if not names:
        raise InputError("the result holds no scores beside baselines; run it again with --holdout")
    figure, axes = panels(len(names), 3, 0.8 + 0.28 * max(data[name].size for name in names))
    for ax, name in zip(axes, names, strict=True):
        methods, values = labels_of(data, data[name].dims[0]), load(data[name])
        colours = [GREY if any(word in method for word in _BASELINES) else BLUE for method in methods]
        bars = ax.barh(
            range(len(methods)), values, color=colours, tick_label=[literal(m, 22) for m in methods]
        )
        ax.bar_label(bars, fmt="%.3g", padding=3, size=9, bbox={"color": "white", "pad": 0.5})
        if "coverage" in str(name):
            ax.axvline(0.95, color=INK, lw=1, ls="--")
        ax.set_ylim(len(methods) - 0.5, -0.5)
        ax.margins(x=0.25)
        ax.set_title(literal(caption(data[name]), 32, 3), loc="left", size=9)
    return figure
