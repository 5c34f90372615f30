"""Plots against time: single cells with their bands, and whatever the run recorded at each stage."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenkf_dist.core.moments import Z95
from lenkf_dist.errors import InputError
from lenkf_dist.results.report.field_view import FieldView
from lenkf_dist.results.report.reading import Result, labels_of, load
from lenkf_dist.results.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    caption,
    literal,
    new_figure,
    panels,
)
from lenkf_dist.results.report.time_axis import PlottedTimes

_MOST_STAGES = 240
_MOST_VALUES_READ = 20_000_000
_MARKS: dict[str, dict[str, Any]] = {
    "truth": {"color": GREEN, "linewidth": 1, "label": "truth"},
    "observed": {"color": INK, "linestyle": "", "marker": ".", "markersize": 4, "label": "observed"},
    "held_out": {"color": RED, "linestyle": "", "marker": "x", "markersize": 5, "label": "held out"},
}


def plot_series(result: Result, *, cells: Sequence[Mapping[str, Any]] | None = None) -> Figure:
    """The smoothed estimate or else the analysis, its 95% band, the forecast and the latest observations.

    Each of `cells` is like `{"lat": 0, "lon": 180}`: the nearest label on each dimension. The default is
    three cells across the domain.
    """
    view = FieldView(result)
    if not view.stages:
        raise InputError("the run has written no stage yet; try again later")
    picked = [_find_cell(view, cell) for cell in cells] if cells else view.typical_cells(3)
    count = int(np.clip(_MOST_VALUES_READ // view.cells, 36, _MOST_STAGES))
    stages = slice(max(view.stages - count, 0), view.stages)
    best = [f"{view.best}_{part}" for part in ("mean", "sd", "lower", "upper")]
    names = [*best, "forecast_mean"]
    names += [] if view.is_latent else list(_MARKS)
    values = {name: view.read_cells(name, picked, stages) for name in names if view.has(name)}
    mean, margin = values[best[0]], Z95 * values[best[1]]
    lower, upper = values.get(best[2], mean - margin), values.get(best[3], mean + margin)
    time = view.time.positions[stages]
    figure, axes = new_figure(len(picked), 1, 1.7 * len(picked) + 0.8, sharex=True)
    for column, (ax, cell) in enumerate(zip(axes, picked, strict=True)):
        ax.fill_between(
            time, lower[:, column], upper[:, column], color=BLUE, alpha=0.22, lw=0, label="95% band"
        )
        ax.plot(time, mean[:, column], color=BLUE, lw=1.3, marker="o" * (len(time) == 1), label=view.best)
        if "forecast_mean" in values:
            ax.plot(
                time, values["forecast_mean"][:, column], color=ORANGE, lw=0.9, zorder=1.5, label="forecast"
            )
        for name in (name for name in _MARKS if name in values):
            ax.plot(time, values[name][:, column], **_MARKS[name])
        ax.set_title(literal(view.cell_name(cell), 80), loc="left", size=10)
        ax.set_ylabel(literal("probability" + view.category if view.category else view.units, 24), size=9)
        ax.margins(x=0.01)
    view.time.label(axes[-1], np.arange(view.stages)[stages])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=6, frameon=False)
    return figure


def _find_cell(view: FieldView, cell: Mapping[str, Any]) -> dict[Hashable, int]:
    if set(cell) != set(view.space_dims):
        raise InputError(f"a cell needs a label for each of {view.space_dims}, not {dict(cell)}")
    found: dict[Hashable, int] = {}
    for dim, label in cell.items():
        if isinstance(label, str):
            if label not in (labels := labels_of(view.data, dim)):
                raise InputError(f"{dim} has no label {label!r}; it starts with {labels[:5]}")
            found[dim] = labels.index(label)
        else:
            distance = load(view.data[dim]) - label
            is_longitude = view.longitude is not None and view.longitude.name == dim
            found[dim] = int(np.abs((distance + 180) % 360 - 180 if is_longitude else distance).argmin())
    return found


def plot_histories(data: xr.Dataset, names: list[Hashable], dim: Hashable) -> Figure:
    """One panel for each variable along `dim`, with a line for each entry of any other dimension."""
    time, stages = PlottedTimes(data[dim]), np.arange(data.sizes[dim])
    stages = stages[:: -(-len(stages) // 3000)]
    figure, axes = panels(len(names), 2, 1.9)
    for ax, name in zip(axes, names, strict=True):
        array = data[name].isel({dim: stages}).transpose(dim, ...)
        ax.set_prop_cycle(color=[BLUE, ORANGE, GREY, GREEN, RED, PURPLE, SKY, INK])
        lines = ax.plot(time.positions[stages], load(array), lw=0.9, marker="." * (len(stages) < 30))
        if array.ndim > 1:
            labels = [literal(label, 14) for label in labels_of(data, array.dims[1])]
            ax.legend(lines, labels, fontsize=7, ncols=4, frameon=False, loc="upper left", columnspacing=1)
            ax.set_ylim(top=np.dot(ax.get_ylim(), [-0.22, 1.22]))
        if f"{name}_lower" in data and f"{name}_upper" in data:
            ends = (load(data[f"{name}_{end}"][stages]) for end in ("lower", "upper"))
            ax.fill_between(time.positions[stages], *ends, color=BLUE, alpha=0.22, lw=0)
        if "coverage" in str(name):
            ax.axhline(0.95, color=GREY, lw=1, ls="--")
        ax.set_title(literal(caption(array), 60, 2), loc="left", size=9)
        time.label(ax, stages)
    return figure
