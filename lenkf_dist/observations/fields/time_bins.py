"""The stages into which scattered times fall."""

import re
from dataclasses import dataclass, replace

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.calendars import DAY, TimeAxis, month_starts, months_of
from lenkf_dist.observations.fields.time_decoding import MONTH, unit_seconds

_MAX_DISTINCT = 10**6


class TimeCensus:
    """The number of records, the ends of their times and, unless too many, the distinct times."""

    def __init__(self) -> None:
        self.records = 0
        self.axis = TimeAxis(np.empty(0), None)
        self.is_complete = True

    def add(self, axis: TimeAxis) -> None:
        self.records += len(axis.values)
        distinct = np.union1d(self.axis.values, axis.values)
        self.is_complete &= distinct.size <= _MAX_DISTINCT
        self.axis = replace(axis, values=distinct if self.is_complete else distinct[[0, -1]])


@dataclass(frozen=True)
class TimeBins:
    """Steps of `size` months, seconds or axis units.

    A day or more is a calendar period, stamped at its start. A shorter step gathers the times nearest
    to it, as synoptic hours do.
    """

    size: float
    in_months: bool
    calendar: str | None

    @classmethod
    def parse(cls, step: str | float, calendar: str | None) -> "TimeBins":
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)?\s*([a-z]*)", str(step).strip().lower())
        count, unit = (float(match[1] or 1), unit_seconds(match[2])) if match else (0.0, None)
        if calendar is None and match and count and not match[2]:
            return cls(count, False, None)
        if calendar and unit and count:
            months = count * round(unit / MONTH)
            if unit < MONTH or months.is_integer():
                return cls(months or count * unit, unit >= MONTH, calendar)
        examples = (
            "such as 6h, 1d, 1month or 1year" if calendar else "a number, since the times are not dates"
        )
        raise InputError(f"{kw.time_step} must be {examples}, not {step!r}")

    def number(self, times: np.ndarray) -> np.ndarray:
        if self.calendar and self.in_months:
            return months_of(times, self.calendar) // int(self.size)
        is_period = self.calendar and self.size >= DAY
        return np.floor(times / self.size + (0 if is_period else 0.5)).astype(np.int64)

    def count(self, census: TimeCensus) -> int:
        return int(np.ptp(self.number(census.axis.values[[0, -1]]))) + 1

    def stamps(self, census: TimeCensus) -> TimeAxis:
        starts = (self.number(census.axis.values[:1]) + np.arange(self.count(census))) * self.size
        if self.calendar and self.in_months:
            starts = month_starts(starts, self.calendar)
        return replace(census.axis, values=starts)


def stage_of(times: np.ndarray, axis: TimeAxis, bins: TimeBins | None) -> np.ndarray:
    """The position of each time on `axis`, which holds the stamps of `bins` or else the times themselves."""
    if bins is None:
        return np.searchsorted(axis.values, times)
    return bins.number(times) - bins.number(axis.values[:1])
