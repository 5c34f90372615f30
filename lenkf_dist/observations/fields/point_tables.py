"""Tables of points or of stations, long or wide, as batches of points."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.levels import Level, level_named
from lenkf_dist.observations.fields.point_columns import (
    Columns,
    TimeColumns,
    cells_of,
    is_station_name,
    names_of,
    stem,
)
from lenkf_dist.observations.fields.point_sources import Points
from lenkf_dist.observations.fields.quality import UNSELECTED, flag_warning, flags_of, is_flag_name
from lenkf_dist.observations.fields.roles import listing, place_named
from lenkf_dist.observations.fields.selection import in_period, matching, parse_assignments, pop_period
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.observations.tables.cells import find_column, has_numbers, is_number, to_numbers
from lenkf_dist.observations.tables.origin import origin_of
from lenkf_dist.observations.tables.reader import read_batches
from lenkf_dist.options import FieldOptions, TableOptions

_ERROR_NAMES = {"error", "err", "errorsd", "obserror", "obserrorsd", "sd", "std", "sigma", "uncertainty"}
_NOT_VALUES = re.compile(r"index|unnamed:\d+|row|remarks?|notes?|comments?|")


def table_points(source: Any, options: FieldOptions) -> Iterator[Points]:
    if (
        isinstance(source, pd.DataFrame)
        and isinstance(source.index, pd.DatetimeIndex)
        and not source.index.name
    ):
        source = source.rename_axis("time")
    table, file_name = None, source.name if isinstance(source, Path) else None
    hints = [name for name in (options.var, options.time_var, options.lat_var, options.lon_var) if name]
    for batch in read_batches(source, options=options, named=hints, is_label=_labels(options)):
        table = table or _PointTable(batch, options, file_name)
        yield table.read(batch)


def _labels(options: FieldOptions) -> Any:
    given = (options.station_var or "\0").casefold()
    return lambda name: is_station_name(name) or name.casefold() == given


class _Sites:
    """The positions of stations, by name."""

    def __init__(self, options: FieldOptions, names: np.ndarray) -> None:
        """Its column of names is the one that holds most of `names`."""
        reading = TableOptions(encoding=options.encoding)
        batch = pd.concat(list(read_batches(options.stations, options=reading, is_label=lambda _: True)))
        columns = Columns(batch)
        places = columns.places(
            options if options.lat_var in columns.free else FieldOptions(), is_needed=True
        )
        assert places is not None
        self.places = places
        wanted = {*map(_unpadded, names)}
        key = max(
            columns.free,
            key=lambda column: (
                len(wanted & {*map(_unpadded, names_of(batch, column))}),
                is_station_name(column),
            ),
            default=None,
        )
        if key is None:
            raise InputError(f"{origin_of(batch).name} has no column of the stations' names; add one")
        self._known: dict[str, tuple[float, float]] = {}
        for name, *place in zip(names_of(batch, key), *self.places.read(batch), strict=True):
            if name and not np.allclose(self._known.setdefault(name, tuple(place)), place, equal_nan=True):
                raise InputError(f"{origin_of(batch).name} gives {name} two positions; keep one")
        # A spreadsheet drops the zeros of 007 from one file and not from the other.
        counts = Counter(map(_unpadded, self._known))
        self._known = {
            _unpadded(k): v for k, v in self._known.items() if counts[_unpadded(k)] == 1
        } | self._known

    def locate(self, names: np.ndarray) -> np.ndarray:
        """(2, points), NaN for a name that it lacks."""
        codes, distinct = pd.factorize(names)
        found = [
            self._known.get(name) or self._known.get(_unpadded(name), (np.nan,) * 2) for name in distinct
        ]
        return np.array(found, float).reshape(-1, 2)[codes].T


def _unpadded(name: str) -> str:
    return name.lstrip("0") or "0" if name.isdecimal() else name.casefold()


def _is_text(batch: pd.DataFrame, column: str) -> bool:
    """With even one number it is a station, whose other cells are refused and not dropped."""
    return has_numbers(batch, column) is False and not any(map(is_number, names_of(batch, column)))


class _PointTable:
    """A long table has a row for each point. A wide one has a column for each station."""

    def __init__(self, batch: pd.DataFrame, options: FieldOptions, file_name: str | None) -> None:
        columns, self._wanted = Columns(batch), parse_assignments(options.sel)
        has_sites = options.stations is not None and not (
            isinstance(options.stations, str) and options.stations == "none"
        )
        is_needed = options.grid is not None and not has_sites
        is_theirs = has_sites and options.lat_var not in columns.free  # they name the sites' columns
        self._places = columns.places(
            FieldOptions() if is_theirs else options, is_needed=is_needed, is_flat=options.grid is None
        )
        self._time = TimeColumns(columns, options, file_name)
        self._period = pop_period(self._wanted, *self._time.names)
        self._station = columns.station(options)
        self._unpacker = Unpacker(xr.Variable((), 0.0), named_missing(options)[0])
        self._error: str | None = None
        self._sites: _Sites | None = None
        self._remarks: list[str] = []
        self._levels: dict[str, bool] = {}
        is_column = (options.var or "\0").casefold() in map(str.casefold, columns.free)
        self._is_wide = not (self._station or self._places)
        if self._is_wide:
            self._name = options.var or "value"
            self._values = [columns.claim(options.var, kw.var)] if is_column else self._series(columns)
        else:
            self._choose_long(columns, options)
        if has_sites:
            if not (self._is_wide or self._station):
                raise InputError(
                    f"{kw.stations} needs a column of the stations' names; name it with {kw.station_var}"
                )
            self._sites = _Sites(options, self._names(batch))
            if options.grid is not None and self._sites.places.is_planar:
                raise InputError(
                    f"{kw.grid} needs latitudes and longitudes, which {kw.stations} lacks; add them"
                )
        elif not self._places and options.stations is None and len({*self._names(batch)}) > 1:
            raise InputError(
                f"its stations have no positions; give a table of them with {kw.stations}, name the columns "
                f"with {kw.lat_var} and {kw.lon_var}, or pass {kw('stations', 'none')} to go by order. "
                f"A table for `invert` needs {kw.response}"
            )

    def read(self, batch: pd.DataFrame) -> Points:
        count, time, names = len(self._values), self._time.read(batch), None
        rows = np.repeat(np.arange(len(batch)), count)
        value = self._unpacker(np.column_stack([to_numbers(batch, name) for name in self._values]).ravel())
        if self._is_wide or self._station:
            names = self._names(batch)
        lat, lon = np.full((2, len(rows)), np.nan)
        if self._sites:
            lat, lon = self._sites.locate(names)  # type: ignore[arg-type]
        elif self._places:
            lat, lon = self._places.read(batch)
        kept, left_out = (in_period(time, self._period) | np.isnan(time.values))[rows], Counter[str]()
        for key, choice in self._wanted.items():
            own = {"latitude": lat, "longitude": lon}.get(place_named(key) or "")
            if names is not None and key.casefold() in ("station", (self._station or "").casefold()):
                own = names
            column = cells_of(batch, find_column(batch, key, kw.sel))[rows] if own is None else own
            meets = matching(key, column, choice, wraps=own is lon)
            left_out[UNSELECTED + kw("sel", f"{key}={choice}")] += int(
                np.sum(kept & ~meets & ~np.isnan(value))
            )
            if own is None and is_flag_name(key) and names is not None:
                value[~meets] = np.nan  # a gap in its station's series
            else:
                kept &= meets
        places, units = (
            self._sites.places if self._sites else self._places,
            origin_of(batch).units.get(self._values[0]),
        )
        return Points(
            self._name,
            {"long_name": self._name} | ({"units": units} if units else {}),
            time.take(rows[kept]),
            lat[kept],
            lon[kept],
            value[kept],
            self._unpacker(to_numbers(batch, self._error))[kept] if self._error else None,
            [Level(name, cells_of(batch, name)[kept], certain) for name, certain in self._levels.items()],
            self._remarks + self._time.remarks,
            " and ".join(self._time.names) or "the files' names",
            left_out,
            None if names is None else names[kept],
            {
                "is_wide": self._is_wide,
                "time": self._time.names[0] if len(self._time.names) == 1 else "time",
                "station": self._station,
                "value": self._name,
                "lat": places and places.lat,
                "lon": places and places.lon,
                "is_planar": bool(places and places.is_planar),
                "order": [] if self._is_wide else list(batch.columns),
            },
        )

    def _names(self, batch: pd.DataFrame) -> np.ndarray:
        return (
            names_of(batch, self._station)
            if self._station
            else np.tile(np.array(self._values, object), len(batch))
        )

    def _series(self, columns: Columns) -> list[str]:
        """The columns of a wide table. An empty one is a station too, unless it is named like remarks."""
        batch, chosen = columns.batch, {key.casefold() for key in self._wanted}
        names = [
            name
            for name in columns.free
            if not _NOT_VALUES.fullmatch(stem(name)) and name.casefold() not in chosen
        ]
        if texts := [name for name in names if _is_text(batch, name)]:
            self._remarks.append(f"{listing(texts)} hold text, and are no stations")
        if len(texts) == len(names):
            raise InputError("it has no column of numbers beside its times; check the file")
        return [name for name in names if name not in texts]

    def _choose_long(self, columns: Columns, options: FieldOptions) -> None:
        batch, chosen = columns.batch, {key.casefold() for key in self._wanted}
        name = columns.claim(options.var, kw.var) if options.var else None
        if options.error_var != "none" and (
            options.error_var or any(stem(n) in _ERROR_NAMES for n in columns.free)
        ):
            self._error = columns.claim(options.error_var, kw.error_var, lambda n: stem(n) in _ERROR_NAMES)
        others = [n for n in columns.free if n.casefold() not in chosen and stem(n) not in _ERROR_NAMES]
        others = [n for n in others if not (_NOT_VALUES.fullmatch(stem(n)) or is_station_name(n))]
        numeric = [n for n in others if has_numbers(batch, n)] or others
        likely = [n for n in numeric if level_named(n) is None and not is_flag_name(n)] or numeric
        self._name = name or columns.claim(None, kw.var, likely.__contains__)
        self._values = [self._name]
        flags = flags_of(self._name, list(filter(is_flag_name, columns.free)), list(batch.columns))
        if flags and not any(flag.casefold() in chosen for flag in flags):
            self._remarks.append(flag_warning(flags[0], {}))
        levels = {
            n: certain for n in columns.free if (certain := level_named(n)) is not None and options.infers
        }
        is_chosen = any(n.casefold() in chosen and has_numbers(batch, n) for n in levels)
        self._levels = {
            n: certain
            for n, certain in levels.items()
            if n.casefold() not in chosen and not (is_chosen and has_numbers(batch, n))
        }
