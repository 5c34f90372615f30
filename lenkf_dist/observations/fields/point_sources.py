"""Point observations, from tables or from NetCDF, as batches of one form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import squeezed
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.coordinates import LATITUDE, LONGITUDE, degrees
from lenkf_dist.observations.fields.roles import TIME_NAME, checked, listing, place_named
from lenkf_dist.observations.fields.samples import Samples
from lenkf_dist.observations.fields.selection import in_period, matching, parse_assignments, pop_period
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.fields.time_decoding import decode_time
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.observations.tables.cells import find_column, to_labels, to_numbers
from lenkf_dist.observations.tables.dates import to_dates
from lenkf_dist.observations.tables.reader import read_batches
from lenkf_dist.options import FieldOptions

_ERROR_NAMES = {"error", "err", "errorsd", "obserror", "obserrorsd", "sd", "std", "sigma", "uncertainty"}
_NOT_VALUES = {"id", "station", "stationid", "name", "platform", "index", "unnamed:0", ""}


@dataclass(frozen=True)
class Points:
    """One batch. Any field of a point may be NaN."""

    name: str
    attrs: dict[str, Any]
    time: TimeAxis
    lat: np.ndarray
    lon: np.ndarray
    value: np.ndarray
    error: np.ndarray | None


def sample_points(samples: Samples, options: FieldOptions) -> Iterator[Points]:
    if not samples.lat or not samples.lon:
        raise InputError(
            f"{kw.grid} needs latitudes and longitudes; name them with {kw.lat_var} and {kw.lon_var}"
        )
    catalogue = samples.catalogue
    error = options.error_var and checked(options.error_var, samples.variables, kw.error_var)
    for batch in samples.batches():
        lat, lon = (
            _degrees(
                name, samples.column(name, batch.index), about, samples.variables[name].attrs.get("units")
            )
            for name, about in ((samples.lat, LATITUDE), (samples.lon, LONGITUDE))
        )
        errors = samples.column(error, batch.index) if error else None
        yield Points(catalogue.name, samples.attrs, batch.time, lat, lon, batch.values, errors)


def table_points(source: Any, options: FieldOptions) -> Iterator[Points]:
    columns = None
    for batch in read_batches(source, options=options):
        columns = columns or _Columns(batch, options)
        yield columns.read(batch)


class _Columns:
    """The roles of a table's columns, from the options or else from their names."""

    def __init__(self, batch: pd.DataFrame, options: FieldOptions) -> None:
        self._options, self._free = options, list(batch.columns)
        self._lat = self._claim(batch, options.lat_var, kw.lat_var, lambda n: place_named(n) == "latitude")
        self._lon = self._claim(batch, options.lon_var, kw.lon_var, lambda n: place_named(n) == "longitude")
        self._time = self._time_columns(batch)
        self._value = self._claim(batch, options.var, kw.var, bool) if options.var else None
        has_error = options.error_var or any(_stem(name) in _ERROR_NAMES for name in self._free)
        self._error = None
        if has_error and options.error_var != "none":
            self._error = self._claim(batch, options.error_var, kw.error_var, _ERROR_NAMES.__contains__)
        self._wanted = parse_assignments(options.sel)
        self._period = pop_period(self._wanted, *self._time)
        ignored = _NOT_VALUES | _ERROR_NAMES | {*map(squeezed, self._wanted)}
        self._name = self._value or self._claim(batch, None, kw.var, lambda name: name not in ignored)
        self._unpacker = Unpacker(xr.Variable((), 0.0), named_missing(options)[0])
        self._has_dates: bool | None = None

    def read(self, batch: pd.DataFrame) -> Points:
        time = self._times(batch)
        lat = _degrees(self._lat, to_numbers(batch, self._lat), LATITUDE)
        lon = _degrees(self._lon, to_numbers(batch, self._lon), LONGITUDE)
        kept = in_period(time, self._period) | np.isnan(time.values)
        for key, choice in self._wanted.items():
            place = {"latitude": lat, "longitude": lon}.get(place_named(key) or "")
            values = _cells(batch, find_column(batch, key, kw.sel)) if place is None else place
            kept &= matching(key, values, choice, wraps=place is lon)
        value = self._unpacker(to_numbers(batch, self._name))[kept]
        error = self._unpacker(to_numbers(batch, self._error))[kept] if self._error else None
        return Points(
            self._name, {"long_name": self._name}, time.take(kept), lat[kept], lon[kept], value, error
        )

    def _claim(self, batch: pd.DataFrame, given: str | None, option: str, fits: Callable[[str], Any]) -> str:
        found = [find_column(batch, given, option)] if given else [n for n in self._free if fits(_stem(n))]
        if len(found) != 1:
            raise InputError(
                f"cannot tell which column is meant by {option}; "
                f"pass it one of {listing(found or self._free)}"
            )
        self._free = [name for name in self._free if name != found[0]]
        return found[0]

    def _time_columns(self, batch: pd.DataFrame) -> list[str]:
        """One column, or a date and a clock time, or a year, a month and so on."""
        by_stem = {_stem(name): name for name in self._free}
        parts = ("year", "month", "day", "hour", "minute")
        splits = [("date", "time"), *(parts[:count] for count in (5, 4, 3, 2))]
        split = next((names for names in splits if {*names} <= {*by_stem}), None)
        if self._options.time_var or not split or (split[0] == "year" and {"date", "time"} & {*by_stem}):
            plain = next((by_stem[stem] for stem in ("time", "date") if stem in by_stem), None)
            return [self._claim(batch, self._options.time_var or plain, kw.time_var, TIME_NAME.fullmatch)]
        return [self._claim(batch, by_stem[stem], kw.time_var, bool) for stem in split]

    def _times(self, batch: pd.DataFrame) -> TimeAxis:
        name = self._time[0]
        if len(self._time) > 1:
            batch = batch.assign(**{name: _joined(batch, self._time)})
        if self._has_dates is None and batch[name].notna().any():
            self._has_dates = _cells(batch, name).dtype.kind != "f" or len(self._time) > 1
        stamps = to_numbers(batch, name) if self._has_dates is False else to_dates(batch, name)
        times, present = np.full(len(batch), np.nan), ~np.isnan(stamps)
        if not present.any():
            return TimeAxis(times, None)
        distinct, inverse = np.unique(stamps[present], return_inverse=True)
        axis = decode_time(name, distinct, {}, self._options)
        times[present] = axis.values[inverse]
        return TimeAxis(times, axis.calendar, axis.attrs)


def _joined(batch: pd.DataFrame, names: list[str]) -> pd.Series:
    if _stem(names[0]) == "date":
        return batch[names[0]].astype("string") + " " + batch[names[1]].astype("string")
    parts = {"day": 1, **{_stem(name): to_numbers(batch, name) for name in names}}
    try:
        return pd.to_datetime(pd.DataFrame(parts, index=batch.index).dropna())
    except ValueError as error:
        raise InputError(f"{listing(names)} do not make dates ({error}); correct them") from None


def _cells(batch: pd.DataFrame, column: str) -> np.ndarray:
    """Numbers if the column holds nothing else, and text otherwise."""
    try:
        return to_numbers(batch, column)
    except InputError:
        codes, labels = to_labels(batch, column)
        return np.array([*labels, ""], object)[codes]


def _degrees(name: str, values: np.ndarray, about: dict[str, str], units: str | None = None) -> np.ndarray:
    return degrees(name, xr.Variable("point", values, {"units": units}), about).astype(float)


def _stem(column: str) -> str:
    """The name without case, spaces or a unit in brackets."""
    return squeezed(column.partition("(")[0].partition("[")[0])
