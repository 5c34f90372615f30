"""CF's discrete sampling geometries (ragged arrays, points, trajectories), as batches of records."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import clean_attributes, text
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.coordinates import is_present, plain_values, time_attributes
from lenkf_dist.observations.fields.levels import Level, level_named
from lenkf_dist.observations.fields.opening import load
from lenkf_dist.observations.fields.piece import block_length, blocks
from lenkf_dist.observations.fields.quality import UNSELECTED, as_codes, is_variance, unused_flags
from lenkf_dist.observations.fields.roles import (
    Catalogue,
    checked,
    dims_of,
    is_vertical,
    place_named,
    time_score,
)
from lenkf_dist.observations.fields.selection import in_period, matching, parse_assignments, pop_period
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.fields.time_decoding import decode_time
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.options import FieldOptions


@dataclass(frozen=True)
class RecordBatch:
    """Selected records, with each one's position along every dimension that it belongs to."""

    time: TimeAxis
    values: np.ndarray
    index: dict[str, np.ndarray]


class Samples:
    """A variable seen as records. `doubts` counts those that `batches` leaves out, by reason."""

    def __init__(self, catalogue: Catalogue, options: FieldOptions) -> None:
        self.catalogue, self._options = catalogue, options
        self._links = _links(catalogue)
        self.dims = (*catalogue.dims, *(parent for _, parent, _ in self._links))
        self.variables = catalogue.along(self.dims)
        self._bare = [dim for dim in catalogue.dims if dim not in self.variables]  # `sel` goes by position
        self.lat, self.lon = catalogue.places(options, self.dims)
        scores = {name: time_score(name, variable) for name, variable in self.variables.items()}
        best = max(scores, key=lambda n: (scores[n], n in catalogue.listed, n == "time"), default="")
        self.time = catalogue.dated or options.time_var or (best if scores.get(best) else None)
        self.unpacker = Unpacker(catalogue.data, *named_missing(options), codes=options.infers)
        self.doubts = Counter[str]()
        self.time_source = catalogue.date_source or str(self.time)
        self.remarks = unused_flags(catalogue, parse_assignments(options.sel))

    @property
    def attrs(self) -> dict[str, Any]:
        return clean_attributes(self.catalogue.data.attrs, self.catalogue.name) | self.unpacker.valid_range

    @property
    def station_dim(self) -> str | None:
        """The dimension of the fixed stations whose records these are, if their times differ."""
        if self.time not in self.variables:
            return None
        time_dims = dims_of(self.variables[self.time])
        is_padded = len(time_dims) == len(self.dims) == 2 and not self.catalogue.time(self._options)[1]
        if not self._links and not is_padded:
            return None
        place = dims_of(self.variables[self.lat]) if self.lat else self.dims[-1 if self._links else 0 :][:1]
        is_list = len(place) == 1 and (not self.lon or dims_of(self.variables[self.lon]) == place)
        return place[0] if is_list and place != time_dims else None

    def is_moving(self) -> bool:
        """Whether the positions change with time, so that only a grid can give the records cells."""
        if self.time not in self.variables or not self.lat or not self.lon:
            return False
        stepping = self.catalogue.time(self._options)[0]
        for position in (self.variables[self.lat], self.variables[self.lon]):
            if stepping in position.dims and position.size:
                first, size = load(position.isel({stepping: [0]})), position.sizes[stepping]
                for rows in blocks(0, size, block_length(8 * first.size)):
                    part = load(position.isel({stepping: rows}))
                    if not np.isclose(part, first, atol=1e-4, equal_nan=True).all():
                        return True
        return bool(self._links) and self.station_dim is None

    def batches(self) -> Iterator[RecordBatch]:
        """The records with a time that meet every `sel`."""
        wanted = parse_assignments(self._options.sel)
        name = checked(self.time or "time", self.variables, kw.time_var)
        period, attrs = pop_period(wanted, name), time_attributes(self.catalogue, name)
        data = self.catalogue.data
        self.doubts.clear()
        for rows in blocks(0, data.shape[0], block_length(64 * max(1, math.prod(data.shape[1:])))):
            values, index = self.unpacker(load(data[rows]), doubts=self.doubts).ravel(), self._index(rows)
            kept = np.all([positions >= 0 for positions in index.values()], axis=0)
            if np.any(~kept & ~np.isnan(values)):
                raise InputError(f"some values of {self.catalogue.name} belong to no station; mend the file")
            values, index = values[kept], _take(index, kept)
            stamps = self.column(name, index)
            kept = is_present(stamps)
            self.doubts["have no time"] += int(np.count_nonzero(~kept & ~np.isnan(values)))
            for key, choice in wanted.items():
                key = self.resolve(key)
                codes = as_codes(choice, self.variables[key].attrs) if key in self.variables else choice
                meets = matching(key, self.column(key, index), codes, wraps=key == self.lon)
                self.doubts[UNSELECTED + kw("sel", f"{key}={choice}")] += int(
                    np.sum(kept & ~meets & ~np.isnan(values))
                )
                kept &= meets
            if kept.any():
                distinct, inverse = np.unique(stamps[kept], return_inverse=True)
                time = decode_time(name, distinct, attrs, self._options).take(inverse)
                within = in_period(time, period)
                if within.any():
                    yield RecordBatch(
                        time.take(within), values[kept][within], _take(_take(index, kept), within)
                    )

    def errors(self, batch: RecordBatch) -> np.ndarray | None:
        """Each record's error sd."""
        if self._options.error_var in (None, "none"):
            return None
        name = checked(str(self._options.error_var), self.variables, kw.error_var)
        errors = self.column(name, batch.index)
        return np.sqrt(np.maximum(errors, 0)) if is_variance(name, self.variables[name].attrs) else errors

    def levels(self, batch: RecordBatch) -> list[Level]:
        """What may lay the records out in depth or the like, unless `sel` has chosen among it."""
        wanted, found = parse_assignments(self._options.sel), {}
        for name, variable in self.variables.items():
            is_down = (
                text(variable.attrs, "positive") == "down" or text(variable.attrs, "standard_name") == "depth"
            )
            is_certain = is_down or level_named(name)
            if variable.dtype.kind in "fiu" and (is_certain is not None or is_vertical(name, variable)):
                found[name] = bool(is_certain)
        if not wanted.keys().isdisjoint(found):
            chosen = {dim for name in wanted.keys() & found.keys() for dim in dims_of(self.variables[name])}
            found = {}
        else:
            chosen = {*wanted} & {*self.catalogue.dims}
            found = {
                name: certain
                for name, certain in found.items()
                if not chosen & {*dims_of(self.variables[name])}
            }
        placed = {
            dim for name in (self.time, self.lat, self.lon) if name for dim in dims_of(self.variables[name])
        }
        found |= {
            dim: True
            for dim in self.catalogue.dims
            if not self._links and dim not in placed | chosen and dim not in found
        }
        return [
            Level(name, self.column(name, batch.index), found[name]) for name in found if self._options.infers
        ]

    def resolve(self, key: str) -> str:
        if key in self._bare:
            return key
        alias = {"latitude": self.lat, "longitude": self.lon}.get(place_named(key) or "")
        return alias if alias and key not in self.variables else checked(key, self.variables, kw.sel)

    def column(self, name: str, index: dict[str, np.ndarray]) -> np.ndarray:
        """Another variable's value at each record."""
        if name in self._bare:
            return index[name]
        variable, count = self.variables[name], len(index[self.dims[0]])
        if count == 0:
            return np.empty(0)
        box = {dim: slice(index[dim].min(), index[dim].max() + 1) for dim in dims_of(variable)}
        values = plain_values(variable.isel(box))
        return np.broadcast_to(values[tuple(index[dim] - side.start for dim, side in box.items())], count)

    def _index(self, rows: slice) -> dict[str, np.ndarray]:
        axes = [np.arange(rows.start, rows.stop), *map(np.arange, self.catalogue.data.shape[1:])]
        mesh = np.meshgrid(*axes, indexing="ij")
        index = {dim: part.ravel() for dim, part in zip(self.catalogue.dims, mesh, strict=True)}
        for child, parent, link in self._links:
            if link.ends is not None:
                found = np.searchsorted(link.ends, index[child], side="right")
            else:
                first = max(0, index[child].min())
                found = plain_values(link.variable[first : max(first, index[child].max()) + 1])
                found = found[np.maximum(index[child] - first, 0)]
            is_valid = (index[child] >= 0) & (found >= 0) & (found < self.catalogue.dataset.sizes[parent])
            index[parent] = np.where(is_valid, found, -1).astype(np.int64)
        return index


