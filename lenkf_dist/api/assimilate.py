"""`assimilate`: hands a series of observations to the job that suits its model."""

from importlib import import_module
from typing import Any

import xarray as xr

from lenkf_dist.options import FilterOptions
from lenkf_dist.options.commands import COMMANDS, OWN, with_keywords
from lenkf_dist.outputs import PathLike
from lenkf_dist.runtime.workspace import options_of_run


@with_keywords
def assimilate(inputs: Any, output: PathLike | None = None, **keywords: Any) -> xr.Dataset:
    """Filter a time series: an analysis, a one-step forecast and their uncertainty at every stage.

    `inputs` is a file, a glob, a list of them, an ingested store or an xarray object; with a
    `StateSpaceModel` as `model`, or the package.module:name of one, it holds that model's observations.
    The result goes to `output` (Zarr, or NetCDF if it ends in .nc) and is opened lazily; without `output`
    it is returned in memory.
    """
    command, model = COMMANDS["assimilate"], FilterOptions(model=keywords.get("model")).model
    variant, job = (model, model) if isinstance(model, str) and ":" not in model else (OWN, "state_space")
    given = command.applicable(variant, keywords | {"output": output})
    options = options_of_run(command.variants[variant], given)
    return getattr(import_module(f"lenkf_dist.jobs.assimilation.{job}"), f"assimilate_{job}")(inputs, options)
