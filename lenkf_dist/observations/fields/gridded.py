"""A variable laid out by time and space: regular or curvilinear grids, and stations."""

import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import clean_attributes, text
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.coordinates import MAX_CELLS, plain_values, read_grid, read_time
from lenkf_dist.observations.fields.dating import DATES, read_dates
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.quality import (
    UNSELECTED,
    as_codes,
    error_weights,
    is_variance,
    unused_flags,
)
from lenkf_dist.observations.fields.roles import (
    Catalogue,
    checked,
    dims_of,
    is_duration,
    is_spelt,
    listing,
    time_score,
)
from lenkf_dist.observations.fields.selection import (
    Region,
    in_period,
    matching,
    parse_assignments,
    pop_period,
    select_region,
)
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.fields.slabs import SlabReader
from lenkf_dist.observations.fields.store import FORMAT
from lenkf_dist.observations.fields.time_decoding import unit_seconds
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.observations.fields.writing import Header
from lenkf_dist.options import FieldOptions

_MOST_SLICES = 1000


@dataclass
class _Companion:
    """Another variable, on some or all of the data's dimensions."""

    slabs: SlabReader
    template: xr.Variable  # without values
    own_shape: tuple[int, ...]
    shape: tuple[int, ...]

    def read(self, stages: np.ndarray) -> np.ndarray:
        """(stages, cells), unpacked."""
        stored = xr.Variable(
            ("stage", "cell"), self.slabs.read(stages), self.template.attrs, self.template.encoding
        )
        values = plain_values(stored).reshape(len(stages), *self.own_shape)
        return np.broadcast_to(values, (len(stages), *self.shape)).reshape(len(stages), -1)


@dataclass
class _Reader:
    values: SlabReader
    unpacker: Unpacker
    outside: np.ndarray
    screens: list[tuple[str, str, _Companion]]  # a name and a choice of `sel`, and that variable
    weights: _Companion | None  # or the errors that give them
    error_is_variance: bool | None  # None if they are weights already
    close_file: Callable[[], None]

    @property
    def depth(self) -> int:
        return self.values.depth

    def preparations(self) -> list[Callable[[], None]]:
        companions = filter(None, [self.weights, *(flag for *_, flag in self.screens)])
        return [
            task
            for slabs in (self.values, *(one.slabs for one in companions))
            for task in slabs.preparations()
        ]

    def read(self, stages: np.ndarray, doubts: Counter[str]) -> tuple[np.ndarray, np.ndarray | None]:
        values = self.unpacker(self.values.read(stages), doubts=doubts)
        values[:, self.outside] = np.nan
        for name, choice, flag in self.screens:
            fails = ~matching(name, flag.read(stages), as_codes(choice, flag.template.attrs)) & ~np.isnan(
                values
            )
            doubts[UNSELECTED + kw("sel", f"{name}={choice}")] += int(np.count_nonzero(fails))
            values[fails] = np.nan
        weights = self.weights.read(stages) if self.weights else None
        if weights is not None and self.error_is_variance is not None:
            weights = error_weights(values, weights, self.error_is_variance, doubts)
        return values, weights

    def close(self) -> None:
        self.close_file()


