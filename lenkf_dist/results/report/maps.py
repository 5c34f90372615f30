"""Maps of the observations, the analysis and its spread, on whatever the state's cells are."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from lenkf_dist.errors import InputError
from lenkf_dist.results.report.field_view import FieldView
from lenkf_dist.results.report.reading import Result, load, spread
from lenkf_dist.results.report.style import BLANK, WIDTH, literal, new_figure

# Draws values on axes with the given colour keywords, and returns what a colour bar needs.
Painter = Callable[..., Any]


def plot_maps(result: Result, *, time: Any = None) -> Figure:
    """The observations, the smoothed estimate or else the analysis, and its standard deviation.

    `time` is a stage's position or a date; the default is the latest stage with observations. A state
    with no place on a map is drawn against time instead.
    """
    view = FieldView(result)
    if not view.stages:
        raise InputError("the run has written no stage yet; try again later")
    mean = f"{view.best}_mean"
    titles = {"observed": "Observations", mean: view.best.capitalize(), f"{view.best}_sd": "Spread (sd)"}
    names = [name for name in titles if view.has(name)]
    if is_mappable(view):
        stage = view.typical_stage() if time is None else view.time.find(time)
        fields = {name: _plane(view.read(name, np.array([stage]))[0]) for name in names}
        (paint, aspect), when = _map_painter(view), f", {view.time.name(stage)}"
    else:
        stages = spread(view.stages, int(np.clip(1_000_000 // view.cells, 50, 600)))
        fields = {
            name: view.read(name, stages).reshape(len(stages), -1)[:, :: _stride(view)].T for name in names
        }
        paint, aspect, when = _history_painter(view, stages), 5.0, ""
    figure, axes = _arrange(len(names), aspect)
    shared = [name for name in names if name == mean or (name == "observed" and not view.is_latent)]
    scale = _colours(np.concatenate([fields[name].ravel() for name in shared]))
    for ax, name in zip(axes, names, strict=True):
        ax.set_facecolor(BLANK)
        colours = scale if name in shared else _colours(fields[name], "magma_r" if "sd" in name else None)
        drawn = paint(ax, fields[name], **colours)
        ax.set_title(literal(titles[name] + view.category + when, 60), loc="left", size=10)
        bar = ax.inset_axes((1.015, 0, 0.05 / max(aspect, 1), 1))
        figure.colorbar(drawn, cax=bar).set_label(literal(view.units, 20), size=9)
        bar.tick_params(labelsize=8)
    return figure


def is_mappable(view: FieldView) -> bool:
    return sum(size > 1 for size in view.shape) > 1 or (_on_globe(view) and len(view.shape) == 1)


def _on_globe(view: FieldView) -> bool:
    if view.latitude is None or view.longitude is None:
        return False
    return {*view.latitude.dims, *view.longitude.dims} == set(view.space_dims[-2:]) and view.cells > 1


def _plane(values: np.ndarray) -> np.ndarray:
    """The first level of a field with more than two dimensions."""
    return values[(0,) * max(values.ndim - 2, 0)]


def _stride(view: FieldView) -> int:
    return max(min(view.cells, 100_000) // 500, 1)


def _arrange(count: int, aspect: float) -> tuple[Figure, np.ndarray]:
    if aspect > 1.9:
        height = min((WIDTH - 1.6) / aspect, 2.5)
        width = min(max(height * aspect + 1.6, 5), WIDTH)
        return new_figure(count, 1, count * (height + 0.4) + 0.4, width=width, sharex=True)
    return new_figure(1, count, min((WIDTH / count - 1) / aspect, 4.5) + 0.8, sharey=True)


def _colours(values: np.ndarray, cmap: str | None = None) -> dict[str, Any]:
    """A scale that outliers do not flatten, centred on zero if the values lie well to both sides of it."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.005, 0.995]) if finite.size else (0, 1)
    if cmap is None and min(-low, high) > 0.15 * (high - low):
        return {"norm": Normalize(-max(-low, high), max(-low, high)), "cmap": "RdYlBu_r"}
    return {"norm": Normalize(low, high), "cmap": cmap or "viridis"}


