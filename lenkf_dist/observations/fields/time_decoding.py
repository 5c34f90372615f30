"""Time coordinates as files really write them."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import cftime
import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import squeezed, text
from lenkf_dist.observations.fields.calendars import (
    DAY,
    GREGORIAN,
    SECONDS,
    TimeAxis,
    calendar_named,
    month_starts,
    seconds_of,
)
from lenkf_dist.options import FieldOptions

YEAR = 365.2425 * DAY
MONTH = YEAR / 12
DECODED = "is in seconds"  # the attribute of times that were put together here
_UNITS = {
    "nanoseconds?|ns": 1e-9,
    "microseconds?|us": 1e-6,
    "milli(second|sec)s?|msecs?|ms": 1e-3,
    "seconds?|secs?|s": 1.0,
    "minutes?|mins?": 60.0,
    "hours?|hrs?|h": 3600.0,
    "days?|d": DAY,
    "pentads?": 5 * DAY,
    "weeks?|w": 7 * DAY,
    "(calendar)?months?|mons?|mo": MONTH,
    "(calendar|common|decimal|fractional)?(years?|yrs?)(a\\.?d\\.?|c\\.?e\\.?)?|y|a": YEAR,
}
RELATIVE = re.compile(r"(.*?)\s*(?:since|\s(?:after|from|ref)\s)\s*(.*)", re.IGNORECASE)
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(-?\d{1,4})(?:[-/. ]\s*(\d\d?)(?:[-/. ]\s*(\d\d?)"
    r"(?:[t_:\s]+(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt|ut)?\s*(?:([-+]|(?<=\s))(\d\d?):?(\d\d)?)?)?)?"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})")
_SPELT_OUT = re.compile(r"%y|yymm|yyddd|yyjjj", re.IGNORECASE)
_SILENT_UNITS = ("1", "-", "none", "unitless", "n/a", "unknown")
_ROUND_STEPS = (DAY, DAY / 2, DAY / 4, DAY / 8, 3600, 1800, 900, 600, 300, 60, 1)
_WAY_OUT = f"pass {kw.time_units}, such as 'days since 1990-01-01', or 'none' for plain steps"


def unit_seconds(unit: str) -> float | None:
    return next((size for pattern, size in _UNITS.items() if re.fullmatch(pattern, squeezed(unit))), None)


def decode_time(name: str, values: np.ndarray, attrs: Mapping[Any, Any], options: FieldOptions) -> TimeAxis:
    """Decode a 1-D array of times, none of them missing."""
    if values.size == 0:
        raise InputError(f"{name} holds no times; the file has no data")
    if DECODED in attrs:
        return TimeAxis(values.astype(float).round(3), attrs["calendar"])
    if values.dtype.kind == "m":
        return TimeAxis(values / np.timedelta64(1, "h"), None, {"units": "hours"})
    units = options.time_units or text(attrs, "units")
    stated = options.calendar or text(attrs, "calendar") or text(attrs, "calendar_type")
    is_numeric = values.dtype.kind in "fiu"
    if not options.time_units and options.infers:
        units = _told_units(units, attrs)
    if units.lower() == "none" or (stated.lower() == "none" and is_numeric):
        return TimeAxis((values if is_numeric else np.arange(values.size)).astype(float), None)
    calendar = calendar_named(stated) if stated else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cftime.CFWarning)  # about epochs before year 1
            if is_numeric:
                axis = _from_numbers(name, values, units, text(attrs, "time_origin"), calendar, options)
            else:
                axis = _from_dates(values, calendar, options.date_order)
    except (ValueError, OverflowError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {name} (units {units!r}) as dates: {error}; {_WAY_OUT}") from None
    if axis.calendar is None and options.time_units and not (options.time_from_name and unit_seconds(units)):
        raise InputError(f"{kw('time_units', units)} gives no dates for {name}; {_WAY_OUT}")
    if axis.calendar and np.abs(axis.values).max() > 2e5 * YEAR:
        raise InputError(f"{name} in {units!r} reaches beyond the year 200,000; {_WAY_OUT}")
    return axis


def check_time_units(options: FieldOptions) -> None:
    """Refuse units that give no dates, whatever the file holds."""
    if (units := options.time_units) and not unit_seconds(units) and not _SPELT_OUT.search(units):
        with suppress(InputError):
            decode_time("time", np.zeros(1), {"calendar": "360_day"}, options)
            return
        decode_time("time", np.zeros(1), {"calendar": "all_leap"}, options)


def check_time(name: str, written: str) -> None:
    """Refuse an option's value that could lie on no time axis."""
    for calendar in None, "360_day", "all_leap":
        with suppress(InputError):
            TimeAxis(np.zeros(1), calendar).span(written)
            return
    raise InputError(f"{kw(name, written)} is not a date, such as 1990, 1990-12 or 1990-12-30, nor a number")


