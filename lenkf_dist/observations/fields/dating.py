"""Dates that are not a CF axis: in a name or an attribute, over start and lead, or spread over variables."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import squeezed, text
from lenkf_dist.observations.fields.calendars import DAY, TimeAxis, month_starts, months_of
from lenkf_dist.observations.fields.coordinates import is_present, plain_values, time_attributes
from lenkf_dist.observations.fields.date_parts import PARTS, clock_seconds, from_parts, time_in_name
from lenkf_dist.observations.fields.roles import Catalogue, dims_of, is_duration, time_score
from lenkf_dist.observations.fields.time_decoding import DECODED, MONTH, decode_time, unit_seconds
from lenkf_dist.options import FieldOptions

DATES = "the dates"  # no file's variable is called so
_LEAD = re.compile(
    r"step|lead(time)?|(forecast|fcst|prediction)(period|hour|time|timedelta|step)s?|f(hr|hour)|tau"
)
_START = re.compile(r"(init(ial)?|ref(erence)?|base|run|analysis|issue)(time|date)\d*")
_DATE = re.compile(r"(.*date|yyyymmdd.*|ymd|day|time)s?")
_CLOCK = re.compile(r"time(ofday)?|hhmm(ss)?|hms|hours?|datesec|sec(onds?)?ofday|tod")
_SINCE_MIDNIGHT = re.compile(
    r"(\w+) since (00:00(:00)?|midnight|(the )?start of (the )?day).*", re.IGNORECASE
)
# Names of attributes, the most telling first: those that date the data, and those that date a model's start.
_BEGINS = (
    r"timecoveragestart",
    r"(valid(ity)?|nominalproduct|product|obs(ervation)?|acquisition|acq|data)?(date|time|datetime)",
    r"(range|data|granule|sensing|coverage|observation)?(start|begin|beginning)(date|time|datetime)|sdate",
    r"(date|time)(start|begin)|startgranuledatetime",
)
_EPOCHS = (r"(simulationstart|model(start|init))(date|time)|" + _START.pattern,)


def find_dates(catalogue: Catalogue, options: FieldOptions, file_name: str | None) -> None:
    """Set `catalogue.dated`, unless the times are a CF axis or there are no dates."""
    if options.time_from_name:
        start = time_in_name(file_name, options.time_from_name)
        stamps = _from_start(catalogue, options, start, is_first=None)
        if stamps is None:
            raise InputError(
                "its name dates one time, but its steps have no length; "
                f"give their unit, as in {kw('time_units', 'hours')}"
            )
        _adopt(catalogue, stamps, "the files' names")
    elif options.infers and (options.time_units or "").lower() != "none":
        named = catalogue.along(catalogue.dims).get(options.time_var or "")
        if named is not None and len(dims_of(named)) > 1 and not options.grid:
            _from_forecast(catalogue, options)
        elif not options.time_var:
            rules = _from_forecast, _from_columns, _from_variables, _from_attributes
            any(rule(catalogue, options) for rule in rules)


def read_dates(catalogue: Catalogue, name: str, options: FieldOptions) -> tuple[xr.Variable, str] | None:
    """A variable as seconds, NaN where missing, and their calendar. None if it holds no dates."""
    values = plain_values(catalogue.variables[name])
    present, seconds = is_present(values.ravel()).reshape(values.shape), np.full(values.shape, np.nan)
    distinct, inverse = np.unique(values[present], return_inverse=True)
    try:
        axis = decode_time(name, distinct, time_attributes(catalogue, name), options)
    except InputError:
        return None
    seconds[present] = axis.values[inverse]
    return (
        (xr.Variable(dims_of(catalogue.variables[name]), seconds), axis.calendar) if axis.calendar else None
    )


def _adopt(catalogue: Catalogue, stamps: tuple[xr.Variable, str], source: str) -> bool:
    seconds, calendar = stamps
    seconds = seconds.transpose(*(dim for dim in catalogue.dims if dim in seconds.dims))
    catalogue.dated, catalogue.date_source = DATES, source
    catalogue.variables[DATES] = xr.Variable(
        seconds.dims, seconds.values, {"calendar": calendar, DECODED: True}
    )
    return True


def _from_forecast(catalogue: Catalogue, options: FieldOptions) -> bool:
    """The valid time, where the file has starts and leads."""
    along = catalogue.along(catalogue.dims)
    dated = [name for name, variable in along.items() if time_score(name, variable) > 3]
    for lead, leads in ((name, v) for name, v in along.items() if is_duration(v) and name not in dated):
        is_lead = text(leads.attrs, "standard_name") == "forecast_period" or _LEAD.fullmatch(squeezed(lead))
        if not is_lead and not (lead in catalogue.dims and time_score(lead, leads)):
            continue
        # A scalar called step may be only the steps' length.
        is_apart = lead in catalogue.dims or (not leads.ndim and lead in catalogue.listed)
        is_apart &= bool(
            leads.ndim or lead != "step" or leads.dtype.kind == "m" or "standard_name" in leads.attrs
        )
        starts = [name for name in dated if _is_start(name, along[name])] or [
            name
            for name in dated
            if is_apart
            and text(along[name].attrs, "standard_name") != "time"
            and lead not in along[name].dims
        ]
        for start in starts:
            dims = {*along[start].dims, *leads.dims}
            for valid in (name for name in dated if time_score(name, along[name]) > 4 and name != start):
                if {*along[valid].dims} == dims and valid == catalogue.time(options)[1]:
                    return True
                if {*along[valid].dims} == dims and (stamps := read_dates(catalogue, valid, options)):
                    return _adopt(catalogue, stamps, valid)
            if stamps := read_dates(catalogue, start, options):
                return _adopt(catalogue, _later(*stamps, leads), f"{start} plus {lead}")
    return False


def _is_start(name: str, variable: xr.Variable) -> bool:
    return "reference" in text(variable.attrs, "standard_name") or bool(_START.fullmatch(squeezed(name)))


def _later(seconds: xr.Variable, calendar: str, offsets: xr.Variable) -> tuple[xr.Variable, str]:
    values, unit = plain_values(offsets), unit_seconds(text(offsets.attrs, "units")) or 1.0
    if values.dtype.kind == "m":
        values, unit = values / np.timedelta64(1, "s"), 1.0
    counts = xr.Variable(offsets.dims, values.astype(float))
    if unit < MONTH:
        return seconds + counts * unit, calendar
    first = months_of(seconds.values.ravel(), calendar)
    months = seconds.copy(data=first.reshape(seconds.shape)) + counts * round(unit / MONTH)
    lag = seconds - month_starts(first, calendar).reshape(seconds.shape)
    return months.copy(
        data=month_starts(months.values.ravel(), calendar).reshape(months.shape)
    ) + lag, calendar


def _has_cf_dates(catalogue: Catalogue, options: FieldOptions) -> bool:
    name = catalogue.time(options)[1]
    return name is not None and time_score(name, catalogue.variables[name]) > 3


def _from_columns(catalogue: Catalogue, options: FieldOptions) -> bool:
    """A variable whose last dimension holds a date and a clock time, or a year, a month and so on."""
    for name, variable in catalogue.variables.items():
        is_named = (
            re.search(r"tflag|date|time", name.lower()) or "yyyy" in text(variable.attrs, "units").lower()
        )
        if not is_named or variable.dtype.kind not in "fiu" or variable.ndim < 2 or "bounds" in name.lower():
            continue
        dim, *inner = variable.dims
        if dim not in catalogue.dims or {*inner} & {*catalogue.dims} or not 2 <= variable.shape[-1] <= 6:
            continue
        if _has_cf_dates(catalogue, options) or variable.size == 0:
            return False
        columns = plain_values(variable.isel(dict.fromkeys(inner[:-1], 0))).T
        with suppress(InputError, ValueError):
            if (
                1000 < columns[0].min() <= columns[0].max() < 3000
                and 1 <= columns[1].min() <= columns[1].max() <= 12
            ):
                axis = from_parts(dict(zip(PARTS, columns, strict=False)), options)
            else:
                axis = decode_time(name, columns[0], {}, options)
                axis = TimeAxis(axis.values + clock_seconds(columns[1], "hhmmss"), axis.calendar)
            if axis.calendar and not np.any(columns[1] > 240000):
                return _adopt(catalogue, (xr.Variable(dim, axis.values), axis.calendar), name)
    return False


def _from_variables(catalogue: Catalogue, options: FieldOptions) -> bool:
    """A date beside a mere counter or beside a clock time, or a year beside a month and so on."""
    along = {name: v for name, v in catalogue.along(catalogue.dims).items() if len(dims_of(v)) <= 1}
    axis, is_cf = catalogue.time(options)[1], _has_cf_dates(catalogue, options)
    if is_cf:
        along = {name: v for name, v in along.items() if dims_of(v) == dims_of(along[str(axis)])}
    parts = {part: name for name in along for part, names in PARTS.items() if names.fullmatch(squeezed(name))}
    if not is_cf and "year" in parts and {"month", "day of year"} & {*parts}:
        columns = [xr.Variable(dims_of(along[name]), plain_values(along[name])) for name in parts.values()]
        blank = sum(0.0 * column for column in columns if column.dtype.kind in "fiu")
        with suppress(InputError, ValueError, TypeError):
            assert isinstance(blank, xr.Variable)
            flat = {
                part: (blank + column).values.ravel() for part, column in zip(parts, columns, strict=True)
            }
            if (found := from_parts(flat, options)).calendar:
                seconds = blank.copy(data=found.values.reshape(blank.shape))
                return _adopt(catalogue, (seconds, found.calendar), ", ".join(parts.values()))
    clocks = [name for name, variable in along.items() if _is_clock(name, variable, beside_cf=is_cf)]
    if is_cf and not clocks:
        return False
    names = [
        axis,
        *(name for name in along if _DATE.fullmatch(squeezed(name)) or (is_cf and name not in clocks)),
    ]
    for name in (name for name in names if name and (not is_cf or time_score(name, along[name]) > 3)):
        if not (stamps := read_dates(catalogue, name, options)):
            continue
        seconds, calendar = stamps
        clock = next((one for one in clocks if one != name and along[one].dims == seconds.dims), None)
        if clock and not np.any(seconds.values % DAY > 0):
            units = text(along[clock].attrs, "units")
            units = since[1] if (since := _SINCE_MIDNIGHT.fullmatch(units)) else units
            is_seconds = "sec" in clock.lower() or clock.lower() == "tod"
            form = units if unit_seconds(units) else "seconds" if is_seconds else f"{clock} {units}"
            with suppress(ValueError):
                # A plain counter of the steps is no clock.
                if (
                    clock not in catalogue.dims
                    or unit_seconds(form)
                    or "hhmm" in form.lower()
                    or _repeats(seconds)
                ):
                    seconds = seconds + clock_seconds(plain_values(along[clock]), form)
                    return _adopt(catalogue, (seconds, calendar), f"{name} and {clock}")
        if not is_cf:
            return name == axis or _adopt(catalogue, stamps, name)
    return False


def _repeats(seconds: xr.Variable) -> bool:
    return np.unique(seconds.values).size < seconds.size


def _is_clock(name: str, variable: xr.Variable, *, beside_cf: bool) -> bool:
    if _SINCE_MIDNIGHT.fullmatch(text(variable.attrs, "units")):
        return True
    return not beside_cf and bool(_CLOCK.fullmatch(squeezed(name)))


def _from_attributes(catalogue: Catalogue, options: FieldOptions) -> bool:
    lat, lon = catalogue.places(options, catalogue.dims)
    is_map = len({dim for name in (lat, lon) if name for dim in catalogue.variables[name].dims}) > 1
    has_own = any(time_score(name, v) > 4 and v.ndim for name, v in catalogue.variables.items())
    # Records have times of their own, but a map is one step even if each of its pixels has one.
    if _has_cf_dates(catalogue, options) or (has_own and (options.grid is not None or not is_map)):
        return False
    pool = dict(_attributes(catalogue))
    for pattern in (*_BEGINS, *_EPOCHS):
        for key in (key for key in pool if re.fullmatch(pattern, key)):
            if (start := _moment(pool, key, options)) is None:
                continue
            end_key = re.sub(
                r"start|beginning|begin", lambda m: "ending" if m[0] == "beginning" else "end", key
            )
            end = _moment(pool, end_key, options) or _moment(pool, key.replace("start", "stop"), options)
            stamps = _from_start(catalogue, options, start, is_first=pattern in _BEGINS, end=end, pool=pool)
            return stamps is not None and _adopt(catalogue, stamps, f"the attribute {pool[key][0]}")
    return False


def _attributes(catalogue: Catalogue) -> Iterator[tuple[str, tuple[str, Any]]]:
    """Each attribute and text scalar under its name without case or marks, as (name, value)."""
    scalars = {n: v for n, v in catalogue.along(()).items() if v.dtype.kind in "SOUT" and n != DATES}
    texts = {name: plain_values(variable).item() for name, variable in scalars.items()}
    for name, value in {**texts, **catalogue.dataset.attrs, **catalogue.data.attrs}.items():
        # Some products list theirs inside one attribute.
        inner = re.findall(r"(\w+)=([^;\n]+);", value) if isinstance(value, str) else []
        for key, one in [(str(name).rpartition(".")[2].rpartition("#")[2], value), *inner]:
            yield re.sub(r"[^a-z0-9]", "", key.lower()), (key, one)


def _moment(pool: Mapping[str, tuple[str, Any]], key: str, options: FieldOptions) -> datetime | None:
    """The attribute as a date, with the clock time of its partner if it has none."""
    if key not in pool or np.size(value := pool[key][1]) != 1:
        return None
    word = str(np.ravel(value)[0]).strip()
    stamp = np.array([int(word)]) if re.fullmatch(r"[0-9]{1,14}", word) else np.array([word], object)
    try:
        axis = decode_time(key, stamp, {}, options.replace(time_units=None, calendar="proleptic_gregorian"))
        if axis.calendar is None or len(word) < 6 or abs(axis.values[0]) > 2e10:
            return None
        seconds = float(axis.values[0])
        if seconds % DAY == 0 and (partner := key.replace("date", "time")) != key and partner in pool:
            with suppress(ValueError):
                seconds += float(
                    clock_seconds(np.ravel(pool[partner][1]), "hhmmss" if key == "sdate" else "")[0]
                )
    except InputError:
        return None
    return np.datetime64(round(seconds), "s").item()


def _from_start(
    catalogue: Catalogue,
    options: FieldOptions,
    start: datetime,
    *,
    is_first: bool | None,
    end: datetime | None = None,
    pool: Mapping[str, tuple[str, Any]] | None = None,
) -> tuple[xr.Variable, str] | None:
    """The steps' times from the date of the first or else of their epoch. A file's name may be either."""
    dim, name = catalogue.time(options)
    calendar = decode_time(
        "time", np.array([start.isoformat()], object), {}, options.replace(time_units=None)
    )
    first = xr.Variable((), calendar.values[0]), str(calendar.calendar)
    free = [one for one in catalogue.free_dims(*catalogue.places(options, catalogue.dims)) if one != dim]
    if dim is None and is_first is not None:
        dim = next(
            (one for one in free if catalogue.data.sizes[one] > 1 and not catalogue.is_version(one)), None
        )
    size = catalogue.data.sizes[dim] if dim else 1
    offsets = catalogue.variables[name] if name else None
    if offsets is not None and options.time_units:
        offsets = xr.Variable(offsets.dims, plain_values(offsets), {"units": options.time_units})
    has_offsets = offsets is not None and is_duration(offsets)
    if size == 1 and not (is_first is False and has_offsets):
        seconds = first[0] + _to_period(start, end)
        return (seconds.set_dims([dim]) if dim else seconds), first[1]
    if name and not has_offsets and (own := read_dates(catalogue, name, options)):
        return own[0] - own[0].min() + first[0], first[1]
    if not has_offsets:
        counts = np.arange(size) if offsets is None else plain_values(offsets)
        step = _step(pool or {}) or (
            (1, options.time_units) if unit_seconds(options.time_units or "") else None
        )
        if step is None or counts.dtype.kind not in "fiu" or np.any(np.diff(counts) != 1):
            return None
        offsets = xr.Variable(dim, np.arange(size) * step[0], {"units": step[1]})
    assert offsets is not None
    if is_first:
        values = plain_values(offsets)
        offsets = xr.Variable(offsets.dims, values - values.min(), {"units": text(offsets.attrs, "units")})
    return _later(*first, offsets)


def _to_period(start: datetime, end: datetime | None) -> float:
    """The seconds from a composite's first observation to the midnight at which its period begins."""
    length = (end - start).total_seconds() if end else 0.0
    clock = 3600 * start.hour + 60 * start.minute + start.second
    if length < 0.75 * DAY or (clock % 3600 == 0 and (length + 1) % DAY <= 1):
        return 0.0
    return (clock + (length / 2 if length < 2 * DAY else DAY / 2)) // DAY * DAY - clock


def _step(pool: Mapping[str, tuple[str, Any]]) -> tuple[float, str] | None:
    """The length of a step, and its unit."""
    if "tstep" in pool and "sdate" in pool:
        hours, rest = divmod(int(pool["tstep"][1]), 10000)
        return 3600 * hours + float(clock_seconds(np.array([rest]), "hhmmss")[0]), "seconds"
    stated = re.fullmatch(r"P(T?)(\d+)([YMDHS])", str(pool.get("timecoverageresolution", ("", ""))[1]))
    units = {"Y": "years", "M": "months", "D": "days", "TH": "hours", "TM": "minutes", "TS": "seconds"}
    return (
        (int(stated[2]), units[stated[1] + stated[3]]) if stated and stated[1] + stated[3] in units else None
    )
