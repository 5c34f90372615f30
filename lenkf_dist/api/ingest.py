"""`ingest`: users' files to a chunked Zarr store."""

from pathlib import Path
from typing import Any

import xarray as xr

from lenkf_dist.errors import InputError, distant_dates_allowed
from lenkf_dist.jobs.ingestion import ingest_field
from lenkf_dist.observations.tables.store import ingest_table
from lenkf_dist.options import IngestFieldOptions, IngestTableOptions, SelectionOptions
from lenkf_dist.options.commands import COMMANDS, with_keywords
from lenkf_dist.outputs import PathLike, is_csv, is_netcdf


@with_keywords
def ingest(inputs: Any, output: PathLike, **keywords: Any) -> xr.Dataset:
    """Write `inputs` to the Zarr store `output`, in bounded memory, and return the store opened lazily.

    `inputs` is a NetCDF file, a Zarr store, a glob, a list of them or an xarray object. The store holds
    one variable under its own name: unpacked, NaN where missing, on a decoded and sorted time axis.
    With `grid`, `inputs` holds point observations and may also be CSV, Parquet or a DataFrame. With
    `response` it is a table for `invert`.
    """
    if is_netcdf(output) or is_csv(output):
        raise InputError(
            f"ingest writes a Zarr store, not NetCDF or CSV; name it {Path(output).with_suffix('.zarr')}"
        )
    command, given = COMMANDS["ingest"], {key: value for key, value in keywords.items() if value is not None}
    if "response" in given:
        given.pop("progress", None)
        table = IngestTableOptions(**command.applicable("tables", given))
        ingest_table(inputs, Path(output), table.only(SelectionOptions), overwrite=table.overwrite)
    else:
        ingest_field(inputs, IngestFieldOptions(**command.applicable("fields", given | {"output": output})))
    with distant_dates_allowed():
        return xr.open_zarr(output, decode_timedelta=False)
