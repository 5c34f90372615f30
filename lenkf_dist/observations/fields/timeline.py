"""What a model needs to know about the stages' times: spacing, season and hour."""

from functools import cached_property

import numpy as np

from lenkf_dist.observations.fields.calendars import DAY, YEAR_DAYS, TimeAxis, month_starts, months_of


class Timeline:
    """The times of a store's stages.

    `elapsed` is the time since the first stage in nominal steps: whole numbers for regular data in any
    calendar, with a jump where a step is skipped. `step_days` is the nominal step, None without dates.
    """

    def __init__(self, axis: TimeAxis) -> None:
        self.axis = axis
        self.elapsed, step = _elapsed(axis)
        self.step_days = step / DAY if axis.calendar and step else None

    @cached_property
    def year_phase(self) -> np.ndarray | None:
        """The fraction of its year that has passed at each stage."""
        seconds, calendar = self.axis.values, self.axis.calendar
        if calendar is None:
            return None
        january = months_of(seconds, calendar) // 12 * 12
        start = month_starts(january, calendar)
        return (seconds - start) / (month_starts(january + 12, calendar) - start)

    @property
    def day_phase(self) -> np.ndarray | None:
        return self.axis.values % DAY / DAY if self.axis.calendar else None

    @cached_property
    def labels(self) -> list[str]:
        return self.axis.labels()

    def count_until(self, text: str) -> int:
        """The number of stages up to and including a year, a month, a day or an axis value."""
        return int(np.searchsorted(self.axis.values, self.axis.span(str(text))[1]))


def _elapsed(axis: TimeAxis) -> tuple[np.ndarray, float | None]:
    gaps = np.diff(axis.values)
    if gaps.size == 0:
        return np.zeros(1), None
    step = _usual(gaps)
    steps = gaps / step
    whole = _nearly_whole(steps, 0.01)
    if axis.calendar and not _nearly_whole(steps, 1e-6).all() and gaps.min() > 25 * DAY:
        months = np.diff(_fractional_months(axis.values, axis.calendar))
        if _nearly_whole(months, 0.2).all():
            usual = _usual(months.round())
            return np.r_[0, months.round().cumsum()] / usual, usual * YEAR_DAYS[axis.calendar] * DAY / 12
    return np.r_[0, np.where(whole, steps.round(), steps).cumsum()], step


def _nearly_whole(values: np.ndarray, tolerance: float) -> np.ndarray:
    return (np.abs(values - values.round()) < tolerance) & (values > 0.5)


def _usual(gaps: np.ndarray) -> float:
    """The commonest gap, or the median one when none is common."""
    ordered = np.sort(gaps)
    alike = np.searchsorted(ordered, ordered * 1.005, side="right") - np.arange(gaps.size)
    first = int(alike.argmax())
    if alike[first] < gaps.size / 4:
        return float(ordered[(gaps.size - 1) // 2])
    return float(ordered[first + (alike[first] - 1) // 2])


def _fractional_months(seconds: np.ndarray, calendar: str) -> np.ndarray:
    months = months_of(seconds, calendar)
    start = month_starts(months, calendar)
    return months + (seconds - start) / (month_starts(months + 1, calendar) - start)