def _told_units(units: str, attrs: Mapping[Any, Any]) -> str:
    """The units or, if they name no epoch, any that the variable's description gives."""
    if RELATIVE.fullmatch(units) or _SPELT_OUT.search(units):
        return units
    for about in (text(attrs, key) for key in ("long_name", "description", "comment", "format")):
        if told := re.search(r"(\w+) since \d{4}-\d\d?-\d\d?([ T][\d:]+)?", about):
            if unit_seconds(told[1]):
                return told[0]
        elif re.search(r"\b(unix|posix)\b", about, re.IGNORECASE):
            return f"{units if unit_seconds(units) else 'seconds'} since 1970-01-01"
    return "" if squeezed(units) in _SILENT_UNITS else units


def _from_dates(values: np.ndarray, calendar: str | None, order: str | None) -> TimeAxis:
    if isinstance(values[0], cftime.datetime):
        seconds = np.asarray(cftime.date2num(values, SECONDS), float)
        return TimeAxis(seconds.round(3), calendar_named(values[0].calendar))
    if isinstance(values[0], str):
        calendar = calendar or "standard"
        order = order or next(filter(None, map(_evident_order, values)), None)
        return TimeAxis(np.array([_instant(_stamp(value, order), calendar) for value in values]), calendar)
    seconds = (values.astype("M8[us]").astype(np.int64) / 1e6).round(3)
    is_modern = calendar in GREGORIAN and seconds.min() > seconds_of("standard", 1583)
    return TimeAxis(seconds, calendar if is_modern else "proleptic_gregorian")


def _from_numbers(
    name: str, values: np.ndarray, units: str, origin: str, calendar: str | None, options: FieldOptions
) -> TimeAxis:
    if relative := RELATIVE.fullmatch(units):
        if (unit := unit_seconds(relative[1])) is None:
            raise ValueError(f"{relative[1]!r} is not a unit of time")
        if re.search(r"\d", relative[2]):
            return _since(values, unit, _stamp(relative[2], options.date_order), calendar)
        return TimeAxis(values.astype(float), None, {"units": relative[1]})  # "days since start"
    unit, dated = unit_seconds(units), calendar or "standard"
    is_year = unit == YEAR or (not units and ("year" in name.lower() or np.any(values % 1)))
    if is_year and values.min() >= (1500 if not units else 500) and values.max() <= 2500:
        return TimeAxis(_from_years(values.astype(float), _rounding(values), dated), dated)
    if unit and origin:
        return _since(values, unit, _stamp(origin, options.date_order), calendar)
    is_spelt_out = bool(_SPELT_OUT.search(units))
    # Counts of seconds can be as large as dates, but no count of days or hours is.
    says_nothing = not units or (
        options.infers and (unit is None or unit >= (DAY if values.max() < 1e7 else 3600))
    )
    if is_spelt_out or says_nothing:
        try:
            return TimeAxis(_from_digits(values, units * is_spelt_out, dated), dated)
        except ValueError:
            if is_spelt_out:
                raise
    plain = (
        np.array([float(str(value)) for value in values]) if values.dtype == "f4" else values.astype(float)
    )
    return TimeAxis(plain, None, {"units": units} if units else {})


