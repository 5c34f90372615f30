"""Placing and naming stages, whether time is datetime64, cftime or plain numbers."""

from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from lenkf_dist.errors import InputError
from lenkf_dist.results.report.reading import spread
from lenkf_dist.results.report.style import literal, units_of


@dataclass(frozen=True)
class PlottedTimes:
    coordinate: xr.DataArray

    @property
    def _is_cftime(self) -> bool:
        return isinstance(self.coordinate.values[0], cftime.datetime)

    @property
    def positions(self) -> np.ndarray:
        values = self.coordinate.values
        if self._is_cftime:
            return np.array([(value - values[0]).total_seconds() for value in values])
        return values if values.dtype.kind in "Mfiu" else np.arange(len(values))

    def name(self, stage: int) -> str:
        value = self.coordinate.values[stage]
        if self._is_cftime or self.coordinate.dtype.kind == "M":
            text = value.isoformat() if self._is_cftime else str(value.astype("M8[s]"))
            return text.replace("T", " ").removesuffix(":00").removesuffix(" 00:00")
        number = f"{value:.8g}" if self.coordinate.dtype.kind == "f" else value
        return f"{self.coordinate.name} {number}"

    def find(self, time: Any) -> int:
        """The stage at a position (an integer), or the first within a date such as "1990-07"."""
        count = self.coordinate.size
        if isinstance(time, int | np.integer) and -count <= time < count:
            return int(time) % count
        stages = self.coordinate.copy(data=np.arange(count))
        try:
            return int(stages.sel({self.coordinate.name: time}).values.flat[0])
        except (KeyError, IndexError, TypeError, ValueError):
            span = f"{self.name(0)} to {self.name(-1)}"
            raise InputError(f"the result has no time {time!r}; its {count} stages run from {span}") from None

    def label(self, ax: Axes, stages: np.ndarray) -> None:
        """Mark the horizontal axis of a plot of `stages`."""
        if self._is_cftime:
            ticks = stages[spread(len(stages), 6 if ax.get_position().width > 0.6 else 3)]
            ax.set_xticks(self.positions[ticks], [self.name(stage).partition(" ")[0] for stage in ticks])
        elif self.coordinate.dtype.kind == "M":
            ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=9))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            units = units_of(self.coordinate)
            ax.set_xlabel(
                literal(f"{self.coordinate.name} ({units})" if units else self.coordinate.name), size=9
            )
