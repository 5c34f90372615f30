"""From the user's inputs to a store."""

from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError
from lenkf_dist.observations.fields.calendars import SECONDS, TimeAxis
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.opening import Inputs, input_paths
from lenkf_dist.observations.fields.options import FieldOptions
from lenkf_dist.observations.fields.store import FieldStore, is_field_store
from lenkf_dist.observations.fields.writing import Header, StoreWriter


def open_field(inputs: Inputs, scratch: Path, options: FieldOptions) -> FieldStore:
    """The store itself if `inputs` is one, else a new store at `scratch`."""
    paths = input_paths(inputs)
    if len(paths) == 1 and is_field_store(paths[0]):
        return FieldStore(paths[0])
    write_field(inputs, scratch, options)
    return FieldStore(scratch)


def write_field(inputs: Inputs, path: Path, options: FieldOptions) -> None:
    paths = input_paths(inputs)
    data = xr.open_dataset(paths[0]) if paths else inputs
    if isinstance(data, xr.Dataset):
        name = options.var or next(iter(data.data_vars))
        if name not in data:
            raise InputError(f"no variable {name!r}; choose one of {list(data.data_vars)} with --var")
        data = data[name]
    time_dim, *dims = data.dims
    stamps = data[time_dim].values
    if stamps.dtype.kind == "M":
        time = TimeAxis(stamps.astype("M8[s]").astype(float), "proleptic_gregorian")
    elif stamps.dtype.kind == "O":
        time = TimeAxis(cftime.date2num(stamps, SECONDS).astype(float), stamps[0].calendar)
    else:
        time = TimeAxis(stamps.astype(float), None)
    coords = data.coords.to_dataset().drop_vars(time_dim, errors="ignore").drop_encoding()
    names = [next((n for n in coords.variables if n.startswith(p)), None) for p in ("lat", "lon")]
    grid = Grid(tuple(dims), data.shape[1:], coords, *names)
    attrs = {key: data.attrs[key] for key in ("units", "long_name", "standard_name") if key in data.attrs}
    header = Header(
        data.name or "field", attrs, np.result_type(data.dtype, "f4"), time_dim, time, grid, data.dims
    )
    writer = StoreWriter(path, header, options, [str(p) for p in paths])
    for start in range(0, len(stamps), writer.chunk_stages):
        writer.write(start, data[start : start + writer.chunk_stages].values)
    writer.finish()
