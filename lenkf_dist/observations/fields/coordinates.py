"""Loading a file's coordinates: times, positions and labels."""

from dataclasses import replace

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.attributes import clean_attributes, squeezed, text
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.opening import load
from lenkf_dist.observations.fields.roles import Catalogue, dims_of, time_score
from lenkf_dist.observations.fields.time_decoding import decode_time
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.options import FieldOptions

LATITUDE = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
MAX_CELLS = 10**8


def plain_values(variable: xr.Variable) -> np.ndarray:
    """A coordinate's values: numbers unpacked, and characters joined into strings."""
    values = load(variable)
    if values.dtype.kind in "fiu":
        # Stale valid ranges are common on coordinates, as after a change of longitude convention.
        attrs = {key: value for key, value in variable.attrs.items() if not str(key).startswith("valid_")}
        unpacked = Unpacker(xr.Variable(variable.dims, values, attrs))(values)
        return values if np.array_equal(unpacked, values) else unpacked
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind in "STU" or (values.size and isinstance(values.flat[0], bytes | str)):
        words = [
            w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in values.ravel().tolist()
        ]
        return np.array([word.strip(" \0") for word in words], object).reshape(values.shape)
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


def read_grid(catalogue: Catalogue, dims: tuple[str, ...], lat: str | None, lon: str | None) -> Grid:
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
    return Grid(dims, shape, xr.Dataset(coords=coords), lat if has_both else None, lon if has_both else None)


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
    return not is_other_time and not {"grid_mapping_name", "sample_dimension"} & {*variable.attrs}


def _storable(values: np.ndarray) -> np.ndarray:
    """In a type that every version of CF allows, where one holds the values."""
    if values.dtype.kind == "O":
        return values.astype(str).astype(object)
    if values.dtype.kind in "iub" and np.array_equal(values, values.astype("i4")):
        return values.astype("i4")
    return values.astype(values.dtype.newbyteorder("="))
