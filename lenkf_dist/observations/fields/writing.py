"""Writing the store: laid out first, then filled with whole chunks."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc

from lenkf_dist.errors import warn
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.store import FORMAT, FORMAT_VERSION
from lenkf_dist.options import FieldOptions
from lenkf_dist.version import __version__
from lenkf_dist.zarr_names import zarr_name

CHUNK_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class Header:
    """Everything about a field but its values."""

    name: str
    attrs: dict[str, Any]
    dtype: np.dtype
    time_dim: str
    time: TimeAxis
    grid: Grid
    input_dims: tuple[str, ...]
    is_binned: bool = False
    has_errors: bool = False

    @property
    def names(self) -> list[str]:
        """Those of the dimensions and the coordinates."""
        return [*dict.fromkeys([self.time_dim, *self.grid.dims, *map(str, self.grid.coords.variables)])]


class StoreWriter:
    """Zarr format 2, whose consolidated metadata and strings every reader takes without a warning."""

    def __init__(self, path: Path, header: Header, options: FieldOptions, sources: list[str]) -> None:
        header = _with_zarr_names(header)
        self._path, self._header = path, header
        self._weights_name = _free_name(f"{header.name}_weight", header.names) if header.is_binned else None
        fitting = CHUNK_BYTES // (header.grid.cells * header.dtype.itemsize)
        self.chunk_stages = max(1, min(fitting, len(header.time.values)))
        self._write_coordinates(options, sources)
        link = {"ancillary_variables": self._weights_name} if self._weights_name else {}
        self._values = self._create(header.name, header.attrs | link, header.dtype)
        if self._weights_name:
            meaning = (
                "sum of the points' inverse error variances" if header.has_errors else "number of points"
            )
            self._weights = self._create(self._weights_name, {"long_name": meaning}, np.dtype(float))

    def write(self, start: int, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        """Store (stages, cells) values from stage `start`, which is a multiple of `chunk_stages`."""
        rows, shape = slice(start, start + len(values)), (len(values), *self._header.grid.shape)
        self._values[rows] = values.reshape(shape)
        if weights is not None:
            self._weights[rows] = weights.reshape(shape)

    def finish(self, missing_fraction: float) -> None:
        zarr.open_group(self._path, zarr_format=2).attrs["missing_fraction"] = missing_fraction
        zarr.consolidate_metadata(self._path, zarr_format=2)

    def _write_coordinates(self, options: FieldOptions, sources: list[str]) -> None:
        header, grid = self._header, self._header.grid
        dataset = xr.Dataset(
            coords={header.time_dim: header.time.encoded(header.time_dim), **grid.coords.variables}
        )
        dataset.attrs = {
            "Conventions": "CF-1.11",
            "title": f"Observations of {header.name}",
            "history": f"ingested by lenkf-dist {__version__}",
            "lenkf_format": FORMAT,
            "lenkf_format_version": FORMAT_VERSION,
            "lenkf_version": __version__,
            "lenkf_settings": json.dumps({"inputs": sources, **options.given}, default=str),
            "lenkf_layout": json.dumps(
                {
                    "variable": header.name,
                    "weights": self._weights_name,
                    "has_errors": header.has_errors,
                    "time_dim": header.time_dim,
                    "space_dims": grid.dims,
                    "input_dims": header.input_dims,
                    "latitude": grid.lat_name,
                    "longitude": grid.lon_name,
                }
            ),
        }
        # As plain variables, so that xarray does not list them in a global attribute.
        dataset.reset_coords().to_zarr(self._path, mode="w", zarr_format=2, consolidated=False)

    def _create(self, name: str, attrs: dict[str, Any], dtype: np.dtype) -> zarr.Array:
        header, grid = self._header, self._header.grid
        attrs = {**attrs, "_ARRAY_DIMENSIONS": [header.time_dim, *grid.dims]}
        if auxiliary := [str(coord) for coord in grid.coords.variables if coord not in grid.dims]:
            attrs["coordinates"] = " ".join(auxiliary)
        return zarr.create_array(
            self._path,
            name=name,
            shape=(len(header.time.values), *grid.shape),
            chunks=(self.chunk_stages, *grid.shape),
            dtype=dtype,
            fill_value=np.nan,
            compressors=Blosc("lz4", shuffle=Blosc.SHUFFLE),
            attributes=attrs,
            zarr_format=2,
            config={"write_empty_chunks": True},
        )


def _with_zarr_names(header: Header) -> Header:
    """Rename, with a warning, whatever a store cannot hold under its own name."""
    grid, names = header.grid, {name: name for name in header.names}
    for old in header.names:
        # Auxiliary coordinates are listed in an attribute, with blanks between them.
        wanted = old if old in (header.time_dim, *grid.dims) else re.sub(r"\s", "_", old)
        if zarr_name(wanted) != old:
            names[old] = _free_name(wanted, [*names.values()])
    variable = _free_name(header.name, [*names.values()])
    for old, new in [*names.items(), (header.name, variable)]:
        if old != new:
            warn(f"a Zarr store cannot use the name {old!r} here, so it becomes {new!r}")
    coords = {
        names[str(name)]: xr.Variable([names[str(dim)] for dim in coord.dims], coord.data, coord.attrs)
        for name, coord in grid.coords.variables.items()
    }
    lat, lon = (name and names[name] for name in (grid.lat_name, grid.lon_name))
    return replace(
        header,
        name=variable,
        time_dim=names[header.time_dim],
        grid=Grid(tuple(names[dim] for dim in grid.dims), grid.shape, xr.Dataset(coords=coords), lat, lon),
        input_dims=tuple(names[dim] for dim in header.input_dims),
    )


def _free_name(name: str, taken: list[str]) -> str:
    names = (zarr_name(name, count) + "_" * count for count in range(len(taken) + 1))
    return next(name for name in names if name not in taken)
