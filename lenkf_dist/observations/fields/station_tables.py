"""Tables of stations, long or wide, which stay stations under their own names."""

from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.coordinates import LATITUDE, LONGITUDE
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.point_sources import Points, check_alike, plain_name
from lenkf_dist.observations.fields.roles import listing
from lenkf_dist.observations.fields.stations import StationRecords
from lenkf_dist.observations.fields.target_grid import NEEDS_GRID
from lenkf_dist.observations.fields.writing import Header
from lenkf_dist.options import FieldOptions

# In degrees: a station may be surveyed again or be moved down the road, but a ship is no station.
_NOTED_MOVE, _MOST_MOVE = 0.01, 0.25


class StationGatherer:
    def __init__(self, label: str, options: FieldOptions, spool: IO[bytes], workdir: Path) -> None:
        self._records, self._options = StationRecords(label, options, spool, workdir), options
        self._cells: dict[str, int] = {}
        self._places = np.empty((0, 2))
        self._moved: dict[str, None] = {}
        self._first: Points | None = None
        self._visits = 0  # of a station at a time

    def add(self, batches: Iterable[Points]) -> None:
        for points in batches:
            self._records.left_out += points.left_out
            if np.isnan(points.time.values).all():
                continue
            self._first = self._first or points
            check_alike(points, self._first)
            cells = self._locate(points)
            self._visits += len(pd.DataFrame({"cell": cells, "time": points.time.values}).drop_duplicates())
            self._records.left_out["have no station"] += int(np.sum((cells < 0) & ~np.isnan(points.value)))
            self._refuse_scattered(1_000_000)
            self._records.add(points.time, cells, points.value, points.error, points.levels)

    def piece(self) -> Piece:
        first, names = self._first, np.array(list(self._cells), object)
        if first is None or not self._cells:
            raise InputError(f"no row has a time and a station; check the columns and any {kw.sel}")
        self._refuse_scattered(1)
        coords = {
            "station": xr.Variable("station", names, {"long_name": "station", "cf_role": "timeseries_id"})
        }
        table, remarks = first.table, list(first.remarks)
        if self._moved:
            remarks.append(
                f"{listing(list(self._moved))} moved a little; each station keeps its first position"
            )
        if table["lat"]:
            if lacking := names[np.isnan(self._places).any(axis=1)].tolist():
                others = [name for name in names if name not in lacking]
                kept = ",".join(others) if 0 < len(others) <= 20 else "A,B,..."
                raise InputError(
                    f"there is no position for {listing(lacking)}; give every station one in {kw.stations}, "
                    f"or choose the others with {kw('sel', f'station={kept}')}"
                )
            about = (
                {"y": {"long_name": "y"}, "x": {"long_name": "x"}}
                if table["is_planar"]
                else {"lat": LATITUDE, "lon": LONGITUDE}
            )
            coords |= {
                name: xr.Variable("station", self._places[:, i], about[name]) for i, name in enumerate(about)
            }
        places = ("lat", "lon") if "lat" in coords else (None, None)
        header = Header(
            plain_name(first.name),
            first.attrs,
            np.dtype("f8"),
            "time",
            first.time,
            Grid(("station",), names.shape, xr.Dataset(coords=coords), *places),
            ("time", "station"),
            has_errors=first.error is not None,
            time_source=first.time_source,
            table=table,
        )
        return self._records.piece(header, remarks)

    def _locate(self, points: Points) -> np.ndarray:
        """Each point's cell, or -1. Stations without names are named after their positions."""
        places = np.column_stack([points.lat, points.lon])
        if points.station is None:
            distinct, codes = np.unique(np.nan_to_num(places, nan=np.inf), axis=0, return_inverse=True)
            names = [
                f"{north:.10g} {east:.10g}" if np.isfinite(north + east) else "" for north, east in distinct
            ]
        else:
            codes, names = pd.factorize(points.station)
        known = [self._cells.setdefault(name, len(self._cells)) if name else -1 for name in names]
        cells = np.array(known, int)[codes.ravel()]
        self._places = np.pad(
            self._places, [(0, len(self._cells) - len(self._places)), (0, 0)], constant_values=np.nan
        )
        placed = np.flatnonzero((cells >= 0) & np.isfinite(places).all(axis=1))
        fresh = placed[np.isnan(self._places[cells[placed], 0])][::-1]
        self._places[cells[fresh]] = places[fresh]
        moves = places[placed] - self._places[cells[placed]]
        is_planar = points.table["is_planar"]
        moves = np.abs(moves if is_planar else (moves + 180) % 360 - 180).max(axis=1)
        listed = np.array(list(self._cells), object)
        if np.any(far := moves > (0 if is_planar else _MOST_MOVE)):
            raise InputError(
                f"{listed[cells[placed][far][0]]} moves from one row to another; {NEEDS_GRID}, "
                f"or name the stations' column with {kw.station_var}, or place them with {kw.stations}"
            )
        self._moved |= dict.fromkeys(listed[np.unique(cells[placed][moves > _NOTED_MOVE])])
        return cells

    def _refuse_scattered(self, most: int) -> None:
        """Refuse more than `most` places that are hardly ever seen twice, over several times."""
        is_named = self._options.station_var or self._options.stations is not None
        has_times = len(self._records.census.axis.values) > 1
        if not is_named and has_times and len(self._cells) > most and self._visits < 1.5 * len(self._cells):
            raise InputError(f"its points are at new places each time, and so are no stations; {NEEDS_GRID}")
