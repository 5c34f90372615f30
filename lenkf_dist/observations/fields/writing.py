"""Writing the store: laid out first, then filled with whole chunks."""

import itertools
import json
import re
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc

from lenkf_dist.durable import DRAFT_SUFFIX
from lenkf_dist.errors import warn
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.store import FORMAT, FORMAT_VERSION, chunk_file
from lenkf_dist.options import FieldOptions
from lenkf_dist.version import __version__
from lenkf_dist.zarr_names import zarr_name

CHUNK_BYTES = 2**20
_CODEC = Blosc("lz4", shuffle=Blosc.SHUFFLE)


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
    time_source: str | None = None  # where the times were found
    table: dict[str, Any] | None = None  # the shape of a table of stations, for a result of the same

    @property
    def has_weights(self) -> bool:
        return self.is_binned or self.has_errors

    @property
    def names(self) -> list[str]:
        """Those of the dimensions and the coordinates."""
        return [*dict.fromkeys([self.time_dim, *self.grid.dims, *map(str, self.grid.coords.variables)])]


class StoreWriter:
    """Zarr format 2, whose consolidated metadata and strings every reader takes without a warning.

    Any process may write chunks. The store is complete once it has consolidated metadata.
    """

    def __init__(self, path: Path, header: Header) -> None:
        self.path, self._header = path.resolve(), (header := _with_zarr_names(header))
        self._weights_name = _free_name(f"{header.name}_weight", header.names) if header.has_weights else None
        self._arrays = [name for name in (header.name, self._weights_name) if name]
        fitting = CHUNK_BYTES // (header.grid.cells * header.dtype.itemsize)
        self.chunk_stages = max(1, min(fitting, len(header.time.values)))

    def lay_out(self, options: FieldOptions, sources: list[str]) -> None:
        """Replace what is at `path` by a store without chunks."""
        header = self._header
        self._write_coordinates(options, sources)
        link = {"ancillary_variables": self._weights_name} if self._weights_name else {}
        self._create(header.name, header.attrs | link, header.dtype)
        if self._weights_name:
            meaning = "sum of the inverse error variances" if header.has_errors else "number of points"
            self._create(self._weights_name, {"long_name": meaning}, np.dtype(float))

    def write(self, start: int, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        """Store (stages, cells) values from stage `start`, which is a multiple of `chunk_stages`."""
        rank = len(self._header.grid.dims)
        for name, array in zip(self._arrays, (values, weights), strict=False):
            assert array is not None
            for first in range(0, len(array), self.chunk_stages):
                chunk = array[first : first + self.chunk_stages]
                if lacking := self.chunk_stages - len(chunk):
                    chunk = np.pad(chunk, [(0, lacking), (0, 0)], constant_values=np.nan)
                path = chunk_file(self.path / name, (start + first) // self.chunk_stages, rank)
                # By way of a draft, since a worker that was given up for lost may be writing it too.
                draft = path.with_name(f"{uuid4().hex}{DRAFT_SUFFIX}")
                draft.write_bytes(_CODEC.encode(np.ascontiguousarray(chunk)))
                draft.replace(path)

    def checksum(self, stages: slice) -> int:
        """Of the files that hold these stages."""
        total, rank = 0, len(self._header.grid.dims)
        for name, first in itertools.product(
            self._arrays, range(stages.start, stages.stop, self.chunk_stages)
        ):
            total = zlib.crc32(
                chunk_file(self.path / name, first // self.chunk_stages, rank).read_bytes(), total
            )
        return total

    def finish(self, missing_fraction: float, masked: dict[str, int]) -> None:
        for name in self._arrays:
            for draft in (self.path / name).glob(f"*{DRAFT_SUFFIX}"):  # what a killed writer left
                draft.unlink(missing_ok=True)
        found: dict[str, Any] = {"missing_fraction": missing_fraction, "lenkf_masked": json.dumps(masked)}
        zarr.open_group(self.path, zarr_format=2, use_consolidated=False).attrs.update(found)
        zarr.consolidate_metadata(self.path, zarr_format=2)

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
                    "is_binned": header.is_binned,
                    "has_errors": header.has_errors,
                    "time_source": header.time_source,
                    "table": header.table,
                    "time_dim": header.time_dim,
                    "space_dims": grid.dims,
                    "input_dims": header.input_dims,
                    "latitude": grid.lat_name,
                    "longitude": grid.lon_name,
                }
            ),
        }
        # As plain variables, so that xarray does not list them in a global attribute.
        dataset.reset_coords().to_zarr(self.path, mode="w", zarr_format=2, consolidated=False)

    def _create(self, name: str, attrs: dict[str, Any], dtype: np.dtype) -> None:
        header, grid = self._header, self._header.grid
        attrs = {**attrs, "_ARRAY_DIMENSIONS": [header.time_dim, *grid.dims]}
        if auxiliary := [str(coord) for coord in grid.coords.variables if coord not in grid.dims]:
            attrs["coordinates"] = " ".join(auxiliary)
        if grid.projection:
            attrs["grid_mapping"] = grid.projection
        zarr.create_array(
            self.path,
            name=name,
            shape=(len(header.time.values), *grid.shape),
            chunks=(self.chunk_stages, *grid.shape),
            dtype=dtype,
            fill_value=np.nan,
            compressors=_CODEC,
            attributes=attrs,
            zarr_format=2,
            order="C",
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
