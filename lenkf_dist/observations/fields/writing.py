"""Writing the store: laid out first, then filled with whole chunks."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc

from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.options import FieldOptions
from lenkf_dist.observations.fields.store import FORMAT, FORMAT_VERSION
from lenkf_dist.version import __version__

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


class StoreWriter:
    """Zarr format 2, whose consolidated metadata and strings every reader takes without a warning."""

    def __init__(self, path: Path, header: Header, options: FieldOptions, sources: list[str]) -> None:
        self._path, self._header = path, header
        self._weights_name = f"{header.name}_weight" if header.is_binned else None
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
            "lenkf_settings": json.dumps({"inputs": sources, **options.given()}, default=str),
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
