"""A result as a CSV table, in the shape of the table of stations that it came from."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.observations.fields.piece import block_length, blocks
from lenkf_dist.observations.fields.store import FieldStore
from lenkf_dist.observations.tables.cells import is_number


def write_table(store: FieldStore, result: xr.Dataset, path: Path) -> None:
    """The best estimate takes the place of the observations. A long table adds the result's other maps."""
    shape, dims = store.table or {}, (store.time_dim, *store.space_dims)
    best = "smoothed_mean" if "smoothed_mean" in result else "analysis_mean"
    if "predicted_quantile" in result:
        quantiles = result["predicted_quantile"]
        levels = quantiles["quantile"].values.tolist()
        result = result.assign(
            {f"predicted_quantile_{p}": quantiles.sel(quantile=p, drop=True) for p in levels}
        )
    names = [best] if shape.get("is_wide") else [str(n) for n, v in result.items() if {*v.dims} == {*dims}]
    places, times = dict(_places(store)), np.array(store.time.axis.labels(exact=True), object)
    time, value = shape.get("time") or store.time_dim, shape.get("value") or store.name
    with path.open("w", encoding="utf-8", newline="") as file:
        for steps in blocks(0, store.stages, block_length(64 * len(names) * store.cells)):
            part = result[names].isel({store.time_dim: steps}).compute(scheduler="synchronous")
            maps = {name: part[name].transpose(*dims).values.reshape(-1, store.cells) for name in names}
            if shape.get("is_wide"):
                stations = store.grid.per_cell("station").tolist()
                columns = [(time, times[steps]), *zip(stations, maps[best].T, strict=True)]
            else:
                columns = [(time, np.repeat(times[steps], store.cells))]
                columns += [(name, np.tile(one, len(maps[best]))) for name, one in places.items()]
                columns.append((value, maps[best].ravel()))
                order = shape.get("order", [])
                columns.sort(key=lambda column: order.index(column[0]) if column[0] in order else 0)
                columns += [(name, one.ravel()) for name, one in maps.items() if name != value]
            if steps.start == 0:
                csv.writer(file, lineterminator="\n").writerow(_as_text(name) for name, _ in columns)
            frame = pd.DataFrame(dict(enumerate(one for _, one in columns)))
            frame.to_csv(file, header=False, index=False, lineterminator="\n")


def _places(store: FieldStore) -> Iterator[tuple[str, np.ndarray]]:
    grid, shape = store.grid, store.table
    if shape:
        own = {"station": "station", "lat": "lat", "lon": "lon", "y": "lat", "x": "lon"}
        names = {name: shape[role] for name, role in own.items() if name in grid.coords and shape[role]}
    else:
        names = {str(name): str(name) for name, coord in grid.coords.items() if coord.ndim}
        for dim, index in zip(grid.dims, np.indices(grid.shape), strict=True):
            if dim not in names:
                yield dim, index.ravel()
    for name, column in names.items():
        values = grid.per_cell(name)
        yield column, np.array(list(map(_as_text, values)), object) if values.dtype.kind == "O" else values


def _as_text(name: Any) -> str:
    """A spreadsheet would take a name that begins like a formula for one."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(name) else name
