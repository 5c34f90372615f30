"""`invert`: the posterior of a regression on a table."""

from typing import Any

import xarray as xr

from lenkf_dist.jobs.inversion.sampling import sample_posterior
from lenkf_dist.options import InvertOptions
from lenkf_dist.options.commands import COMMANDS, with_keywords
from lenkf_dist.outputs import PathLike
from lenkf_dist.runtime.workspace import options_of_run


@with_keywords
def invert(table: Any, output: PathLike | None = None, **keywords: Any) -> xr.Dataset:
    """Sample the posterior of a regression of `response` on the other columns, or on `columns`.

    `table` is a CSV, Parquet, NetCDF or Zarr file, a glob or list of them, an ingested store, a
    DataFrame, a Dataset or a pair of arrays `(X, y)`. It may be larger than memory. The result goes
    to `output` (Zarr, or NetCDF if it ends in .nc) and is opened lazily; without `output` it is
    returned in memory.
    """
    given = COMMANDS["invert"].applicable("", keywords | {"output": output})
    return sample_posterior(table, options_of_run(InvertOptions, given))