def gridded_pieces(
    catalogue: Catalogue, label: str, options: FieldOptions, workdir: Path, close_file: Callable[[], None]
) -> list[Piece]:
    """One piece, or one for each slice along a dimension that is neither time, space nor a level."""
    _locate_gathered_cells(catalogue)
    lat, lon = catalogue.places(options, catalogue.dims)
    time_dim, time_name = _find_time(catalogue, options, lat, lon)
    stamp_dims = dims_of(catalogue.variables[DATES]) if catalogue.dated else (time_dim,)[: bool(time_dim)]
    dims = tuple(dim for dim in catalogue.dims if dim not in stamp_dims)
    if (cells := math.prod(catalogue.data.sizes[dim] for dim in dims)) > 50 * MAX_CELLS:
        raise InputError(f"one step of {catalogue.name} has {cells:,} values, too many; cut the file down")
    whole = read_grid(catalogue, dims, lat, lon, infers=options.infers)
    wanted = parse_assignments(options.sel)
    remarks = unused_flags(catalogue, wanted)
    time, positions = read_time(catalogue, time_dim, time_name, options, label)
    kept = _kept_steps(catalogue, wanted, stamp_dims, options)  # type: ignore[arg-type]
    period = pop_period(wanted, time_dim, time_name, catalogue.date_source)
    is_kept = in_period(time, period) & kept.values.ravel()[positions]
    beside = {
        name: v for name, v in catalogue.along(catalogue.dims).items() if not is_spelt(v) and name != DATES
    }
    screens = {
        key: wanted.pop(key) for key in list(wanted) if key in beside and key not in (*whole.coords, *dims)
    }
    if not is_kept.any() or not _meets_scalars(whole, wanted):
        return []
    region = select_region(whole, wanted, beside)
    grid, sliced = _horizontal(catalogue, region, options)
    if grid.latitude is not None and (lost := np.isnan(grid.latitude + grid.longitude).sum()):
        remarks.append(f"{lost:,} cells have no latitude or longitude, and are treated as missing")
    if "doubted_fill" in catalogue.data.encoding and options.missing_value is None:
        remarks.append(
            f"its fill value is 0, but zeros are kept; pass {kw('missing_value', 0)} if they are gaps"
        )

    unpacker = Unpacker(catalogue.data, *named_missing(options), codes=options.infers)
    stage_dim = time_dim or "time"
    order = tuple(dim for dim in catalogue.dims if dim in (time_dim, *grid.dims))
    attrs = clean_attributes(catalogue.data.attrs, catalogue.name) | unpacker.valid_range
    header = Header(
        catalogue.name,
        attrs,
        unpacker.dtype,
        stage_dim,
        time,
        grid,
        order if time_dim else (stage_dim, *order),
    )
    header, weights_name = _as_ingested(
        catalogue, replace(header, time_source=catalogue.date_source or time_name)
    )
    variance = None
    if options.error_var not in (None, "none"):
        weights_name = checked(
            str(options.error_var), {n: v for n, v in beside.items() if v.dtype.kind in "fiu"}, kw.error_var
        )
        header, variance = (
            replace(header, has_errors=True),
            is_variance(weights_name, beside[weights_name].attrs),
        )

    def piece(chosen: np.ndarray, steps: np.ndarray, place: dict[str, int]) -> Piece:
        index = region.index | {dim: np.array([position]) for dim, position in place.items()}

        def slabs(name: str) -> SlabReader:
            variable = catalogue.variables[name]
            copies = workdir / "-".join(map(str, [[*catalogue.variables].index(name), *place.values()]))
            own, has_time = (
                {dim: one for dim, one in index.items() if dim in variable.dims},
                time_dim in variable.dims,
            )
            return SlabReader(variable, time_dim if has_time else None, steps * has_time, own, copies)

        def companion(name: str) -> _Companion:
            variable, shape = catalogue.variables[name], tuple(map(len, index.values()))
            own_shape = tuple(
                size if dim in variable.dims else 1 for dim, size in zip(index, shape, strict=True)
            )
            return _Companion(
                slabs(name), xr.Variable((), 0, variable.attrs, variable.encoding), own_shape, shape
            )

        inside = region.inside.reshape(region.grid.shape)
        inside = inside[tuple(0 if dim in sliced else slice(None) for dim in region.grid.dims)]
        reader = _Reader(
            slabs(catalogue.name),
            unpacker,
            np.flatnonzero(~inside),
            [(name, choice, companion(name)) for name, choice in screens.items()],
            companion(weights_name) if weights_name else None,
            variance,
            close_file,
        )
        is_raw = catalogue.dataset.attrs.get("lenkf_format") != FORMAT
        return Piece(
            label, replace(header, time=time.take(chosen)), reader, unpacker, is_raw, remarks=remarks
        )

    steps, *others = np.unravel_index(positions, kept.shape or (1,))
    leads = sorted({*zip(*(other[is_kept].tolist() for other in others), strict=True)}) or [()]
    layers = {dim: region.index[dim].tolist() for dim in sliced}
    layers |= {dim: sorted({lead[i] for lead in leads}) for i, dim in enumerate(stamp_dims[1:])}  # type: ignore[misc]
    refusal = next(
        (_choose_one(catalogue, dim, at, options) for dim, at in layers.items() if len(at) > 1), None
    )
    is_repeated = len(leads) > 1 and np.unique(time.values[is_kept]).size < is_kept.sum()
    if refusal and (is_repeated or math.prod(map(len, layers.values())) > _MOST_SLICES):
        raise InputError(refusal)
    pieces = []
    for lead, version in itertools.product(leads, itertools.product(*(layers[dim] for dim in sliced))):
        chosen = is_kept & np.all([other == at for other, at in zip(others, lead, strict=True)], axis=0)
        pieces.append(piece(chosen, steps[chosen], dict(zip(layers, (*version, *lead), strict=True))))
        pieces[-1].if_overlapping = refusal
    if sliced and _overlap_at_once(*pieces[:2]):
        raise InputError(refusal)
    return pieces


