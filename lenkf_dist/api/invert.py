"""`invert`: the posterior of a regression on a table."""

from dataclasses import fields
from typing import Any

import xarray as xr

from lenkf_dist.checks import flag
from lenkf_dist.errors import InputError
from lenkf_dist.jobs.inversion.sampling import sample_posterior
from lenkf_dist.jobs.inversion.settings import ModelSettings
from lenkf_dist.methods.sampler.settings import SamplerSettings
from lenkf_dist.observations.tables.reader import TableOptions
from lenkf_dist.outputs import PathLike
from lenkf_dist.runtime.options import RunOptions, take_options


def invert(
    table: Any,
    output: PathLike | None = None,
    *,
    response: str | None = None,
    columns: list[str] | None = None,
    drop_missing: bool = False,
    predict: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Sample the posterior of a regression of `response` on the other columns, or on `columns`.

    `table` is a CSV, Parquet, NetCDF or Zarr file, a glob or list of them, an ingested store, a
    DataFrame, a Dataset or a pair of arrays `(X, y)`. It may be larger than memory. The result goes
    to `output` (Zarr, or NetCDF if it ends in .nc) and is opened lazily; without `output` it is
    returned in memory. `predict` is a second table, whose predictions are added to the result.

    `settings` are the flags of `lenkf invert` with underscores for dashes, such as `prior`,
    `prior_sd`, `noise_sd`, `family`, `scheme`, `seed`, `workers` and `resume`. Here `model` may also
    be a `ForwardModel`, and `prior` a function from the parameters to the gradient of their log
    density. docs/invert.md lists them all.
    """
    options = take_options(RunOptions, settings := settings | {"output": output})
    asked, sampler, reading = (
        take_options(kind, settings) for kind in (ModelSettings, SamplerSettings, TableOptions)
    )
    for name in settings:
        known = [flag(field.name) for kind in (ModelSettings, SamplerSettings) for field in fields(kind)]
        raise InputError(
            f"{flag(name)} is not a setting of invert, which takes {', '.join(known)} and others"
        )
    return sample_posterior(table, response, columns, drop_missing, predict, asked, sampler, reading, options)
