"""CF's stations with times of their own."""

import tempfile
from pathlib import Path

import numpy as np

from lenkf_dist.observations.fields.coordinates import read_grid
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.samples import Samples
from lenkf_dist.observations.fields.selection import parse_assignments, pop_period, select_region
from lenkf_dist.observations.fields.stations import StationRecords
from lenkf_dist.observations.fields.writing import Header
from lenkf_dist.options import FieldOptions


def ragged_pieces(samples: Samples, label: str, options: FieldOptions, workdir: Path) -> list[Piece]:
    """One, or none if `sel` leaves no record."""
    catalogue, dim, unpacker = samples.catalogue, str(samples.station_dim), samples.unpacker
    wanted = parse_assignments(options.sel)
    stations = read_grid(catalogue, (dim,), samples.lat, samples.lon, infers=options.infers)
    pop_period(wanted, samples.time)
    region = select_region(
        stations, {k: v for k, v in wanted.items() if samples.resolve(k) in stations.coords}
    )
    cell_of = np.full(stations.cells, -1)
    cell_of[region.index[dim]] = np.where(region.inside, np.arange(region.grid.cells), -1)
    remarks = list(samples.remarks)
    if lost := np.count_nonzero(~region.inside):
        remarks.append(f"{lost:,} stations have no latitude or longitude, and are treated as missing")
    workdir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=workdir) as spool:
        records = StationRecords(label, options, spool, workdir)
        for batch in samples.batches():
            cells = cell_of[batch.index[dim]]
            records.add(batch.time, cells, batch.values, samples.errors(batch), samples.levels(batch))
        if records.census.records == 0:
            return []
        records.left_out += samples.doubts
        time_dim = "time" if samples.time in (dim, catalogue.dated) else str(samples.time)
        header = Header(
            catalogue.name,
            samples.attrs,
            unpacker.dtype,
            time_dim,
            records.census.axis,
            region.grid,
            (time_dim, dim),
            has_errors=options.error_var not in (None, "none"),
            time_source=samples.time_source,
        )
        piece = records.piece(header, remarks, (unpacker.scale, unpacker.offset))
    piece.unpacker = unpacker
    return [piece]
