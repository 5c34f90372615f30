"""The grid that `grid` names, and the cell nearest to each point."""

import math
import os
from numbers import Real
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from lenkf_dist.errors import InputError, blaming, kw
from lenkf_dist.observations.fields.coordinates import LATITUDE, LONGITUDE, MAX_CELLS, degrees
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.opening import open_raw
from lenkf_dist.observations.fields.roles import find_places, place_named
from lenkf_dist.observations.fields.selection import parse_assignments

GRID_FORMS = "a spacing in degrees, lat=SOUTH:NORTH:STEP,lon=WEST:EAST:STEP, or a NetCDF or Zarr file"
NEEDS_GRID = f"pass {kw.grid} with {GRID_FORMS}"


class TargetGrid:
    """Given only a spacing, the grid is the smallest that holds the points that `cover` has seen."""

    def __init__(self, wanted: object) -> None:
        self._grid: Grid | None = None
        self._tree: KDTree | None = None
        self._steps: tuple[float, ...] = (0.0, 0.0)
        if not isinstance(wanted, str | Real | os.PathLike):
            raise InputError(f"{kw.grid} takes {GRID_FORMS}, not a {type(wanted).__name__}")
        words = str(wanted)
        if Path(words).expanduser().exists():
            self._grid = _from_file(Path(words).expanduser())
        elif "=" in words:
            lat, lon = _ranges(parse_assignments(words, kw.grid))
            self._grid, self._steps = _regular(lat, lon), (lat[2], lon[2])
        else:
            self._steps = _numbers(words, 1) * 2
            self._rows, self._columns = np.empty(0), np.empty(0)

    def cover(self, lat: np.ndarray, lon: np.ndarray) -> None:
        if self._grid is None:
            self._rows = np.union1d(self._rows, np.round(lat / self._steps[0]))
            self._columns = np.union1d(self._columns, np.round(((lon + 180) % 360 - 180) / self._steps[0]))

    @property
    def grid(self) -> Grid:
        if self._grid is None:
            step, east = self._steps[0], self._columns * self._steps[0]
            gaps = np.diff(east, prepend=east[-1] - 360)
            start = int(gaps.argmax()) if gaps.max() > max(gaps[0], 1.5 * step) else 0
            lat = (self._rows[0] * step, self._rows[-1] * step, step)
            self._grid = _regular(lat, (east[start], east[start - 1], step))
        return self._grid

    def locate(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Each point's cell, or -1 for one that lies outside the grid."""
        grid = self.grid
        lats, lons = grid.coords[grid.lat_name], grid.coords[grid.lon_name]
        if lats.ndim == lons.ndim == 1 and lats.dims != lons.dims:
            row = _nearest(lats.values, lat, self._steps[0], wraps=False)
            column = _nearest(lons.values, lon, self._steps[1], wraps=True)
            return np.where((row < 0) | (column < 0), -1, row * lons.size + column)
        if self._tree is None:
            self._tree = KDTree(np.nan_to_num(_on_sphere(grid.latitude, grid.longitude), nan=9.0))
        distance, cells = self._tree.query(_on_sphere(lat, lon))
        used, inverse = np.unique(cells, return_inverse=True)
        reach = self._tree.query(self._tree.data[used], k=[min(4, grid.cells)])[0][:, 0]
        return np.where(distance <= 0.75 * reach[inverse], cells, -1)


def _nearest(axis: np.ndarray, values: np.ndarray, step: float, *, wraps: bool) -> np.ndarray:
    centres = np.unwrap(axis.astype(float), period=360) if wraps else axis.astype(float)
    order = np.argsort(centres)
    centres = centres[order]
    margins = (np.diff(centres)[[0, -1]] if centres.size > 1 else np.full(2, step)) / 2 + 1e-9
    low, high = centres[0] - margins[0], centres[-1] + margins[1]
    values = (values - low) % 360 + low if wraps else values
    found = order[np.searchsorted((centres[1:] + centres[:-1]) / 2, values, side="right")]
    return np.where((values >= low) & (values <= high), found, -1)


def _on_sphere(lat: np.ndarray | None, lon: np.ndarray | None) -> np.ndarray:
    north, east = np.radians(np.array([lat, lon]))
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _ranges(ranges: dict[str, str]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    by_role = {place_named(name): value for name, value in ranges.items()}
    if {*by_role} != {"latitude", "longitude"}:
        raise InputError(f"{kw.grid} takes {GRID_FORMS}")
    south, north, step = _numbers(by_role["latitude"], 3)
    if max(abs(south), abs(north)) > 90:
        raise InputError(f"{kw.grid} has a latitude beyond 90 degrees")
    return (min(south, north), max(south, north), step), _numbers(by_role["longitude"], 3)


def _regular(lat: tuple[float, ...], lon: tuple[float, ...]) -> Grid:
    """Cell centres from (first, last, step). Longitudes run eastwards and never meet themselves."""
    width = lon[1] - lon[0] if lon[1] >= lon[0] else (lon[1] - lon[0]) % 360
    rows = math.floor((lat[1] - lat[0]) / lat[2] + 1e-6) + 1
    columns = min(math.floor(width / lon[2] + 1e-6) + 1, math.ceil(360 / lon[2] - 1e-6))
    _check_size(rows, columns)
    coords = {
        "lat": ("lat", (lat[0] + lat[2] * np.arange(rows)).round(9).clip(-90, 90), LATITUDE),
        "lon": ("lon", (lon[0] + lon[2] * np.arange(columns)).round(9), LONGITUDE),
    }
    return Grid(("lat", "lon"), (rows, columns), xr.Dataset(coords=coords), "lat", "lon")


def _from_file(path: Path) -> Grid:
    with blaming(f"{kw.grid} {path}"), open_raw(path) as dataset:
        variables = {str(name): v for name, v in dataset.variables.items() if v.ndim in (1, 2)}
        lat, lon = find_places(variables, {*map(str, dataset.coords)})
        if not lat or not lon:
            raise InputError("it has no latitudes and longitudes; name another grid")
        coords = {
            name: xr.Variable(variables[name].dims, degrees(name, variables[name], about), about)
            for name, about in ((lat, LATITUDE), (lon, LONGITUDE))
        }
    sizes = {str(dim): size for coord in coords.values() for dim, size in coord.sizes.items()}
    _check_size(*sizes.values())
    return Grid(tuple(sizes), tuple(sizes.values()), xr.Dataset(coords=coords), lat, lon)


def _numbers(words: str, count: int) -> tuple[float, ...]:
    try:
        values = tuple(map(float, words.split(":")))
    except ValueError:
        values = ()
    if len(values) != count or not np.isfinite(values).all() or values[-1] <= 0:
        raise InputError(f"cannot read {words!r} in {kw.grid}, which takes {GRID_FORMS}")
    return values


def _check_size(*sizes: float) -> None:
    if math.prod(sizes) > MAX_CELLS:
        raise InputError(f"{kw.grid} would have over {MAX_CELLS:,} cells; choose a wider spacing")
