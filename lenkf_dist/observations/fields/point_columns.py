"""Which of a table's columns hold the positions, the times and the stations' names."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import squeezed
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.coordinates import LATITUDE, LONGITUDE, PLANAR_NAMES
from lenkf_dist.observations.fields.date_parts import PARTS, clock_seconds, from_parts, time_in_name
from lenkf_dist.observations.fields.point_sources import in_degrees
from lenkf_dist.observations.fields.roles import TIME_NAME, hints_at, listing, place_named
from lenkf_dist.observations.fields.time_decoding import decode_time
from lenkf_dist.observations.tables.cells import (
    distinct_cells,
    find_column,
    has_numbers,
    to_labels,
    to_numbers,
)
from lenkf_dist.observations.tables.dates import to_dates
from lenkf_dist.observations.tables.origin import origin_of
from lenkf_dist.options import FieldOptions

_KIND = r"(station|stn|sta|site|location|loc|sensor|gauge|gage|buoy|platform|well|monitor|wmo|stations)"
# The likeliest first: a station has one code, but may share its name.
_STATION_NAMES = (
    rf"{_KIND}(id|code|no|nr|num|number|ref)|stid|icao|wban|usaf",
    _KIND,
    rf"{_KIND}name",
    "id|code",
    "name",
)
_SERIAL_DAYS = "days since 1899-12-30"


def stem(column: str) -> str:
    """The name without case, spaces or a unit in brackets."""
    return squeezed(column.partition("(")[0].partition("[")[0])


def is_station_name(column: str) -> bool:
    return any(re.fullmatch(names, re.sub(r"[-.]", "", stem(column))) for names in _STATION_NAMES)


def names_of(batch: pd.DataFrame, column: str) -> np.ndarray:
    """A column as the text that it is, "" where it is empty."""
    codes, cells = distinct_cells(batch[column])
    is_float = batch[column].dtype.kind == "f"
    return np.array([*(cell.removesuffix(".0") if is_float else cell for cell in cells), ""], object)[codes]


def cells_of(batch: pd.DataFrame, column: str) -> np.ndarray:
    """Numbers if the column holds nothing else, and text otherwise."""
    try:
        return to_numbers(batch, column)
    except InputError:
        codes, labels = to_labels(batch, column)
        return np.array([*labels, ""], object)[codes]


class PlaceColumns(NamedTuple):
    lat: str  # or y
    lon: str
    is_planar: bool

    def read(self, batch: pd.DataFrame) -> list[np.ndarray]:
        if self.is_planar:
            return [to_numbers(batch, self.lat), to_numbers(batch, self.lon)]
        return [
            in_degrees(name, to_numbers(batch, name), about, origin_of(batch).units.get(name))
            for name, about in ((self.lat, LATITUDE), (self.lon, LONGITUDE))
        ]


class Columns:
    """A table's first batch, and those of its columns that have no role yet."""

    def __init__(self, batch: pd.DataFrame) -> None:
        self.batch, self.free = batch, list(batch.columns)

    def claim(self, given: str | None, option: str, *rules: Callable[[str], Any]) -> str:
        """The column that was given, or the only one that fits the first rule that any fits."""
        fitting = (found for fits in rules if (found := [name for name in self.free if fits(name)]))
        found = [find_column(self.batch, given, option)] if given else next(fitting, [])
        if len(found) != 1:
            raise InputError(
                f"cannot tell which column is meant by {option}; pass it one of {listing(found or self.free)}"
                + f". A table for `invert` needs {kw.response}" * (option == kw.time_var)
            )
        self.free = [name for name in self.free if name != found[0]]
        return found[0]

    def places(self, options: FieldOptions, *, is_needed: bool, is_flat: bool = True) -> PlaceColumns | None:
        """With `is_flat`, they may be x and y."""

        def rules(role: str) -> list[Callable[[str], Any]]:
            return [lambda name: place_named(stem(name)) == role, lambda name: hints_at(role, name)]

        north, east = rules("latitude"), rules("longitude")
        has_both = all(any(fits(name) for fits in both for name in self.free) for both in (north, east))
        planar = [[name for name in self.free if PLANAR_NAMES[axis].fullmatch(stem(name))] for axis in "yx"]
        if not (has_both or options.lat_var or options.lon_var):
            if is_flat and all(planar):
                y, x = (self.claim(names[0], kw.lat_var) for names in planar)
                return PlaceColumns(y, x, True)
            if not is_needed:
                return None
        lat = self.claim(options.lat_var, kw.lat_var, *north)
        return PlaceColumns(lat, self.claim(options.lon_var, kw.lon_var, *east), False)

    def station(self, options: FieldOptions) -> str | None:
        named = (
            n
            for names in _STATION_NAMES
            for n in self.free
            if re.fullmatch(names, re.sub(r"[-.]", "", stem(n)))
        )
        # An id that is never repeated numbers the rows.
        kept = (
            n for n in named if n != options.var and (stem(n) != "id" or self.batch[n].duplicated().any())
        )
        found = options.station_var or next(kept, None)
        return self.claim(found, kw.station_var) if found else None


