"""Dates that come in parts: a year and a month, a day and a clock time, or the digits of a file's name."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.calendars import DAY, TimeAxis, calendar_named, month_starts
from lenkf_dist.observations.fields.time_decoding import unit_seconds
from lenkf_dist.options import FieldOptions

PARTS = {
    part: re.compile(names)
    for part, names in {
        "year": "years?|yr|yyyy",
        "month": "months?|mon?|mm",
        "day": "days?|dd|dy|dayofmonth",
        "hour": "hours?|hr|hh",
        "minute": "minutes?",
        "second": "seconds?",
        "day of year": "doy|dayofyear|yday|jday|julianday",
    }.items()
}
_CODES = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[a-z]{3}", "B": "[a-z]{3,9}", "f": r"\d{1,6}", "%": "%"}
_CODES |= dict.fromkeys("ymdHMS", r"\d\d")
_USUAL_FORMATS = (
    "%Y%m%d%H%M%S %Y%m%dT%H%M%S %Y%m%d%H%M %Y%m%d_%H%M %Y%m%dT%H%M %Y%m%d%H %Y%m%d %Y-%m-%d %Y_%m_%d "
    "%Y.%m.%d %Y%m%d_%H %Y-%m-%d_%H %Y-%m-%dT%H %Y%j %Y%m %Y-%m %Y_%m %Y.%m %Y"
)


def from_parts(parts: Mapping[str, np.ndarray], options: FieldOptions) -> TimeAxis:
    """The times that these `PARTS` make, NaN where one is missing."""
    calendar = calendar_named(options.calendar or "proleptic_gregorian")
    known = np.isfinite(sum(parts.values(), np.zeros(1)))
    got = {part: values[known].astype(float) for part, values in parts.items()}
    months = 12 * got["year"] + got.get("month", 1) - 1
    days = got.get("day" if "month" in got else "day of year", np.ones(1)) - 1
    start, times = month_starts(months, calendar), np.full(known.shape, np.nan)
    end = month_starts(months + (1 if "month" in got else 12), calendar)
    is_right = (months // 12 == got["year"]) & (got["year"] >= 100) & (days >= 0) & (start + days * DAY < end)
    if not is_right.all():
        wrong = ", ".join(f"{part} {values[np.argmin(is_right)]:g}" for part, values in got.items())
        raise InputError(f"{wrong} is no date; correct it, or name the times with {kw.time_var}")
    clock = sum(got.get(part, 0) * size for part, size in (("hour", 3600), ("minute", 60), ("second", 1)))
    times[known] = start + days * DAY + clock
    return TimeAxis(times, calendar)


def clock_seconds(values: np.ndarray, form: str) -> np.ndarray:
    """Times of day as seconds. `form` is their unit, or may hold HHMM or HHMMSS; else their size tells."""
    if values.dtype.kind not in "fiu":
        words = [
            re.fullmatch(r"(\d\d?):?(\d\d):?(\d\d)?(\.\d*)? ?(Z|UTC)?", str(word).strip())
            for word in values.flat
        ]
        if not all(words):
            raise ValueError("they are no times of day")
        digits = [int(f"{word[1]}{word[2]}{word[3] or '00'}") for word in words if word]
        return clock_seconds(np.reshape(digits, values.shape), "hhmmss")
    most, form = np.nanmax(values, initial=0), form.lower().replace(":", "")
    if unit := unit_seconds(form) or (3600 if most <= 24 and "hhmm" not in form else None):
        if most * unit > DAY:
            raise ValueError("they are longer than a day")
        return values * float(unit)
    has_seconds = "hhmmss" in form or most > 2400
    hours, minutes = np.divmod(values // 100 if has_seconds else values, 100)
    if np.any(hours > 24) or np.any(minutes > 59):
        raise ValueError("they are no times of day")
    return 3600.0 * hours + 60.0 * minutes + has_seconds * (values % 100)


def name_pattern(form: str) -> re.Pattern[str]:
    """What finds a date of this strftime `form` at every place in a name."""
    pieces = re.split(r"%(.?)", str(form))
    codes = pieces[1::2]
    if not codes or not {*codes} <= {*_CODES} or len({*codes}) < len(codes):
        known = " ".join(f"%{code}" for code in _CODES if code != "%")
        raise InputError(
            f"{kw.time_from_name} takes a format such as %Y%m%d, with each of {known} at most once"
        )
    # A number that stands between marks may lack its zeros.
    loose = [
        i
        for i in range(1, len(pieces), 2)
        if pieces[i] in "mdHMSj" and pieces[i - 1] and (pieces[i + 1] or i + 2 == len(pieces))
    ]
    parts = [_CODES[piece] if i % 2 else re.escape(piece) for i, piece in enumerate(pieces)]
    for i in loose:
        parts[i] = r"\d{1,3}" if pieces[i] == "j" else r"\d\d?"
    return re.compile(f"(?=({''.join(parts)}))", re.IGNORECASE)


def time_in_name(name: str | None, form: str) -> datetime:
    """The first date in the name, with preference to one that is a whole run of digits, or begins one."""
    if name is None:
        raise InputError(
            f"{kw.time_from_name} needs files, and an object in memory has no name; leave it out"
        )
    found = []
    for match in name_pattern(form).finditer(name):
        with suppress(ValueError):
            moment, (start, end) = datetime.strptime(match[1], form), match.span(1)
            cuts = [name[max(at - 1, 0) : at + 1].isdigit() and 0 < at < len(name) for at in (start, end)]
            if 1600 < moment.year < 2400:
                found.append((cuts, start, moment))
    if not found:
        usual = suggest_format([name])
        raise InputError(
            f"its name has no date like {form}; "
            + (f"try {kw('time_from_name', usual)}" if usual else f"correct {kw.time_from_name}")
        )
    return min(found)[-1]


def suggest_format(names: list[str]) -> str | None:
    """A usual format that gives each of these names a time of its own."""
    for form in _USUAL_FORMATS.split():
        pattern = re.compile(r"(?<!\d)" + name_pattern(form).pattern)
        with suppress(ValueError, TypeError):
            times = {datetime.strptime(pattern.search(name)[1], form) for name in names}  # type: ignore[index]
            if len(times) == len(names) and all(1800 < time.year < 2200 for time in times):
                return form
    return None
