"""Reading an ingested field, a stage at a time."""

import json
import math
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr
import zarr

from lenkf_dist.errors import InputError, distant_dates_allowed
from lenkf_dist.observations.fields.calendars import SECONDS, TimeAxis
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.timeline import Timeline
from lenkf_dist.options import FieldOptions

FORMAT = "field-observations"
FORMAT_VERSION = 2


class FieldStore:
    """A field of `stages` × `cells` values on disk. It is lazy, and pickles without its arrays."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).resolve()
        group = zarr.open_group(self.path, mode="r")
        root: dict[str, Any] = dict(group.attrs)
        if root["lenkf_format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by lenkf-dist {root['lenkf_version']}; upgrade to read it")
        self._layout = layout = json.loads(root["lenkf_layout"])
        self._revision = (self.path / ".zmetadata").stat().st_mtime_ns
        self.name: str = layout["variable"]
        array = _array(self.path, self._revision, self.name)
        hidden = ("_ARRAY_DIMENSIONS", "coordinates", "ancillary_variables")
        self.attrs: dict[str, Any] = {key: value for key, value in array.attrs.items() if key not in hidden}
        self.dtype = np.dtype(array.dtype)
        self.time_dim: str = layout["time_dim"]
        self.space_dims: tuple[str, ...] = tuple(layout["space_dims"])
        self.input_dims: tuple[str, ...] = tuple(layout["input_dims"])
        self.stages: int = array.shape[0]
        self.space_shape: tuple[int, ...] = array.shape[1:]
        self.cells = math.prod(self.space_shape)
        self.is_binned: bool = layout.get("is_binned", layout["weights"] is not None)
        self.time_source: str | None = layout.get("time_source")
        self.table: dict[str, Any] | None = layout.get("table")
        self.masked: dict[str, int] = json.loads(root.get("lenkf_masked", "{}"))  # counts, by reason
        self.has_errors: bool = layout["has_errors"]
        self.missing_fraction: float = root["missing_fraction"]
        self.chunk_stages: int = array.chunks[0]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not hasattr(type(self), key)}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The inputs and the options that made it."""
        return json.loads(str(zarr.open_group(self.path, mode="r").attrs["lenkf_settings"]))

    def was_made_with(self, options: FieldOptions) -> bool:
        """Whether applying `options` again could change nothing."""
        asked = json.loads(json.dumps(options.given, default=str))
        if asked.get("var") == self.name:
            del asked["var"]
        return asked.items() <= self.settings.items()

    @property
    def is_selected(self) -> bool:
        """Whether it may be only a part of its files' grid."""
        return bool(self.settings.get("sel"))

    def read(self, stage: int) -> np.ndarray:
        """The values of one stage, (cells,) in C order over `space_dims`, NaN where missing."""
        return self._row(self.name, stage)

    def read_weights(self, stage: int) -> np.ndarray | None:
        """Each value's summed 1/error² or, for binned points without errors, its number of points."""
        return self._row(self._layout["weights"], stage) if self._layout["weights"] else None

    @cached_property
    def time(self) -> Timeline:
        stamps = self._raw_coordinates[self.time_dim]
        if "calendar" not in stamps.attrs:
            return Timeline(TimeAxis(stamps.values.astype(float), None))
        calendar = stamps.attrs["calendar"]
        ends = cftime.date2num(cftime.num2date([0, 1], stamps.attrs["units"], calendar), SECONDS, calendar)
        return Timeline(TimeAxis(ends[0] + stamps.values * float(ends[1] - ends[0]), calendar))

    @cached_property
    def latitude(self) -> np.ndarray | None:
        return self.grid.latitude

    @cached_property
    def longitude(self) -> np.ndarray | None:
        return self.grid.longitude

    @cached_property
    def positions(self) -> np.ndarray:
        """(cells, d) plain coordinates, for a field without latitude and longitude."""
        return self.grid.positions

    def coordinates(self) -> xr.Dataset:
        """The decoded coordinates alone, ready to be written to Zarr or NetCDF."""
        with distant_dates_allowed():
            decoded = xr.decode_cf(self._raw_coordinates.copy(deep=True), decode_timedelta=False).load()
        for variable in decoded.variables.values():
            kept = {key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding}
            variable.encoding = {**kept, "dtype": "float64"} if kept else {}
            if kept or variable.dtype.kind == "f":
                variable.encoding["_FillValue"] = None
        return decoded

    @cached_property
    def grid(self) -> Grid:
        names = self._layout["latitude"], self._layout["longitude"]
        return Grid(self.space_dims, self.space_shape, self._raw_coordinates, *names)

    @cached_property
    def _raw_coordinates(self) -> xr.Dataset:
        stored = xr.open_zarr(self.path, chunks=None, decode_times=False, decode_timedelta=False)
        coords = {}
        for name, coord in stored.coords.items():
            values = coord.values.astype(object) if coord.dtype.kind in "TU" else coord.values
            coords[name] = xr.Variable(coord.dims, values, coord.attrs)
        return xr.Dataset(coords=coords)

    def _row(self, name: str, stage: int) -> np.ndarray:
        if not 0 <= stage < self.stages:
            raise IndexError(f"stage {stage} is outside 0 to {self.stages - 1}")
        index, row = divmod(int(stage), self.chunk_stages)
        return _chunk(self.path, self._revision, name, index)[row].flatten()


def chunk_file(array: Path, index: int, space_rank: int) -> Path:
    return array / (str(index) + ".0" * space_rank)


def is_field_store(path: Path) -> bool:
    if not (path / ".zmetadata").is_file():
        return False
    try:
        attrs = zarr.open_group(path, mode="r").attrs
    except (OSError, ValueError, KeyError, TypeError):
        return False  # the general reader says what is wrong with it
    return attrs.get("lenkf_format") == FORMAT


# Cached per process, because each task on a worker gets a fresh copy of the FieldStore.
# `revision` keeps a store that was overwritten from being served out of the cache.
@lru_cache(maxsize=8)
def _array(path: Path, revision: int, name: str) -> zarr.Array:
    return zarr.open_array(path / name, mode="r", zarr_format=2)


@lru_cache(maxsize=4)
def _chunk(path: Path, revision: int, name: str, index: int) -> np.ndarray:
    array = _array(path, revision, name)
    # Every chunk is written, so an absent one is damage; zarr would read it as missing values.
    if not chunk_file(path / name, index, array.ndim - 1).is_file():
        raise InputError(f"{path} is incomplete: chunk {index} of {name} is absent; ingest the files again")
    try:
        return np.asarray(array[index * array.chunks[0] : (index + 1) * array.chunks[0]])
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}); ingest the files again") from None
