"""Scores of the filter beside those of its baselines."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenkf_dist.errors import InputError
from lenkf_dist.results.report.reading import Result, as_result, labels_of, load
from lenkf_dist.results.report.style import BLUE, GREY, INK, literal, new_figure, units_of
from lenkf_dist.results.scores import INTERPOLATIONS

_BASELINES = ("climatology", "persistence", *INTERPOLATIONS)
_TITLES = {"holdout": "held-out values", "observed": "next observations"}
_SCORES = {"rmse": "RMSE", "crps": "CRPS", "coverage": "95% coverage"}


def score_tables(data: xr.Dataset) -> dict[str, tuple[list[str], dict[str, np.ndarray]]]:
    """For each set of values that was scored: the methods, and each score's value for them."""
    tables = {}
    for target, title in _TITLES.items():
        names = {label: f"overall_{target}_{score}" for score, label in _SCORES.items()}
        arrays = {label: data[name] for label, name in names.items() if name in data}
        methods = labels_of(data, next(iter(arrays.values())).dims[0]) if arrays else []
        # These have seen the observations, so their fit to them is no score.
        unfair = ("smoothed", "analysis", *INTERPOLATIONS) if target == "observed" else ()
        fair = [i for i, method in enumerate(methods) if method not in unfair]
        fair.sort(key=lambda i: methods[i] != "smoothed")
        columns = {
            f"{label} ({units_of(array)})" if units_of(array) else label: load(array)[fair]
            for label, array in arrays.items()
        }
        if any(np.isfinite(values).any() for values in columns.values()):
            tables[title] = [methods[i] for i in fair], columns
    return tables


def plot_scores(result: Result) -> Figure:
    """One bar for each method and score. Lower is better, except that coverage should be 0.95."""
    tables = score_tables(as_result(result, "assimilation"))
    if not tables:
        raise InputError("the result holds no scores beside baselines; a finished run on a field has them")
    width = max(len(columns) for _, columns in tables.values())
    figure, axes = new_figure(len(tables), width, 1.8 * len(tables))
    for row, (title, (methods, columns)) in zip(axes.reshape(-1, width), tables.items(), strict=True):
        colours = [GREY if method in _BASELINES else BLUE for method in methods]
        for ax, (label, values) in zip(row, columns.items(), strict=False):
            bars = ax.barh(range(len(methods)), values, color=colours)
            ax.bar_label(bars, fmt="%.3g", padding=4, size=9, bbox={"color": "white", "pad": 0.5})
            if "coverage" in label:
                ax.axvline(0.95, color=INK, lw=1, ls="--")
            ax.set(ylim=(len(methods) - 0.5, -0.5), yticks=[], xmargin=0.22)
            ax.set_title(literal(f"{label}, {title}", 44), loc="left", size=9)
        row[0].set_yticks(range(len(methods)), [literal(method, 22) for method in methods])
    return figure