def _find_time(
    catalogue: Catalogue, options: FieldOptions, lat: str | None, lon: str | None
) -> tuple[str | None, str | None]:
    dim, name = catalogue.time(options)
    if dim or name:
        return dim, name
    free = catalogue.free_dims(lat, lon)
    if not free and ((lat and lon) or len(catalogue.dims) > 1):
        return None, None
    free = free or list(catalogue.dims)
    records = [dim for dim in free if dim in catalogue.dataset.encoding.get("unlimited_dims", ())]
    if len(records) != 1 and len(free) != 1:
        raise InputError(
            f"cannot tell which of {listing(list(catalogue.dims))} is time; pass {kw.time_var} or, "
            f"if it is one step, {kw.time_from_name}"
        )
    dim = (records or free)[0]
    return dim, dim if dim in catalogue.variables else None


def _kept_steps(
    catalogue: Catalogue, wanted: dict[str, str], stamp_dims: tuple[str, ...], options: FieldOptions
) -> xr.Variable:
    """Apply the choices in `wanted` of starts, leads and other times that are not those of the steps."""
    kept = xr.Variable(stamp_dims, np.ones([catalogue.data.sizes[dim] for dim in stamp_dims], bool))
    along, own = catalogue.along(catalogue.dims), (catalogue.time(options)[1], catalogue.date_source)
    for key in [key for key in wanted if key in along and key not in own and options.infers]:
        variable, dims = along[key], dims_of(along[key])
        is_timelike = variable.dtype.kind in "Mm" or time_score(key, variable) > 0
        is_axis = key == "time" or (key in stamp_dims and len(stamp_dims) == 1)
        if is_axis and time_score(key, variable) <= 3 and (key == "time" or not is_duration(variable)):
            continue  # a counter of the steps, whose name stands for their dates
        if {*dims} <= {*stamp_dims} and (is_timelike or is_duration(variable) or key in stamp_dims):
            found = _meeting(catalogue, key, wanted.pop(key), options)
            kept = kept & xr.Variable(dims, found)
        elif is_timelike and len(dims) == 1:
            # The grid keeps no such coordinate, and so goes by position.
            found = _meeting(catalogue, key, wanted.pop(key), options)
            wanted[dims[0]] = ",".join(map(str, np.flatnonzero(found))) or "-1"
    return kept


def _meeting(catalogue: Catalogue, name: str, choice: str, options: FieldOptions) -> np.ndarray:
    variable = catalogue.variables[name]
    if time_score(name, variable) > 3 and (dates := read_dates(catalogue, name, options)):
        return in_period(TimeAxis(dates[0].values.ravel(), dates[1]), choice).reshape(dates[0].shape)
    values, numbers = _numbers_of(variable), choice
    if is_duration(variable) and any(letter.isalpha() for letter in choice):
        unit = 3600 if variable.dtype.kind == "m" else unit_seconds(text(variable.attrs, "units")) or 1
        numbers = re.sub(
            r"\d+ days \d\d:\d\d:\d\d|[\d.]+ ?[a-zA-Z]+", lambda m: _in_units(m[0], unit), choice
        )
    if not (found := matching(name, values, numbers)).any() and values.size > 1:
        raise InputError(
            kw("sel", f"{name}={choice}")
            + f" selects nothing; {name} has the values {listing(np.unique(values).tolist())}"
        )
    return np.asarray(found)


