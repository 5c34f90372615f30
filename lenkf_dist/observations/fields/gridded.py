"""A variable laid out by time and space: regular or curvilinear grids, and stations."""

import json
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.attributes import clean_attributes, text
from lenkf_dist.observations.fields.coordinates import MAX_CELLS, plain_values, read_grid, read_time
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.roles import Catalogue, listing
from lenkf_dist.observations.fields.selection import in_period, parse_assignments, pop_period, select_region
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.fields.slabs import SlabReader
from lenkf_dist.observations.fields.store import FORMAT
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.observations.fields.writing import Header
from lenkf_dist.options import FieldOptions


@dataclass
class _Reader:
    values: SlabReader
    weights: SlabReader | None
    unpacker: Unpacker
    outside: np.ndarray
    close_file: Callable[[], None]

    @property
    def depth(self) -> int:
        return self.values.depth

    def preparations(self) -> list[Callable[[], None]]:
        return [task for reader in (self.values, self.weights) if reader for task in reader.preparations()]

    def read(self, stages: np.ndarray, doubts: Counter[str]) -> tuple[np.ndarray, np.ndarray | None]:
        values = self.unpacker(self.values.read(stages), doubts=doubts)
        values[:, self.outside] = np.nan
        return values, self.weights.read(stages) if self.weights else None

    def close(self) -> None:
        self.close_file()


def gridded_piece(
    catalogue: Catalogue, label: str, options: FieldOptions, workdir: Path, close_file: Callable[[], None]
) -> Piece:
    _locate_gathered_cells(catalogue)
    lat = catalogue.place("latitude", options.lat_var, catalogue.dims)
    lon = catalogue.place("longitude", options.lon_var, catalogue.dims)
    time_dim, time_name = _find_time(catalogue, options, lat, lon)
    dims = tuple(dim for dim in catalogue.dims if dim != time_dim)
    if (cells := math.prod(catalogue.data.sizes[dim] for dim in dims)) > 50 * MAX_CELLS:
        raise InputError(f"one step of {catalogue.name} has {cells:,} values, too many; cut the file down")
    wanted = parse_assignments(options.sel)
    time, steps = read_time(catalogue, time_dim, time_name, options, label)
    kept = in_period(time, pop_period(wanted, time_dim, time_name))
    region = select_region(read_grid(catalogue, dims, lat, lon), wanted)
    grid = _without_levels(catalogue, region.grid)
    if grid.latitude is not None and (lost := np.isnan(grid.latitude + grid.longitude).sum()):
        warn(f"{label}: {lost:,} cells have no latitude or longitude, and are treated as missing")

    if "doubted_fill" in catalogue.data.encoding and options.missing_value is None:
        warn(
            f"{label}: its fill value is 0, but zeros are kept; "
            f"pass {kw('missing_value', 0)} if they are gaps"
        )

    unpacker = Unpacker(catalogue.data, *named_missing(options))
    stage_dim = time_dim or "time"
    order = tuple(dim for dim in catalogue.dims if dim in (time_dim, *grid.dims))
    attrs = clean_attributes(catalogue.data.attrs, catalogue.name) | unpacker.valid_range
    input_dims = order if time_dim else (stage_dim, *order)
    header = Header(catalogue.name, attrs, unpacker.dtype, stage_dim, time.take(kept), grid, input_dims)
    header, weights_name = _as_ingested(catalogue, header)

    def slabs(name: str) -> SlabReader:
        copies = workdir / str([*catalogue.variables].index(name))
        return SlabReader(catalogue.variables[name], time_dim, steps[kept], region.index, copies)

    weights = slabs(weights_name) if weights_name else None
    reader = _Reader(slabs(catalogue.name), weights, unpacker, np.flatnonzero(~region.inside), close_file)
    return Piece(label, header, reader, unpacker, catalogue.dataset.attrs.get("lenkf_format") != FORMAT)


def _find_time(
    catalogue: Catalogue, options: FieldOptions, lat: str | None, lon: str | None
) -> tuple[str | None, str | None]:
    dim, name = catalogue.time(options)
    if dim or name:
        return dim, name
    placed = {dim for place in (lat, lon) if place for dim in catalogue.variables[place].dims}
    free = [dim for dim in catalogue.dims if dim not in placed and not catalogue.is_vertical(dim)]
    if lat and lon and not free:
        return None, None
    records = [dim for dim in free if dim in catalogue.dataset.encoding.get("unlimited_dims", ())]
    if len(records) != 1 and len(free) != 1:
        raise InputError(f"cannot tell which of {listing(list(catalogue.dims))} is time; pass {kw.time_var}")
    dim = (records or free)[0]
    return dim, dim if dim in catalogue.variables else None


def _without_levels(catalogue: Catalogue, grid: Grid) -> Grid:
    """Drop the dimensions that are not horizontal, of which one position each must be left."""
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    if grid.lat_name and grid.lon_name:
        horizontal = [
            d for d in grid.dims if d in grid.coords[grid.lat_name].dims + grid.coords[grid.lon_name].dims
        ]
    else:
        several = [dim for dim in grid.dims if sizes[dim] > 1]
        horizontal = ([dim for dim in several if not catalogue.is_vertical(dim)] or several)[-2:]
    for dim in (dim for dim in grid.dims if dim not in horizontal and sizes[dim] > 1):
        values = grid.coords[dim].values.tolist() if dim in grid.coords else list(range(sizes[dim]))
        raise InputError(
            f"{catalogue.name} has {len(values)} values of {dim} ({listing(values)}); "
            "choose one, as in " + kw("sel", f"{dim}={listing(values[:1])}")
        )
    if grid.cells > MAX_CELLS:
        raise InputError(
            f"one step has {grid.cells:,} cells, over {MAX_CELLS:,}; choose a region with {kw.sel}"
        )
    coords = grid.coords.isel({dim: 0 for dim in grid.dims if dim not in horizontal}, missing_dims="ignore")
    return replace(grid, dims=tuple(horizontal), shape=tuple(sizes[dim] for dim in horizontal), coords=coords)


def _locate_gathered_cells(catalogue: Catalogue) -> None:
    """CF's compression by gathering lists the kept cells of a grid; give each its own coordinates."""
    for dim in catalogue.dims:
        listed = catalogue.variables.get(dim)
        axes = [] if listed is None else text(listed.attrs, "compress").split()
        if listed is None or not axes or not all(axis in catalogue.variables for axis in axes):
            continue
        shape = [catalogue.variables[axis].size for axis in axes]
        flat = plain_values(listed)
        if flat.dtype.kind not in "iu" or flat.min() < 0 or flat.max() >= math.prod(shape):
            raise InputError(f"{dim} does not index the grid {' × '.join(axes)} that it compresses; mend it")
        for axis, where in zip(axes, np.unravel_index(flat, shape), strict=True):
            source = catalogue.variables[axis].to_base_variable().compute()
            catalogue.variables[axis] = source.isel({axis: listed.to_base_variable().copy(data=where)})


def _as_ingested(catalogue: Catalogue, header: Header) -> tuple[Header, str | None]:
    """Keep what an earlier ingest recorded: the original order of dimensions, and the weights."""
    root = catalogue.dataset.attrs
    layout = json.loads(root["lenkf_layout"]) if root.get("lenkf_format") == FORMAT else {}
    if layout.get("variable") != header.name:
        return header, None
    if {*layout["input_dims"]} == {*header.input_dims}:
        header = replace(header, input_dims=tuple(layout["input_dims"]))
    if layout["weights"] not in catalogue.variables:
        return header, None
    return replace(header, is_binned=True, has_errors=layout["has_errors"]), layout["weights"]