@dataclass(frozen=True)
class _Link:
    """An index variable or, with `ends`, the running total of a count variable."""

    variable: xr.Variable
    ends: np.ndarray | None = None


def _links(catalogue: Catalogue) -> list[tuple[str, str, _Link]]:
    """(dimension, the one it belongs to, how), from the records up to their stations."""
    parents, sizes = {}, catalogue.dataset.sizes
    for name, variable in catalogue.variables.items():
        link = _Link(variable)
        if variable.ndim == 1 and (child := text(variable.attrs, "sample_dimension")) in sizes:
            counts = np.nan_to_num(plain_values(variable)).astype(np.int64)
            if counts.min(initial=0) < 0 or counts.sum() > sizes[child]:
                raise InputError(f"{name} counts {counts.sum():,} records of {sizes[child]:,}; mend the file")
            parents[child] = str(variable.dims[0]), replace(link, ends=counts.cumsum())
        elif variable.ndim == 1 and (parent := text(variable.attrs, "instance_dimension")) in sizes:
            parents[str(variable.dims[0])] = parent, link
    chain, dim = [], catalogue.dims[0]
    while dim in parents:
        parent, link = parents.pop(dim)
        chain.append((dim, parent, link))
        dim = parent
    return chain


def _take(index: dict[str, np.ndarray], kept: np.ndarray) -> dict[str, np.ndarray]:
    return {dim: positions[kept] for dim, positions in index.items()}
