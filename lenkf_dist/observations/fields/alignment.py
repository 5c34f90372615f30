"""Matching the cells of several files' grids."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.roles import is_vertical, place_named

_MAX_SHIFT_RADIANS = np.radians(0.06)


def common_grid(pieces: list[Piece]) -> tuple[Grid, dict[Grid, np.ndarray | None]]:
    """The first piece's grid, and where in it each grid's cells lie (None: in the same places).

    Lists of stations may differ: the result has them all.
    """
    first = pieces[0]
    grid = first.header.grid
    places: dict[Grid, np.ndarray | None] = {grid: None}
    for piece in pieces[1:]:
        other = piece.header.grid
        if other in places:
            continue
        _check_levels(first, piece)
        _check_projection(first, piece)
        is_named = _are_stations(grid) and _identifier(grid, other)
        found = None if is_named else find_cells(other, grid)
        if found is None and _are_stations(grid) and _are_stations(other):
            grid, found = _with_new_stations(grid, other)
        if found is None:
            raise InputError(
                f"{piece.label} is on another grid ({describe_grid(other)}) than {first.label} "
                f"({describe_grid(grid)}); regrid them, or choose a common region with {kw.sel}"
            )
        places[other] = found
    if grid.cells != first.header.grid.cells:
        places[first.header.grid] = np.arange(first.header.grid.cells)
    return grid, places


def find_cells(other: Grid, grid: Grid, *, within: bool = False) -> np.ndarray | None:
    """Where in `grid` each cell of `other` lies, if they are the same cells or, `within`, some of them."""
    ours, theirs = _points(grid), _points(other)
    if ours.shape[1] != theirs.shape[1] or (len(ours) != len(theirs) and not within):
        return None
    if np.array_equal(ours, theirs):
        return np.arange(len(ours))
    tree = KDTree(ours)
    tolerance = _tolerance(grid, tree)
    for places in _rearrangements(grid) if len(ours) == len(theirs) else ():
        if np.abs(ours[places] - theirs).max() <= tolerance:
            return places
    distance, places = tree.query(theirs, p=np.inf)
    return places if distance.max() <= tolerance and np.unique(places).size == places.size else None


def _rearrangements(grid: Grid) -> Iterator[np.ndarray]:
    """Reversals and transposes, tried first because they also match cells that share a position."""
    cells = np.arange(grid.cells).reshape(grid.shape)
    # Plain coordinates are listed by dimension, so only latitude and longitude can be transposed.
    for arranged in (cells, cells.T) if grid.lat_name else (cells,):
        for steps in itertools.product((1, -1), repeat=cells.ndim):
            yield arranged[tuple(slice(None, None, step) for step in steps)].ravel()


def _points(grid: Grid) -> np.ndarray:
    """Positions in which longitude wraps, yet the cells of a pole's row stay distinct."""
    if grid.latitude is None or grid.longitude is None:
        return np.nan_to_num(grid.positions)
    lat, lon = np.radians(grid.latitude), np.radians(grid.longitude)
    return np.nan_to_num(np.column_stack([lat, np.cos(lon), np.sin(lon)]), nan=9.0)


def _tolerance(grid: Grid, tree: KDTree) -> float:
    """A twentieth of the spacing, and never less than float32 can tell."""
    sample = tree.data[:: max(1, tree.n // 1000)]
    gaps = tree.query(sample, k=[2])[0]
    spacing = float(np.median(gaps)) if tree.n > 1 else 0.0
    shift = min(spacing / 20, _MAX_SHIFT_RADIANS) if grid.lat_name else spacing / 20
    return max(shift, 1e-6 * (1 if grid.lat_name else np.abs(sample).max()))


def _are_stations(grid: Grid) -> bool:
    if len(grid.dims) != 1 or not grid.lat_name:
        return False
    return grid.coords[grid.lat_name].dims == grid.coords[grid.lon_name].dims == grid.dims


def _identifier(grid: Grid, other: Grid) -> str | None:
    """A label that tells the stations apart in both lists, and is more than their order in a file."""
    for name, coord in grid.coords.variables.items():
        if name in other.coords.variables and coord.dims == grid.dims and coord.dtype.kind == "O":
            lists = [each.coords[name].values for each in (grid, other)]
            if all(len({*labels.tolist()}) == labels.size for labels in lists):
                return str(name)
    return None


def _with_new_stations(grid: Grid, other: Grid) -> tuple[Grid, np.ndarray | None]:
    distance, places = KDTree(_points(grid)).query(_points(other), p=np.inf)
    places[distance > np.radians(0.006)] = -1
    if name := _identifier(grid, other):
        known = {label: place for place, label in enumerate(grid.coords[name].values.tolist())}
        places = np.array([known.get(label, -1) for label in other.coords[name].values.tolist()])
    new = np.flatnonzero(places < 0)
    places[new] = grid.cells + np.arange(new.size)
    if np.unique(places).size < places.size:
        return grid, None
    if new.size == 0:
        return grid, places
    theirs = {grid.lat_name: other.lat_name, grid.lon_name: other.lon_name}
    coords = {}
    for key, coord in grid.coords.variables.items():
        added = other.coords.variables.get(theirs.get(str(key)) or key)
        if not coord.dims:
            coords[key] = coord
        elif added is not None and added.dims:
            values = np.concatenate([coord.values, added.values[new]])
            if key not in grid.dims or len({*values.tolist()}) == values.size:
                coords[key] = xr.Variable(grid.dims, values, coord.attrs)
    return replace(grid, shape=(grid.cells + new.size,), coords=xr.Dataset(coords=coords)), places


def _check_projection(first: Piece, piece: Piece) -> None:
    grids = first.header.grid, piece.header.grid
    if all(grid.projection and not grid.lat_name for grid in grids):
        ours, theirs = (grid.coords[grid.projection].attrs for grid in grids)
        for key in sorted(ours.keys() & theirs.keys()):
            if (
                re.search("grid_mapping_name|origin|meridian|parallel|pole|false_", key)
                and ours[key] != theirs[key]
            ):
                raise InputError(
                    f"the projection of {piece.label} has {key} = {theirs[key]}, but that of {first.label} "
                    f"has {ours[key]}; ingest them separately"
                )


def _check_levels(first: Piece, piece: Piece) -> None:
    for name, ours in first.header.grid.coords.variables.items():
        theirs = piece.header.grid.coords.variables.get(name)
        if theirs is None or ours.dims or theirs.dims or not {ours.dtype.kind, theirs.dtype.kind} <= {*"fiu"}:
            continue
        is_place = is_vertical(str(name), ours) or place_named(str(name))
        if is_place and not np.isclose(ours.values, theirs.values, rtol=1e-3, equal_nan=True):
            raise InputError(
                f"{piece.label} has {name} = {theirs.values:g} but {first.label} has {ours.values:g}; "
                "ingest them separately"
            )


def describe_grid(grid: Grid) -> str:
    shape = " × ".join(map(str, grid.shape)) or "1"
    if grid.latitude is None or grid.longitude is None:
        return f"{shape} cells"
    return f"{shape} cells from latitude {grid.latitude[0]:g}, longitude {grid.longitude[0]:g}"
