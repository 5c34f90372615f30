"""Records of fixed stations, laid out by time and station."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.calendars import TimeAxis
from lenkf_dist.observations.fields.levels import Level, LevelGuard
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.records import (
    RECORD,
    RecordReader,
    check_density,
    left_out_warnings,
    usable,
)
from lenkf_dist.observations.fields.sentinels import Extremes, named_missing
from lenkf_dist.observations.fields.time_bins import TimeBins, TimeCensus, stage_of
from lenkf_dist.observations.fields.writing import Header
from lenkf_dist.options import FieldOptions


class StationRecords:
    """Takes the records once into the temporary file `spool`, since the steps depend on all."""

    def __init__(self, label: str, options: FieldOptions, spool: IO[bytes], workdir: Path) -> None:
        self._label, self._options, self._spool, self._workdir = label, options, spool, workdir
        self.census, self._survey, self._guard = TimeCensus(), Extremes(), LevelGuard()
        self.left_out = Counter[str]()

    def add(
        self,
        time: TimeAxis,
        cells: np.ndarray,
        values: np.ndarray,
        errors: np.ndarray | None,
        levels: list[Level],
    ) -> None:
        """A record without a value still makes its time a step. One with the cell -1 has no station."""
        is_dated = ~np.isnan(time.values)
        self.census.add(time.take(is_dated))
        self._survey.add(values)
        kept = (cells >= 0) & ~np.isnan(values)
        kept[kept] = usable(time.values[kept], None if errors is None else errors[kept], self.left_out)
        # Without steps to average over, a station's sensor may move.
        levels = [
            level._replace(is_certain=level.is_certain and self._options.time_step is not None)
            for level in levels
        ]
        self._guard.check(levels, kept, time.values, cells, pools=False)
        weights = np.ones(kept.sum()) if errors is None else errors[kept].astype(float) ** -2
        np.save(self._spool, np.array([time.values[kept], cells[kept], values[kept], weights], float))

    def piece(self, header: Header, remarks: list[str], packing: tuple[float, float] = (1, 0)) -> Piece:
        """`header` lacks only its times."""
        options, census = self._options, self.census
        # Fills must go before any averaging, so these are not left to the search of the merged field.
        fills = self._survey.sentinels(self._label, [packing]) if named_missing(options)[1] else []
        bins = None if options.time_step is None else TimeBins.parse(options.time_step, census.axis.calendar)
        remarks = (
            remarks
            + _check_times(census, bins, header.grid.cells)
            + left_out_warnings(self.left_out, "records")
        )
        header = replace(header, time=bins.stamps(census) if bins else census.axis)
        reader = RecordReader(
            self._records(header.time, bins, fills), header, self._workdir, averages=bool(bins)
        )
        left_out = self.left_out + self._survey.as_masked(fills)
        return Piece(self._label, header, reader, may_hide_fills=False, remarks=remarks, left_out=left_out)

    def _records(self, time: TimeAxis, bins: TimeBins | None, fills: list[float]) -> Iterator[np.ndarray]:
        end = self._spool.seek(0, os.SEEK_END)
        self._spool.seek(0)
        while self._spool.tell() < end:
            columns = np.load(self._spool)
            times, *others = columns[:, ~np.isin(columns[2], fills)]
            yield np.rec.fromarrays([stage_of(times, time, bins), *others], dtype=RECORD)


def _check_times(census: TimeCensus, bins: TimeBins | None, cells: int) -> list[str]:
    remedy = f"gather them into common steps with {kw.time_step}, such as 1h or 1d"
    stages = bins.count(census) if bins else len(census.axis.values)
    if not bins and not census.is_complete:
        raise InputError(f"the stations have over a million distinct times; {remedy}")
    check_density(stages, cells, census.records, remedy)
    is_sparse = not bins and cells > 2 and census.records < 1.5 * stages
    return [f"the stations share almost no times, so each step has one record; {remedy}"] * is_sparse
