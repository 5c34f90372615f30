"""One look for every figure, set on the figure itself so that Matplotlib's global state is untouched."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct with any colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY, BLANK = "#222222", "#8a8f98", "#dcdfe3"
WIDTH = 10.0


def new_figure(
    rows: int, columns: int, height: float, *, width: float = WIDTH, **shared: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes, flat."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(labelsize=9, color=GREY)
    return figure, axes


def panels(count: int, columns: int, row_height: float) -> tuple[Figure, np.ndarray]:
    """A figure with exactly `count` axes."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, axes = new_figure(rows, columns, rows * row_height + 0.3)
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def literal(text: object, limit: int = 40, lines: int = 1) -> str:
    """Text from a user's file, cut to size, that Matplotlib will not take for a formula."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    wrapped = textwrap.wrap(printable, limit) if lines > 1 else [printable]
    if len(wrapped) > lines or (wrapped and len(wrapped[-1]) > limit):
        wrapped = [*wrapped[: lines - 1], " ".join(wrapped[lines - 1 :])[: limit - 1] + "…"]
    return "\n".join(wrapped).replace("$", r"\$")


def units_of(array: xr.DataArray) -> str:
    units = str(array.attrs.get("units", ""))
    return "" if units == "1" else units


def caption(array: xr.DataArray) -> str:
    """The long name, with the units."""
    name = str(array.attrs.get("long_name", str(array.name).replace("_", " ")))
    return f"{name} ({units_of(array)})" if units_of(array) else name
