"""`ingest`: users' files to a chunked Zarr store."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import xarray as xr

from lenkf_dist.checks import flag
from lenkf_dist.errors import InputError, distant_dates_allowed
from lenkf_dist.observations.fields import FieldOptions, write_field
from lenkf_dist.observations.tables.reader import TableOptions
from lenkf_dist.observations.tables.selection import Selection
from lenkf_dist.observations.tables.store import ingest_table
from lenkf_dist.outputs import PathLike, is_netcdf, staged_output
from lenkf_dist.runtime.memory import reserve_for_arrow, shortage_here
from lenkf_dist.runtime.options import Cost, take_options


def ingest(inputs: Any, output: PathLike, *, overwrite: bool = False, **settings: Any) -> xr.Dataset:
    """Write `inputs` to the Zarr store `output`, in bounded memory, and return the store opened lazily.

    `inputs` is a NetCDF file, a Zarr store, a glob, a list of them or an xarray object. The store holds
    one variable under its own name: unpacked, NaN where missing, on a decoded and sorted time axis.
    With `grid`, `inputs` holds point observations and may also be CSV, Parquet or a DataFrame. With
    `response` it is a table for `invert`.

    `settings` are the flags of `lenkf ingest` with underscores for dashes, such as `var`,
    `sel={"level": 850, "lat": slice(-30, 30)}`, `missing_value`, `calendar`, `grid` and `time_step`.
    docs/inputs.md lists them all.
    """
    if is_netcdf(output):
        raise InputError(
            f"ingest writes a Zarr store, not NetCDF; name it {Path(output).with_suffix('.zarr')}"
        )
    settings = {name: value for name, value in settings.items() if value is not None}
    if "response" in settings:
        _check_known(settings, "a table with --response", TableOptions, Selection)
        reading = take_options(TableOptions, settings)
        ingest_table(inputs, Path(output), options=reading, overwrite=overwrite, **settings)
    else:
        _check_known(settings, "a field, without --response", FieldOptions)
        with staged_output(output, overwrite=overwrite, inputs=[inputs, settings.get("grid")]) as scratch:
            write_field(
                inputs, scratch, FieldOptions(**settings), _admit_grid if "grid" in settings else None
            )
    with distant_dates_allowed():
        return xr.open_zarr(output, decode_timedelta=False)


def _admit_grid(cells: int) -> None:
    """Points are binned a whole step at a time."""
    cost = Cost(seconds=0, shards=1, shard_bytes=0, task_bytes=120 * cells, advice="choose a coarser --grid")
    reserve_for_arrow()
    if shortage := shortage_here(cost, 0, None):
        raise shortage


def _check_known(settings: dict[str, Any], title: str, *kinds: Any) -> None:
    known = [field.name for kind in kinds for field in fields(kind)]
    for name in settings.keys() - known:
        raise InputError(
            f"{flag(name)} is not a setting for {title}, which takes {', '.join(map(flag, known))}"
        )
