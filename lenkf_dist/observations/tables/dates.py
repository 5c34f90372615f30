"""Turning a column into dates, without ever guessing between day and month."""

import re
from datetime import UTC, datetime

import numpy as np
import pandas as pd
from dateutil import parser

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.tables.cells import MISSING, distinct_cells
from lenkf_dist.observations.tables.origin import locate, origin_of

_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?(?:[T ,_]+(.*))?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)T?(\d\d)?(\d\d)?(\d\d)?")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
_YEAR_MONTH = re.compile(r"(\d{4})[-/M](\d{1,2})|(\d{1,2})[-/](\d{4})")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_ORDERS = ("dmy", "mdy", "ymd")


def to_dates(batch: pd.DataFrame, column: str) -> np.ndarray:
    """A column as datetime64[us], in UTC if it names a zone, NaT where it is missing."""
    values = batch[column]
    if values.dtype.kind == "M":
        return pd.to_datetime(values, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
    codes, cells = distinct_cells(values)
    cells = [cell.removesuffix(".0") if values.dtype.kind == "f" else cell for cell in cells]
    iso = pd.Series([cell if _ISO.fullmatch(cell) else None for cell in cells] + [None], dtype=object)
    parsed = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    dates = parsed.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)
    others = [code for code in np.flatnonzero(np.isnat(dates[:-1])) if cells[code] not in MISSING]
    origin = origin_of(batch)
    origin.date_order = origin.date_order or _evident_order([cells[code] for code in others])
    for code in others:
        try:
            dates[code] = _parse(cells[code], origin.date_order)
        except ValueError as cause:
            where = locate(batch, int(np.argmax(codes == code)), column)
            raise InputError(f"{where}: {cells[code][:60]!r} {cause}") from None
    return dates[codes]


def _evident_order(cells: list[str]) -> str | None:
    """The order of the first cell that can be read only one way."""
    for cell in cells:
        if (match := _THREE_NUMBERS.fullmatch(cell)) and len(match[1]) < 3:
            # Nobody writes the month first with dots.
            orders = ("dmy",) if cell[len(match[1])] == "." and len(match[3]) == 4 else _ORDERS
            possible = [order for order in orders if _day(match, order)]
            if len(possible) == 1:
                return possible[0]
    return None


def _day(match: re.Match[str], order: str) -> datetime | None:
    parts = dict(zip(order, match.groups(), strict=False))
    if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        return None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    try:
        return datetime(year, int(parts["m"]), int(parts["d"]))
    except ValueError:
        return None


def _parse(cell: str, order: str | None) -> datetime:
    if match := _THREE_NUMBERS.fullmatch(cell):
        cell = f"{_only_day(match, order).date().isoformat()} {match[4] or ''}"
    elif match := _COMPACT.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*match.groups("00"))
    elif match := _YEAR_MONTH.fullmatch(cell):
        cell = f"{match[1] or match[4]}-{match[2] or match[3]}-01"
    elif not (_MONTH_NAME.search(cell) and re.search(r"\d{4}|\d-[A-Za-z]{3}-\d\d", cell)):
        raise ValueError("is not a date; write it like 2024-03-31 or 2024-03-31 18:00")
    elif match := re.match(r"(\d{1,2}-[A-Za-z]{3}-)(\d\d)\b(.*)", cell):
        cell = f"{match[1]}{19 if int(match[2]) >= 69 else 20}{match[2]}{match[3]}"
    return _moment(cell)


def _only_day(match: re.Match[str], order: str | None) -> datetime:
    orders = ("ymd",) if len(match[1]) == 4 else (order,) if order else _ORDERS
    days = {day for order in orders if (day := _day(match, order))}
    if len(days) > 1:
        raise ValueError(f"can be read in more than one order; pass {kw.date_order} as dmy, mdy or ymd")
    if not days:
        raise ValueError(
            f"is not a date in the order {' or '.join(orders)}; correct it, or pass {kw.date_order}"
        )
    if len(match[1]) < 4 and len(match[3]) < 4:
        warn("years of two digits are read as 1969 to 2068")
    return days.pop()


def _moment(text: str) -> datetime:
    # dateutil follows POSIX, in which UTC+2 lies west of Greenwich.
    text = re.sub(r"(?:UTC|GMT)(?=[-+]\d)", "", text)
    try:
        moment = parser.parse(text, default=datetime(2000, 1, 1), tzinfos=_zone)
    except (ValueError, OverflowError):
        raise ValueError("is not a date; write it like 2024-03-31 or 2024-03-31 18:00+01:00") from None
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("the abbreviations of time zones are not unique")
    return offset