def _since(
    values: np.ndarray, unit: float, epoch: tuple[int, int, int, float], calendar: str | None
) -> TimeAxis:
    year, month, day, clock = epoch
    counts, error = values.astype(float), _rounding(values)
    if np.abs(counts).max() * unit > 3e5 * YEAR:
        raise ValueError("they reach beyond the year 200,000")
    if calendar is None and year in (0, 1) and counts.max() * unit < 2 * YEAR:
        calendar = "noleap"  # a climatology, whose year is no year in particular
    calendar = calendar or "standard"
    if calendar == "standard" and (year == 0 or year + counts.min() * unit / YEAR < 1):
        calendar = "proleptic_gregorian"  # the mixed calendar has no year 0
    if unit == YEAR and (month, day, clock) == (1, 1, 0):
        return TimeAxis(_from_years(year + counts, error, calendar), calendar)
    if unit >= MONTH:
        months = counts * round(unit / MONTH)
        halves = np.round(2 * months) / 2
        is_monthly = np.abs(months - halves).max() < 0.01 and np.unique(halves).size == np.unique(months).size
        months = (halves if is_monthly else months) + 12 * year + month - 1
        return TimeAxis(from_months(months, calendar, (day - 1) * DAY + clock).round(), calendar)
    seconds = _instant(epoch, calendar) + counts * unit
    return TimeAxis(_mended(seconds, error * unit, values.dtype.itemsize < 8), calendar)


def from_months(months: np.ndarray, calendar: str, lag: float = 0.0) -> np.ndarray:
    whole = np.floor(months)
    start = month_starts(whole, calendar)
    length = month_starts(whole + 1, calendar) - start
    return start + (months - whole) * length + np.minimum(lag, length - DAY + lag % DAY)


def _from_years(years: np.ndarray, error: float, calendar: str) -> np.ndarray:
    """Twelfths of a year are calendar months; any other fraction is a share of that year's days."""
    halves, distinct = 24 * years, np.unique(years)
    if np.abs(halves - halves.round()).max() < 0.13 and np.all(np.diff(distinct) > 1 / 15):
        return from_months(halves.round() / 2, calendar)
    whole = np.floor(years)
    start = month_starts(12 * whole, calendar)
    seconds = start + (years - whole) * (month_starts(12 * whole + 12, calendar) - start)
    return next((rounded for _, rounded in _roundings(seconds, error * 366 * DAY)), seconds.round(3))


