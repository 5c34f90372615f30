"""Small files with one trait each."""

import re
import shlex

import netCDF4
import numpy as np
import xarray as xr

LAT, LON = np.array([-10.0, 0.0, 10.0]), np.array([160.0, 170.0, 180.0, 190.0])
DAYS = {"units": "days since 2000-01-01"}


def truth(steps=6, seed=0):
    return np.random.default_rng(seed).normal(15, 3, (steps, LAT.size, LON.size)).astype("f4")


def field(values=None, time=None, time_attrs=DAYS, lat=LAT, lon=LON, **attrs):
    """A dataset as it is stored, with nothing decoded."""
    values = truth(6 if time is None else len(time)) if values is None else values
    return xr.Dataset(
        {"sst": (("time", "lat", "lon"), values, attrs)},
        coords={
            "time": ("time", np.arange(len(values), dtype=float) if time is None else time, time_attrs),
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
    )


def save(dataset, path, form="NETCDF4", unlimited=(), **storage):
    """Write exactly these numbers and attributes, which xarray would tidy or refuse."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts(dataset.attrs)
        for dim, size in dataset.sizes.items():
            file.createDimension(dim, None if dim in unlimited else size)
        for name, variable in dataset.variables.items():
            attrs = dict(variable.attrs)
            extra = storage if variable.ndim > 2 else {}
            fill = attrs.pop("_FillValue", None)
            stored = file.createVariable(name, variable.dtype, variable.dims, fill_value=fill, **extra)
            stored.set_auto_maskandscale(False)
            stored.setncatts(attrs)
            stored[...] = variable.values
    return path


def values_of(store):
    return np.array([store.read(stage) for stage in range(store.stages)]).reshape(-1, *store.space_shape)


def advised(message):
    """The first keyword with a value that a message names."""
    name, value = re.search(r"`(\w+)=(.*?)`", str(message)).groups()
    return {name: shlex.split(value)[0]}
