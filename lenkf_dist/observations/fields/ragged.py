"""Stations with times of their own, laid out by time and station."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.coordinates import read_grid
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.records import RECORD, RecordReader, check_density
from lenkf_dist.observations.fields.samples import Samples
from lenkf_dist.observations.fields.selection import parse_assignments, pop_period, select_region
from lenkf_dist.observations.fields.sentinels import Extremes, named_missing
from lenkf_dist.observations.fields.time_bins import TimeBins, TimeCensus, stage_of
from lenkf_dist.observations.fields.writing import Header
from lenkf_dist.options import FieldOptions


def ragged_piece(samples: Samples, label: str, options: FieldOptions, workdir: Path) -> Piece | None:
    """None if `sel` leaves no record."""
    catalogue, dim = samples.catalogue, str(samples.station_dim)
    wanted = parse_assignments(options.sel)
    stations = read_grid(catalogue, (dim,), samples.lat, samples.lon)
    pop_period(wanted, samples.time)
    region = select_region(
        stations, {k: v for k, v in wanted.items() if samples.resolve(k) in stations.coords}
    )
    cell_of = np.full(stations.cells, -1)
    cell_of[region.index[dim]] = np.where(region.inside, np.arange(region.grid.cells), -1)

    census, survey = TimeCensus(), Extremes()
    for batch in samples.batches():
        census.add(batch.time)
        survey.add(batch.values)
    if census.records == 0:
        return None
    if samples.undated:
        warn(f"{label}: {samples.undated:,} records have no time and are left out")
    for reason, count in (+samples.doubts).items():
        warn(f"{label}: {count:,} values {reason} and are treated as missing")
    if lost := np.count_nonzero(~region.inside):
        warn(f"{label}: {lost:,} stations have no latitude or longitude, and are treated as missing")
    # Fills must go before any averaging, so these are not left to the search of the merged field.
    packing = (samples.unpacker.scale, samples.unpacker.offset)
    fills = survey.sentinels(label, [packing]) if named_missing(options)[1] else []
    bins = None if options.time_step is None else TimeBins.parse(options.time_step, census.axis.calendar)
    _check_times(label, census, bins, region.grid.cells)
    time = bins.stamps(census) if bins else census.axis
    time_dim = "time" if samples.time == dim else str(samples.time)
    header = Header(
        catalogue.name, samples.attrs, samples.unpacker.dtype, time_dim, time, region.grid, (time_dim, dim)
    )

    def records() -> Iterator[np.ndarray]:
        for batch in samples.batches():
            cells = cell_of[batch.index[dim]]
            columns = [stage_of(batch.time.values, time, bins), cells, batch.values, np.ones(cells.size)]
            kept = (cells >= 0) & ~np.isnan(batch.values) & ~np.isin(batch.values, fills)
            yield np.rec.fromarrays([column[kept] for column in columns], dtype=RECORD)

    reader = RecordReader(records(), header, workdir, averages=bins is not None)
    return Piece(label, header, reader, samples.unpacker, may_hide_fills=False)


def _check_times(label: str, census: TimeCensus, bins: TimeBins | None, cells: int) -> None:
    remedy = f"gather them into common steps with {kw.time_step}, such as 1h or 1d"
    stages = bins.count(census) if bins else len(census.axis.values)
    if not bins and not census.is_complete:
        raise InputError(f"the stations have over a million distinct times; {remedy}")
    check_density(stages, cells, census.records, remedy)
    if not bins and cells > 2 and census.records < 1.5 * stages:
        warn(f"{label}: the stations share almost no times, so each step has one record; {remedy}")