def _in_units(duration: str, unit: float) -> str:
    try:
        return str(
            pd.Timedelta(duration.replace("d", "D") if duration.endswith("d") else duration).total_seconds()
            / unit
        )
    except ValueError:
        return duration


def _numbers_of(variable: xr.Variable) -> np.ndarray:
    values = plain_values(variable)
    return np.asarray(values / np.timedelta64(1, "h")) if values.dtype.kind == "m" else values


def _meets_scalars(grid: Grid, wanted: dict[str, str]) -> bool:
    """A file of another level is passed over, as a file of another period is."""
    scalars = {
        key: grid.coords[key].values for key in wanted if key in grid.coords and not grid.coords[key].ndim
    }
    return all(
        matching(key, value, wanted[key], wraps=key == grid.lon_name) for key, value in scalars.items()
    )


def _choose_one(catalogue: Catalogue, dim: str, positions: list[int], options: FieldOptions) -> str:
    values: list = positions
    if dim in catalogue.variables:
        dates = read_dates(catalogue, dim, options) if time_score(dim, catalogue.variables[dim]) > 3 else None
        whole = (
            TimeAxis(dates[0].values, dates[1]).labels()
            if dates
            else _numbers_of(catalogue.variables[dim]).tolist()
        )
        values = [whole[position] for position in positions]
    return f"{catalogue.name} has {len(values)} values of {dim} ({listing(values)}); choose one, as in " + kw(
        "sel", f"{dim}={listing(values[:1])}"
    )


def _overlap_at_once(first: Piece, second: Piece) -> bool:
    """Whether their first steps differ where both have values, which refuses them with no more read."""
    with closing(first.reader):
        ours, theirs = (piece.reader.read(np.zeros(1, int), Counter())[0][0] for piece in (first, second))
    both = ~np.isnan(ours + theirs)
    # Where one of them is constant, that may be an undeclared fill.
    vary = all(np.unique(values[both]).size > 1 for values in (ours, theirs))
    return vary and bool(np.any(ours[both] != theirs[both]))


def _horizontal(catalogue: Catalogue, region: Region, options: FieldOptions) -> tuple[Grid, list[str]]:
    """The grid without its other dimensions, and those of them, never levels, that have several positions."""
    grid = region.grid
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    several = [dim for dim in grid.dims if sizes[dim] > 1]
    if grid.lat_name and grid.lon_name:
        horizontal = [
            d for d in grid.dims if d in grid.coords[grid.lat_name].dims + grid.coords[grid.lon_name].dims
        ]
    else:
        level = [dim for dim in several if not catalogue.is_vertical(dim)]
        horizontal = (
            [dim for dim in level if not (options.infers and catalogue.is_version(dim))] or level or several
        )[-2:]
    sliced = [dim for dim in several if dim not in horizontal]
    for dim in filter(catalogue.is_vertical, sliced):
        raise InputError(_choose_one(catalogue, dim, region.index[dim].tolist(), options))
    shape = tuple(sizes[dim] for dim in horizontal)
    if math.prod(shape) > MAX_CELLS:
        raise InputError(
            f"one step has {math.prod(shape):,} cells, over {MAX_CELLS:,}; choose a region with {kw.sel}"
        )
    coords = grid.coords.drop_vars(
        [name for name, coord in grid.coords.variables.items() if {*coord.dims} & {*sliced}]
    )
    coords = coords.isel({dim: 0 for dim in grid.dims if dim not in horizontal}, missing_dims="ignore")
    return replace(grid, dims=tuple(horizontal), shape=shape, coords=coords), sliced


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
    header = replace(header, table=layout.get("table"))
    if layout["weights"] not in catalogue.variables:
        return header, None
    return replace(header, is_binned=layout.get("is_binned", True), has_errors=layout["has_errors"]), layout[
        "weights"
    ]
