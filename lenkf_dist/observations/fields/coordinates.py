"""Loading a file's coordinates: times, positions and labels."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.attributes import clean_attributes, squeezed, text
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.grid import Grid, is_projection
from lenkf_dist.observations.fields.opening import load
from lenkf_dist.observations.fields.roles import Catalogue, dims_of, is_spelt, place_named, time_score
from lenkf_dist.observations.fields.time_decoding import decode_time
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.options import FieldOptions

LATITUDE = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
MAX_CELLS = 10**8
PLANAR_NAMES = {
    "x": re.compile(r"(station|site|node|utm)?x(cell|coord(inate)?|pos|utm)?|(utm)?easting"),
    "y": re.compile(r"(station|site|node|utm)?y(cell|coord(inate)?|pos|utm)?|(utm)?northing"),
}


def plain_values(variable: xr.Variable) -> np.ndarray:
    """A coordinate's values: numbers unpacked, and characters joined into strings."""
    values = load(variable)
    if values.dtype.kind in "fiu":
        # Stale valid ranges are common on coordinates, as after a change of longitude convention.
        attrs = {key: value for key, value in variable.attrs.items() if not str(key).startswith("valid_")}
        unpacked = Unpacker(xr.Variable(variable.dims, values, attrs))(values)
        return values if np.array_equal(unpacked, values) else unpacked
    if is_spelt(variable):
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind in "STU" or (
        values.dtype.kind == "O" and any(isinstance(w, bytes | str) for w in values.flat)
    ):
        codes, words = pd.factorize(values.ravel().astype(object))
        words = [w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in words]
        return np.array([*(word.strip(" \0") for word in words), ""], object)[codes].reshape(values.shape)
    return values


def is_present(stamps: np.ndarray) -> np.ndarray:
    if stamps.dtype.kind == "O":
        return np.array([stamp is not None and stamp == stamp and stamp != "" for stamp in stamps], bool)
    return ~np.isnan(stamps)


def time_attributes(catalogue: Catalogue, name: str) -> dict:
    """The stamps' attributes, with a calendar that is stated elsewhere."""
    variable = catalogue.variables[name]
    calendar = variable.encoding.get("calendar") or text(catalogue.dataset.attrs, "calendar")
    return {"calendar": text(variable.attrs, "calendar_type") or calendar, **variable.attrs}


def read_time(
    catalogue: Catalogue, dim: str | None, name: str | None, options: FieldOptions, label: str
) -> tuple[TimeAxis, np.ndarray]:
    """The times, and the positions along `dim` that they belong to."""
    if name is None:
        steps = np.arange(catalogue.data.sizes[dim] if dim else 1)
        return decode_time(dim or "time", steps, {}, options), steps
    stamps, attrs = plain_values(catalogue.variables[name]).ravel(), time_attributes(catalogue, name)
    present = np.flatnonzero(is_present(stamps))
    axis = decode_time(name, stamps[present], attrs, options)
    if present.size < stamps.size:
        warn(f"{label}: {stamps.size - present.size:,} steps have no time in {name} and are left out")
    bounds = catalogue.variables.get(
        text(attrs, "bounds") or text(catalogue.variables[name].encoding, "bounds")
    )
    is_instant = f"{squeezed(name)}:point" in squeezed(text(catalogue.data.attrs, "cell_methods"))
    if bounds is not None and bounds.size == 2 * stamps.size and bounds.shape[-1] == 2 and not is_instant:
        edges = plain_values(bounds).reshape(-1, 2)[present].ravel()
        if is_present(edges).all():
            axis = _centred(axis, decode_time(name, edges, attrs, options).values.reshape(-1, 2))
    return axis, present


def read_grid(
    catalogue: Catalogue, dims: tuple[str, ...], lat: str | None, lon: str | None, *, infers: bool = True
) -> Grid:
    """The grid over `dims`, with every coordinate that lies on it."""
    shape = tuple(catalogue.dataset.sizes[dim] for dim in dims)
    if 0 in shape:
        raise InputError(f"its dimension {dims[shape.index(0)]} is empty; the file has no data")
    coords = {}
    for name, variable in catalogue.along(dims).items():
        is_label = "cf_role" in variable.attrs or (
            variable.dtype.kind in "SOTU" and len(dims_of(variable)) == 1
        )
        if (name in catalogue.listed or is_label) and _is_worth_keeping(name, variable):
            values, attrs = plain_values(variable), clean_attributes(variable.attrs, name)
            if values.dtype.kind == "O":
                attrs.pop("units", None)
            coords[name] = xr.Variable(dims_of(variable), _storable(values), attrs)
    for place, about in ((lat, LATITUDE), (lon, LONGITUDE)):
        if place:
            variable = catalogue.variables[place]
            on_grid = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
            coords[place] = xr.Variable(on_grid.dims, _storable(degrees(place, on_grid, about)), about)
    has_both = bool(lat and lon)
    if has_both and _are_radians(catalogue, coords, str(lat), str(lon)):
        warn(f"{lat} and {lon} have no units, and are taken as radians; if they are not, give them units")
        coords |= {
            name: coords[name].copy(data=np.degrees(coords[name].values)) for name in (str(lat), str(lon))
        }
    if not has_both and len(dims) == 1 and infers:
        coords = _planar_positions(catalogue, dims) | coords
    coords |= _projection(catalogue)
    return Grid(dims, shape, xr.Dataset(coords=coords), lat if has_both else None, lon if has_both else None)


