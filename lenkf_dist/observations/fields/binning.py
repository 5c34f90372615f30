"""Averaging point observations into the cells and steps of a grid."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.levels import LevelGuard
from lenkf_dist.observations.fields.piece import Piece, block_length
from lenkf_dist.observations.fields.point_sources import Points, check_alike, plain_name
from lenkf_dist.observations.fields.records import (
    RECORD,
    RecordReader,
    check_density,
    left_out_warnings,
    usable,
)
from lenkf_dist.observations.fields.sentinels import Extremes, named_missing
from lenkf_dist.observations.fields.target_grid import TargetGrid
from lenkf_dist.observations.fields.time_bins import TimeBins, TimeCensus, stage_of
from lenkf_dist.observations.fields.timeline import Timeline
from lenkf_dist.observations.fields.writing import Header
from lenkf_dist.options import FieldOptions

_POINT = np.dtype([(name, "f8") for name in ("time", "lat", "lon", "value", "weight")])
_USUAL_STEPS = ("1h", "6h", "1d", "1month", "1year")


class PointBinner:
    """Takes the points once into the temporary file `spool`, since the grid and the steps depend on all."""

    def __init__(self, label: str, options: FieldOptions, spool: IO[bytes], workdir: Path) -> None:
        self._label, self._options, self._spool, self._workdir = label, options, spool, workdir
        self._target = TargetGrid(options.grid)
        self._census, self._survey = TimeCensus(), Extremes()
        self.left_out, self._guard = Counter[str](), LevelGuard()
        self._first: Points | None = None

    def add(self, batches: Iterable[Points]) -> None:
        for points in batches:
            self.left_out += points.left_out
            kept = usable(
                points.time.values + points.lat + points.lon + points.value, points.error, self.left_out
            )
            self._guard.check(points.levels, kept, points.time.values, points.lat, points.lon, pools=True)
            if not kept.any():
                continue
            self._first = self._first or points
            check_alike(points, self._first)
            weight = np.ones(kept.sum()) if points.error is None else points.error[kept].astype(float) ** -2
            columns = [column[kept] for column in (points.time.values, points.lat, points.lon, points.value)]
            self._spool.write(np.rec.fromarrays([*columns, weight], dtype=_POINT).tobytes())
            self._census.add(points.time.take(kept))
            self._survey.add(points.value[kept])
            self._target.cover(points.lat[kept], points.lon[kept])

    def piece(self) -> Piece:
        first, census = self._first, self._census
        if first is None:
            raise InputError(
                f"no point has a time, a position and a value; check the columns and any {kw.sel}"
            )
        grid = self._target.grid
        fills = self._survey.sentinels(self._label) if named_missing(self._options)[1] else []
        bins = self._bins(grid.cells)
        stages = bins.count(census) if bins else len(census.axis.values)
        check_density(
            stages, grid.cells, census.records, f"choose a coarser {kw.grid} or a longer {kw.time_step}"
        )
        time = bins.stamps(census) if bins else census.axis
        name, has_errors = plain_name(first.name), first.error is not None
        dims, source = ("time", *grid.dims), first.time_source
        header = Header(name, first.attrs, np.dtype("f8"), "time", time, grid, dims, True, has_errors, source)
        reader = RecordReader(self._records(time, bins, fills), header, self._workdir, averages=True)
        remarks = first.remarks + left_out_warnings(self.left_out, "points")
        left_out = self.left_out + self._survey.as_masked(fills)
        return Piece(self._label, header, reader, may_hide_fills=False, remarks=remarks, left_out=left_out)

    def _bins(self, cells: int) -> TimeBins | None:
        """None if the points' own times serve as the stages."""
        census, calendar = self._census, self._census.axis.calendar
        if self._options.time_step is not None:
            return TimeBins.parse(self._options.time_step, calendar)
        if census.is_complete and _are_steps(census):
            return None
        if calendar is None:
            raise InputError(
                f"the points share few times; pass {kw.time_step}, and {kw.time_units} if they are dates"
            )
        enough = census.records / max(5, cells / 20)
        step = next((s for s in _USUAL_STEPS if TimeBins.parse(s, calendar).count(census) <= enough), "1year")
        warn(
            f"{self._label}: the points are gathered into steps of {step}; choose others with {kw.time_step}"
        )
        return TimeBins.parse(step, calendar)

    def _records(self, time: TimeAxis, bins: TimeBins | None, fills: list[float]) -> Iterator[np.ndarray]:
        self._spool.seek(0)
        outside = 0
        while data := self._spool.read(_POINT.itemsize * block_length(2 * _POINT.itemsize)):
            points = np.frombuffer(data, _POINT)
            cells = self._target.locate(points["lat"], points["lon"])
            outside += int(np.count_nonzero(cells < 0))
            columns = [stage_of(points["time"], time, bins), cells, points["value"], points["weight"]]
            kept = (cells >= 0) & ~np.isin(points["value"], fills)
            yield np.rec.fromarrays([column[kept] for column in columns], dtype=RECORD)
        if outside == self._census.records:
            raise InputError(f"every point lies outside the grid; check {kw.grid}")
        self.left_out["lie outside the grid"] += outside


def _are_steps(census: TimeCensus) -> bool:
    timeline = Timeline(census.axis)
    stages = len(timeline.elapsed)
    if timeline.step_days is not None and timeline.step_days < 0.04:
        return False
    is_regular = np.all(timeline.elapsed % 1 == 0) and timeline.elapsed[-1] < 2 * stages
    return bool(is_regular) or census.records >= 3 * stages