def _from_digits(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Dates written as the numbers 199001, 1990031, 19900131.5 or 1990013118."""
    digits = [str(int(value)) for value in values]
    form = re.sub(r"%[mdhs]", "xx", units.lower().replace("%y", "yyyy").replace("%j", "ddd"))
    form = next((word for word in form.split()[::-1] if "yy" in word), "").partition(".%")[0]
    width = len(re.sub(r"[^ymdhsjx]", "", form)) or len(digits[0])
    if not units and not all(len(word) == width >= 6 and "1700" < word[:4] < "2300" for word in digits):
        raise ValueError("not dates")
    if width == 4:
        return _from_years(values.astype(float), 0.0, calendar)
    padded = [word.zfill(width) for word in digits]
    if width == 7:
        years, days = np.divmod(values.astype(float), 1000)
        if days.min() < 1 or days.max() >= 367:
            raise ValueError("they are no days of a year")
        return (month_starts(12 * years, calendar) + (days - 1) * DAY).round()
    parts = [[int(word[:4]), *(int(word[i : i + 2]) for i in range(4, width, 2))] for word in padded]
    seconds = np.array([seconds_of(calendar, *part) for part in parts])
    return (seconds + values % 1 * {6: MONTH, 8: DAY}.get(width, 0)).round()


def _rounding(values: np.ndarray) -> float:
    """How far storage, as float32 or with few decimals, may have moved a value."""
    if values.dtype.kind != "f":
        return 0.0
    is_single = values.dtype.itemsize < 8 or (np.any(values % 1) and np.all(values == values.astype("f4")))
    error = 0.6 * float(np.spacing(np.abs(values).max().astype("f4" if is_single else "f8")))
    decimals = next((n for n in range(9) if np.all(values.astype(float).round(n) == values)), 0)
    return max(error, 0.6 * 10.0**-decimals) if decimals >= 3 else error


def _roundings(seconds: np.ndarray, error: float) -> Iterator[tuple[float, np.ndarray]]:
    """Each round step, longest first, that is within `error` of all the times and keeps them apart."""
    for step in _ROUND_STEPS:
        rounded = np.round(seconds / step) * step
        if np.abs(rounded - seconds).max() <= error and np.unique(rounded).size == np.unique(seconds).size:
            yield step, rounded


def _mended(seconds: np.ndarray, error: float, is_single: bool) -> np.ndarray:
    """Undo the rounding of stamps that show signs of it, and leave exact ones where they are."""
    exact = seconds.round(3)
    # Stamps that are round already may move only to become more evenly spaced.
    needed = _evenness(exact) + bool(np.all(exact % (60 if is_single else 1) == 0))
    for step, rounded in _roundings(seconds, error):
        # Any time is near a fine step, so a float64 needs a better sign that it was rounded.
        evens_many = exact.size >= 8 and _evenness(exact) < _evenness(rounded) == 2
        if (is_single or step > 4 * error or evens_many) and _evenness(rounded) >= needed:
            return rounded
    return exact


def _evenness(seconds: np.ndarray) -> int:
    """2 for equal steps, 1 for equal steps of which some are skipped, and otherwise 0."""
    gaps = np.diff(np.unique(np.round(seconds * 1000)))
    return 2 if np.unique(gaps).size <= 1 else int(np.all(gaps % gaps.min() == 0))


def _evident_order(written: str) -> str | None:
    """Of a date such as 25/12/1990, if only one order fits."""
    if not (match := _YEAR_LAST.match(written.strip())):
        return None
    return "dmy" if int(match[1]) > 12 or match[2] == "." else "mdy" if int(match[3]) > 12 else None


def _stamp(written: str, order: str | None = None) -> tuple[int, int, int, float]:
    """Year, month, day and seconds of the day in UTC. A month or day of 0 is taken as 1."""
    words = written.strip(" \0\"'").lower()
    words = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=\D|$|(\d\d){1,3}(\D|$))_?", r"\1-\2-\3 ", words)
    words = re.sub(r"^([a-z]{3})[a-z]*\.?[- ](\d\d?)(?:st|nd|rd|th)?,?[- ]", r"\2 \1 ", words).strip()
    named = re.match(r"(\d\d?)[- ]?([a-z]{3})[a-z]*[- ]?(\d{4})(.*)", words)
    if named and named[2] in _MONTH_NAMES:
        words = f"{named[3]}-{_MONTH_NAMES.index(named[2]) + 1}-{named[1]}{named[4]}"
    elif last := _YEAR_LAST.match(words):
        order = order if order in ("dmy", "mdy") else _evident_order(words)
        if order is None and int(last[1]) != int(last[3]):
            raise ValueError(
                f"{written!r} may have the day or the month first; pass {kw('date_order', 'dmy')} or mdy"
            )
        day_first = order == "dmy"
        words = f"{last[4]}-{last[3 if day_first else 1]}-{last[1 if day_first else 3]}{words[last.end() :]}"
    match = _STAMP.fullmatch(words)
    if not match:
        raise ValueError(f"{written!r} is not a year-month-day date")
    year, month, day, hour, minute, second = (float(part or 0) for part in match.groups()[:6])
    zone = (3600 * int(match[8] or 0) + 60 * int(match[9] or 0)) * (-1 if match[7] == "-" else 1)
    return int(year), int(month) or 1, int(day) or 1, 3600 * hour + 60 * minute + second - zone


def _instant(stamp: tuple[int, int, int, float], calendar: str) -> float:
    year, month, day, clock = stamp
    return seconds_of(calendar, -1 if (year, calendar) == (0, "julian") else year, month, day) + clock
