"""Dates in any CF calendar, held as float64 seconds since 1970 in that calendar."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import cftime
import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw

DAY = 86400.0
SECONDS = "seconds since 1970-01-01"
YEAR_DAYS = {
    "standard": 365.2425,
    "proleptic_gregorian": 365.2425,
    "julian": 365.25,
    "noleap": 365.0,
    "all_leap": 366.0,
    "360_day": 360.0,
}
GREGORIAN = ("standard", "proleptic_gregorian")

_SPELLINGS = {
    "standard": "standard|gregorian|gregorain|georgian|mixed|gregorianjulian|utc|tai",
    "proleptic_gregorian": "prole[pc]tic(gregorian)?|gregorianproleptic|iso8601",
    "julian": "julian",
    "noleap": "non?leap(years?)?|365(d|days?)?",
    "all_leap": "allleap|366(d|days?)?",
    "360_day": "360(d|days?)?|d360|uniform30day|thirtydaymonths",
}
_DATE = re.compile(
    r"(-?\d{1,6})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ]+(\d\d?)(?::(\d\d?)(?::(\d\d?)(?:\.0*)?)?)?Z?)?)?)?"
)


@dataclass(frozen=True)
class TimeAxis:
    """Seconds since 1970 in `calendar` or, when that is None, the file's own numbers."""

    values: np.ndarray
    calendar: str | None
    attrs: dict[str, Any] = field(default_factory=dict)

    def take(self, index: Any) -> "TimeAxis":
        return replace(self, values=self.values[index])

    def labels(self, *, exact: bool = False) -> list[str]:
        """Unless `exact`, steps that are days apart go without their clock time."""
        if self.calendar is None:
            return [f"{value:.12g}" for value in self.values]
        dates = to_dates(self.values, self.calendar)
        if np.all(self.values % DAY == 0) or (not exact and np.all(np.diff(self.values) >= DAY)):
            return [date.isoformat().partition("T")[0] for date in dates]
        timespec = "minutes" if np.all(self.values % 60 == 0) else "seconds"
        return [date.isoformat(" ", timespec) for date in dates]

    def stamps(self) -> list[str]:
        """Like `labels`, but each whatever the others are, so that it names its step for good."""
        if self.calendar is None:
            return self.labels()
        return [
            date.isoformat(" ").removesuffix(" 00:00:00") for date in to_dates(self.values, self.calendar)
        ]

    def span(self, text: str) -> tuple[float, float]:
        """The half-open interval that `text` names: all of 1990, all of 1990-12, or one axis value."""
        try:
            if self.calendar is None:
                slack = 1e-7 * abs(float(text))
                return float(text) - slack, np.nextafter(float(text) + slack, np.inf)
            return _date_span(text.strip(), self.calendar)
        except (ValueError, OverflowError):
            wanted = f"a date of the {self.calendar} calendar, such as 1990, 1990-12 or 1990-12-30"
            wanted = wanted if self.calendar else "a number, since the time axis has no dates"
            raise InputError(f"cannot read {text!r} as a time; give {wanted}") from None

    def encoded(self, dim: str) -> xr.Variable:
        """The CF coordinate, in the coarsest unit that keeps its values whole."""
        if self.calendar is None:
            return xr.Variable(dim, self.values, {"long_name": "time step", **self.attrs})
        year = max(1, to_dates(self.values[:1], self.calendar)[0].year)
        offsets = self.values - seconds_of(self.calendar, year)
        units = (("days", DAY), ("hours", 3600), ("minutes", 60), ("seconds", 1))
        unit, size = next((pair for pair in units if np.all(offsets % pair[1] == 0)), units[-1])
        attrs = {"standard_name": "time", "long_name": "time", "axis": "T", "calendar": self.calendar}
        if self.calendar in (*GREGORIAN, "julian"):
            attrs["units_metadata"] = "leap_seconds: none"
        return xr.Variable(dim, offsets / size, {**attrs, "units": f"{unit} since {year:04d}-01-01"})


def calendar_named(text: object) -> str:
    squeezed = re.sub(r"[^a-z0-9]|calendar", "", str(text).lower())
    for name, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, squeezed):
            return name
    raise InputError(f"unknown calendar {text!r}; pass {kw.calendar} with one of {', '.join(YEAR_DAYS)}")


def to_dates(seconds: np.ndarray, calendar: str) -> np.ndarray:
    return cftime.num2date(seconds, SECONDS, calendar)


def seconds_of(calendar: str, year: int, month: int = 1, day: int = 1, *clock: int) -> float:
    hour, minute, second = (*clock, 0, 0, 0)[:3]
    date = cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
    return (date - cftime.datetime(1970, 1, 1, calendar=calendar)).total_seconds()


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """When each month begins; months count from January of year 0."""
    distinct, inverse = np.unique(months.astype(np.int64), return_inverse=True)
    return np.array([seconds_of(calendar, m // 12, m % 12 + 1) for m in distinct.tolist()])[inverse]


def months_of(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """The month that holds each time, counted from January of year 0."""
    days, inverse = np.unique(seconds // DAY, return_inverse=True)
    return np.array([12 * date.year + date.month - 1 for date in to_dates(days * DAY, calendar)])[inverse]


def _date_span(text: str, calendar: str) -> tuple[float, float]:
    match = _DATE.fullmatch(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if not match:
        raise ValueError(text)
    parts = [int(part) for part in match.groups() if part is not None]
    if calendar == "360_day" and parts[2:] == [31]:
        parts[2] = 30  # "to the 31st" means the month's end
    start = seconds_of(calendar, *parts)
    if len(parts) > 2:
        return start, start + (DAY, 3600, 60, 1)[len(parts) - 3]
    following = 12 * parts[0] + (parts[1] if len(parts) == 2 else 12)
    return start, seconds_of(calendar, following // 12, following % 12 + 1)
