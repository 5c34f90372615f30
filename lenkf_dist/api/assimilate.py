"""`assimilate`: hands a series of observations to the job that suits its model."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from lenkf_dist.importing import imported
from lenkf_dist.options import FilterOptions
from lenkf_dist.options.commands import COMMANDS, OWN, with_keywords
from lenkf_dist.outputs import PathLike
from lenkf_dist.runtime.clusters.nursery import ahead_of
from lenkf_dist.runtime.precompiling import precompiling

if TYPE_CHECKING:  # local workers start before anything heavy is imported here
    import xarray as xr


@with_keywords
def assimilate(inputs: Any, output: PathLike | None = None, **keywords: Any) -> "xr.Dataset":
    """Filter a time series: an analysis, a one-step forecast and their uncertainty at every stage.

    `inputs` is a file, a glob, a list of them, an ingested store or an xarray object; with a
    `StateSpaceModel` as `model`, or the package.module:name of one, it holds that model's observations.
    The result goes to `output` (Zarr, or NetCDF if it ends in .nc) and is opened lazily; without `output`
    it is returned in memory.
    """
    command, model = COMMANDS["assimilate"], FilterOptions(model=keywords.get("model")).model
    variant, job = (model, model) if isinstance(model, str) and ":" not in model else (OWN, "state_space")
    given = command.applicable(variant, keywords | {"output": output})
    module = f"lenkf_dist.jobs.assimilation.{job}"
    with precompiling() if job == "field" else nullcontext(), ahead_of(module, given.get("workers")):
        options = imported("lenkf_dist.runtime.workspace", "options_of_run")(command.variants[variant], given)
        return imported(module, f"assimilate_{job}")(inputs, options)