class TimeColumns:
    """One column, or a date and a clock time, or a year, a month and so on, or else the file's name."""

    def __init__(self, columns: Columns, options: FieldOptions, file_name: str | None) -> None:
        self._options, self._parts, self._start = options, {}, None
        self._has_dates: bool | None = None
        self.remarks: list[str] = []
        by_stem = {stem(name): name for name in columns.free}
        parts = {
            part: by_stem[one] for part, names in PARTS.items() for one in by_stem if names.fullmatch(one)
        }
        plain = next((by_stem[one] for one in ("time", "date") if one in by_stem), None)
        clock = by_stem.get("time") or (parts.get("hour") if options.infers else None)
        if options.time_from_name:
            self._start, self.names = time_in_name(file_name, options.time_from_name), []
        elif not options.time_var and "date" in by_stem and clock and not _is_dated(columns.batch, clock):
            self.names = [columns.claim(name, kw.time_var) for name in (by_stem["date"], clock)]
        elif not (options.time_var or plain) and "year" in parts and {"month", "day of year"} & {*parts}:
            self._parts = parts
            self.names = [columns.claim(name, kw.time_var) for name in parts.values()]
        else:
            rules = lambda name: TIME_NAME.fullmatch(stem(name)), lambda name: _is_dated(columns.batch, name)
            self.names = [columns.claim(options.time_var or plain, kw.time_var, *rules)]

    def read(self, batch: pd.DataFrame) -> TimeAxis:
        if self._start:
            start = decode_time(
                "time", np.array([self._start], "M8[us]"), {}, self._options.replace(time_units=None)
            )
            return start.take(np.zeros(len(batch), int))
        if self._parts:
            return from_parts(
                {part: to_numbers(batch, name) for part, name in self._parts.items()}, self._options
            )
        name, clock, lag = self.names[0], self.names[-1], np.zeros(1)
        if clock != name and (hours := cells_of(batch, clock)).dtype.kind == "f":
            is_share = np.nanmax(hours, initial=0) < 1 and stem(clock) == "time"  # as a spreadsheet keeps it
            try:
                lag = clock_seconds(
                    hours,
                    "days"
                    if is_share
                    else "hours"
                    if stem(clock) != "time" and np.nanmax(hours) <= 24
                    else "",
                ).round()
            except ValueError as error:
                raise InputError(
                    f"cannot read {clock}: {error}; correct it, or pass {kw('time_var', name)}"
                ) from None
        elif clock != name:
            batch = batch.assign(
                **{name: pd.Series(_joined(batch, name, clock), batch.index, dtype="string")}
            )
        axis = self._decoded(batch, name)
        return TimeAxis(axis.values + lag, axis.calendar, axis.attrs)

    def _decoded(self, batch: pd.DataFrame, name: str) -> TimeAxis:
        if self._has_dates is None and batch[name].notna().any():
            numbers = cells_of(batch, name)
            self._has_dates = numbers.dtype.kind != "f"
            if not self._has_dates and self._are_serial(name, numbers):
                self._options = self._options.replace(time_units=_SERIAL_DAYS)
                self.remarks.append(
                    f"{name} is read as a spreadsheet's serial dates, in {_SERIAL_DAYS}; "
                    f"if it is not, pass {kw.time_units}"
                )
        stamps = to_numbers(batch, name) if self._has_dates is False else to_dates(batch, name)
        times, present = np.full(len(batch), np.nan), ~np.isnan(stamps)
        if not present.any():
            return TimeAxis(times, None)
        distinct, inverse = np.unique(stamps[present], return_inverse=True)
        units = origin_of(batch).units.get(name, "") if self._options.infers else ""
        axis = decode_time(name, distinct, {"units": units}, self._options)
        times[present] = axis.values[inverse]
        return TimeAxis(times, axis.calendar, axis.attrs)

    def _are_serial(self, name: str, numbers: np.ndarray) -> bool:
        """Those of 1927 to 2119, in a column that does not count something else."""
        is_free = self._options.infers and not self._options.time_units
        is_named = re.search(r"date|time|day", name.lower()) and not re.search(
            r"step|jd|jul|sec|\(s\)", name.lower()
        )
        return bool(is_free and is_named and np.nanmin(numbers) >= 10_000 and np.nanmax(numbers) <= 80_000)


def _joined(batch: pd.DataFrame, date: str, clock: str) -> np.ndarray:
    days, times = names_of(batch, date), names_of(batch, clock)
    days = np.array(
        [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day).removesuffix(" 00:00:00") for day in days], object
    )
    return np.where((days == "") | (times == ""), "", days + " " + times)


def _is_dated(batch: pd.DataFrame, column: str) -> bool:
    if batch[column].dtype.kind == "M":
        return True
    first = batch[[column]].dropna().head(3)
    if has_numbers(first, column) is False:
        with suppress(InputError):
            return not np.isnat(to_dates(first, column)).all()
        return bool(re.match(r"\d+[-/.]\d+[-/.]\d+", str(first.iloc[0, 0])))
    return False
