"""`sel`: a level, a region, some stations or a period."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.roles import checked, listing, place_named


@dataclass(frozen=True)
class Region:
    """What is left of a grid: the positions kept along its dimensions, and which of those cells count."""

    grid: Grid
    index: dict[str, np.ndarray]
    inside: np.ndarray


def parse_assignments(given: Any, option: str = kw.sel) -> dict[str, str]:
    """NAME=VALUE words, or a mapping to values, slices and lists, as text by name."""
    if isinstance(given, Mapping):
        return {str(name): _as_text(value) for name, value in given.items()}
    found: dict[str, str] = {}
    for words in [given] if isinstance(given, str) else given or []:
        for word in re.split(r",(?=[^,=]+=)", str(words)):
            name, _, value = (part.strip() for part in word.partition("="))
            if not name or not value or name in found:
                raise InputError(f"{option} takes NAME=VALUE or NAME=LOW:HIGH, each name once, not {word!r}")
            found[name] = value
    return found


def pop_period(wanted: dict[str, str], *names: str | None) -> str | None:
    """Remove and return the choice of times, made under "time" or any of the file's `names`."""
    found = [wanted.pop(name) for name in ("time", *names) if name in wanted]
    return found[0] if found else None


def in_period(axis: TimeAxis, period: str | None) -> np.ndarray:
    """Which times lie in "1990", "1990:1999-06" or "1990:", both ends included whole."""
    if period is None:
        return np.ones(len(axis.values), bool)
    # A colon is also part of a clock time, so try each one.
    cuts = [(period[: colon.start()], period[colon.end() :]) for colon in re.finditer(":", period)]
    problem = None
    for first, last in [(period, period), *cuts]:
        try:
            start, end = axis.span(first)[0] if first else -np.inf, axis.span(last)[1] if last else np.inf
        except InputError as error:
            problem = error
        else:
            return (axis.values >= start) & (axis.values < end)
    raise InputError(kw("sel", f"time={period}") + f": {problem}")


def matching(name: str, values: np.ndarray, choice: str, *, wraps: bool = False) -> np.ndarray:
    """Which values are in a list "a,b" or a range "low:high". A range of longitudes runs eastwards."""
    if values.dtype.kind not in "fiub":
        words, inverse = np.unique(values.astype(str), return_inverse=True)
        found = np.isin(words, [choice, *(word.strip() for word in choice.split(","))])
        if re.fullmatch(r"\d*:\d*", choice):  # flags are often digits written as text
            found |= matching(name, np.array([float(w) if w.isdecimal() else np.nan for w in words]), choice)
        return found[inverse].reshape(values.shape)
    if values.dtype.kind == "b":
        values, choice = values.astype(int), choice.lower().replace("true", "1").replace("false", "0")
    if ":" not in choice:
        exact = values.dtype.kind != "f"
        return np.any(
            [np.isclose(values, x, 0 if exact else 1e-5, 0) for x in _numbers(name, choice, ",")], 0
        )
    if choice.strip() == ":":
        return np.ones(values.shape, bool)
    low, high = _limits(name, choice)
    if wraps and np.isfinite(high - low):
        width = high - low if high >= low else (high - low) % 360
        return (values - low + 1e-4) % 360 <= width + 2e-4
    low, high = sorted((low, high))
    slack = 1e-6 if values.dtype.kind == "f" else 0
    return (values >= low - slack * min(abs(low), 1e30)) & (values <= high + slack * min(abs(high), 1e30))