def _history_painter(view: FieldView, stages: np.ndarray) -> Painter:
    def paint(ax: Axes, values: np.ndarray, **colours: Any) -> Any:
        rows = np.linspace(0, view.cells - 1, len(values))
        drawn = ax.pcolormesh(view.time.positions[stages], rows, values, shading="nearest", **colours)
        ax.set_ylabel(literal(" × ".join(map(str, view.space_dims)), 20), size=9)
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        view.time.label(ax, stages)
        ax.label_outer()
        return drawn

    return paint


def _map_painter(view: FieldView) -> tuple[Painter, float]:
    """How to draw one stage, and the map's width over its height."""
    dims, on_globe = view.space_dims[-2:], _on_globe(view)
    y, x = _positions(view, on_globe)
    x = _unwrapped(x) if on_globe else x
    stretch = 1 / max(np.cos(np.radians(np.nanmean(y))), 0.3) if on_globe else 1
    aspect = (np.nanmax(x) - np.nanmin(x)) / (stretch * (np.nanmax(y) - np.nanmin(y)) or 1)
    aspect = float(np.clip(aspect if on_globe else x.shape[1] / x.shape[0], 0.6, 6))
    mesh = _as_mesh(x, y)

    def paint(ax: Axes, values: np.ndarray, **colours: Any) -> Any:
        if mesh is None:
            size = np.clip(12_000 / x.size, 1, 70)
            drawn: Any = ax.scatter(x, y, size, values, linewidths=0, **colours)
            # Missing cells count towards the limits, so that every panel shows the same region.
            ax.update_datalim(np.column_stack([x.ravel(), y.ravel()])[np.isfinite(x + y).ravel()])
        else:
            drawn = ax.pcolormesh(x[mesh], y[mesh], values[mesh], shading="nearest", **colours)
        if on_globe:
            ax.xaxis.set_major_formatter(
                FuncFormatter(lambda east, _: _degrees((east + 180) % 360 - 180, "WE"))
            )
            ax.yaxis.set_major_formatter(FuncFormatter(lambda north, _: _degrees(north, "SN")))
            # Steps that divide 180, so that the ticks stay round on both sides of the date line.
            ax.locator_params(axis="x", nbins=8 if aspect > 1.9 else 4, steps=[1, 2, 3, 6, 9, 10])
            ax.locator_params(axis="y", nbins=7, steps=[1, 2, 3, 6, 10])
        else:
            ax.set(xlabel=literal(dims[1]), ylabel=literal(dims[0]))
        ax.label_outer()
        return drawn

    return paint, aspect


def _positions(view: FieldView, on_globe: bool) -> list[np.ndarray]:
    """The vertical and horizontal place of each thinned cell."""
    dims = view.space_dims[-2:]
    axes: list[Any] = [view.latitude, view.longitude] if on_globe else [view.data[dim] for dim in dims]
    axes = [axis if axis.dtype.kind in "fiu" else axis.copy(data=np.arange(axis.size)) for axis in axes]
    thinned = (axis.isel(view.thinning, missing_dims="ignore") for axis in axes)
    return [load(axis.transpose(*dims)) for axis in xr.broadcast(*thinned)]


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes that break at their widest gap, so that a region across the date line stays whole."""
    ring = np.unique(longitudes[np.isfinite(longitudes)] % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    if gaps.max() < 1.5 * np.median(gaps) and np.nanmax(longitudes) - np.nanmin(longitudes) <= 360:
        return longitudes
    west = ring[(gaps.argmax() + 1) % len(ring)] - gaps.max() / 2
    return (longitudes - west) % 360 + west


def _as_mesh(x: np.ndarray, y: np.ndarray) -> Any:
    """The index that orders the cells into a mesh without folds or seams, or None if there is none."""
    if x.ndim < 2 or min(x.shape) < 2 or not np.isfinite(x + y).all():
        return None
    across = int(np.ptp(x[0]) < np.ptp(x[:, 0]))
    rows, columns = (np.argsort(axis) for axis in ((x[:, 0], y[0]) if across else (y[:, 0], x[0])))
    index = np.ix_(rows, columns)
    rises = np.diff(x[index], axis=1 - across), np.diff(y[index], axis=across)
    return index if all((rise > 0).all() for rise in rises) else None


def _degrees(value: float, sides: str) -> str:
    return f"{abs(value):g}°{sides[int(value > 0)] if round(value, 6) % 180 else ''}"
