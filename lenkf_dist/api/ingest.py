"""`ingest`: users' files to a chunked Zarr store."""

from typing import Any

import xarray as xr

from lenkf_dist.observations.fields import FieldOptions, Inputs, input_paths, write_field
from lenkf_dist.outputs import PathLike, staged_output


def ingest(inputs: Inputs, output: PathLike, *, overwrite: bool = False, **options: Any) -> xr.Dataset:
    """Write one variable of `inputs` to the Zarr store `output`, and return it, opened lazily."""
    with staged_output(output, overwrite=overwrite, inputs=input_paths(inputs)) as scratch:
        write_field(inputs, scratch, FieldOptions(**options))
    return xr.open_zarr(output)