def select_region(grid: Grid, wanted: dict[str, str], others: Iterable[str] = ()) -> Region:
    """Cut the grid down to the box around the chosen cells. Cells without a position never count.

    `others` are the further names that `sel` takes, for a message.
    """
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    inside = xr.Variable(grid.dims, np.ones(grid.shape, bool))
    west = None
    for key, choice in wanted.items():
        name = _resolve(grid, key, others)
        coord = grid.coords.variables.get(name)
        coord = xr.Variable(name, np.arange(sizes[name])) if coord is None else coord.to_base_variable()
        chosen = _chosen(grid, name, coord, choice)
        if not chosen.any():
            known = listing(np.unique(coord.values).tolist())
            raise InputError(
                kw("sel", f"{key}={choice}") + f" selects nothing; {name} has the values {known}"
            )
        inside = inside & xr.Variable(coord.dims, chosen)
        if name == grid.lon_name and coord.dims == (name,) and ":" in choice:
            west = _limits(name, choice)[0]
    if not inside.values.any():
        raise InputError(f"no cell meets every {kw.sel} at once; widen the selection")
    index = {dim: np.flatnonzero(inside.any([d for d in grid.dims if d != dim]).values) for dim in grid.dims}
    if grid.lat_name and grid.coords[grid.lat_name].ndim > 1:
        # Whole runs of rows and columns, so that neighbours on a curvilinear grid stay neighbours.
        for dim in map(str, grid.coords[grid.lat_name].dims):
            index[dim] = np.arange(index[dim][0], index[dim][-1] + 1)
    region = grid.take(index)
    if west is not None and np.isfinite(west):
        region = _join_seam(region, index, west)
    cells = inside.isel(index).values.ravel()
    if region.latitude is not None:
        cells = cells & np.isfinite(region.latitude + region.longitude)
    return Region(region, index, cells)


def _resolve(grid: Grid, key: str, others: Iterable[str]) -> str:
    known = dict.fromkeys([*grid.dims, *map(str, grid.coords.variables)])
    alias = {"latitude": grid.lat_name, "longitude": grid.lon_name}.get(place_named(key) or "")
    return (
        alias
        if alias and key not in known
        else checked(key, dict.fromkeys(["time", *known, *others]), kw.sel)
    )


def _chosen(grid: Grid, name: str, coord: xr.Variable, choice: str) -> np.ndarray:
    values, wraps = coord.values, name == grid.lon_name
    if name in (grid.lat_name, grid.lon_name) and coord.dims == (name,) and not {":", ","} & {*choice}:
        away = values - _numbers(name, choice, ",")[0]
        away = np.abs((away + 180) % 360 - 180 if wraps else away)
        is_on_grid = away.min() <= np.abs(np.diff(values)).min(initial=360)
        return (np.arange(values.size) == away.argmin()) & is_on_grid
    return np.asarray(matching(name, values, choice, wraps=wraps))


def _join_seam(grid: Grid, index: dict[str, np.ndarray], west: float) -> Grid:
    """Order a region that straddles the file's first and last longitudes from west to east."""
    name = str(grid.lon_name)
    values = grid.coords[name].values
    turns = np.floor((values - west + 1e-4) / 360)
    if np.ptp(turns) == 0:
        return grid
    unwrapped, order = np.unique(values - 360 * turns.astype(values.dtype), return_index=True)
    index[name] = index[name][order]
    grid = grid.take({name: order})
    return replace(grid, coords=grid.coords.assign_coords({name: (name, unwrapped, grid.coords[name].attrs)}))


def _limits(name: str, choice: str) -> tuple[float, float]:
    low, _, high = choice.partition(":")
    ends = _numbers(name, f"{low.strip() or '-inf'}|{high.strip() or 'inf'}", "|")
    return ends[0], ends[1]


def _numbers(name: str, choice: str, separator: str) -> list[float]:
    try:
        return [float(word) for word in choice.split(separator)]
    except ValueError:
        raise InputError(f"{name} in {kw.sel} takes a number, a list A,B or a range LOW:HIGH") from None


def _as_text(value: Any) -> str:
    if isinstance(value, slice):
        if value.step is not None:
            raise InputError("sel takes a slice without a step")
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    return ",".join(map(str, value)) if isinstance(value, list | tuple | np.ndarray) else str(value)