def _are_radians(catalogue: Catalogue, coords: dict[str, xr.Variable], lat: str, lon: str) -> bool:
    """Unstructured models keep radians, under names of their own and not always with units."""
    if any(place_named(name) or catalogue.variables[name].attrs for name in (lat, lon)):
        return False
    north, east = (np.nanmax(np.abs(coords[name].values)) for name in (lat, lon))
    return bool(north <= np.pi / 2 + 1e-6 and east <= 2 * np.pi + 1e-6)


def _planar_positions(catalogue: Catalogue, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
    """The x and y of scattered cells, under those names."""
    found = {}
    for name, variable in catalogue.along(dims).items():
        for axis, names in PLANAR_NAMES.items():
            is_marked = text(variable.attrs, "standard_name") == f"projection_{axis}_coordinate"
            if (
                variable.dims == dims
                and variable.dtype.kind in "fiu"
                and (is_marked or names.fullmatch(squeezed(name)))
            ):
                found[axis] = xr.Variable(
                    dims, plain_values(variable), clean_attributes(variable.attrs, name)
                )
    return found if len(found) == 2 else {}


def _projection(catalogue: Catalogue) -> dict[str, xr.Variable]:
    """The variable that describes the map projection, as a scalar coordinate with all its attributes."""
    data, variables = catalogue.data, catalogue.variables
    named = (
        (text(data.attrs, "grid_mapping") or text(data.encoding, "grid_mapping")).replace(":", " ").split()
    )
    marked = [name for name, variable in variables.items() if is_projection(variable)]
    # Many operations drop the attribute and keep the variable.
    name = next((name for name in named if name in variables), marked[0] if len(marked) == 1 else None)
    if name is None:
        return {}
    attrs = {
        str(key): text(variables[name].attrs, key) if isinstance(value, bytes) else np.asarray(value).tolist()
        for key, value in variables[name].attrs.items()
        if not str(key).startswith("_") and key != "coordinates"
    }
    return {name: xr.Variable((), np.int32(0), {"long_name": "map projection"} | attrs)}


def degrees(name: str, variable: xr.Variable, about: dict[str, str]) -> np.ndarray:
    """Latitudes or longitudes in degrees north or east, NaN where unknown."""
    values, units = plain_values(variable), squeezed(text(variable.attrs, "units"))
    if units.startswith("rad"):
        values = np.degrees(values)
    elif units.endswith(("west", "w")):
        values = -values
    size, limit = np.abs(values), 90.001 if about is LATITUDE else 720
    is_fill = size > 998
    if np.any((size > limit) & ~is_fill):
        raise InputError(
            f"{name} reaches {np.nanmax(size):.6g}, which is no {about['long_name']} in degrees; "
            f"name the right variables with {kw.lat_var} and {kw.lon_var}"
        )
    return np.where(is_fill, np.nan, values) if is_fill.any() else values


def _centred(axis: TimeAxis, bounds: np.ndarray) -> TimeAxis:
    """A mean stamped at the end of its period would otherwise fall in the next month or day."""
    start, end = bounds.min(axis=1), bounds.max(axis=1)
    at_end = np.abs(axis.values - end) <= 1e-3 * (end - start)
    return replace(axis, values=(start + end) / 2) if at_end.all() else axis


def _is_worth_keeping(name: str, variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and isinstance(variable.values.flat[0], tuple):
        return False  # a stacked index, whose levels are coordinates too
    is_other_time = time_score(name, variable) > 0 or variable.dtype.kind in "Mm"
    return not is_other_time and not is_projection(variable) and "sample_dimension" not in variable.attrs


def _storable(values: np.ndarray) -> np.ndarray:
    """In a type that every version of CF allows, where one holds the values."""
    if values.dtype.kind == "O":
        return values.astype(str).astype(object)
    if values.dtype.kind in "iub" and np.array_equal(values, values.astype("i4")):
        return values.astype("i4")
    return values.astype(values.dtype.newbyteorder("="))
