"""`assimilate`: hands a series of observations to the job that suits its model."""

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

import xarray as xr

from lenkf_dist.checks import check_choice, flag
from lenkf_dist.errors import InputError
from lenkf_dist.outputs import PathLike
from lenkf_dist.runtime.options import RunOptions, take_options

BUILT_IN_MODELS = ("field", "lstm")


def assimilate(
    inputs: Any, output: PathLike | None = None, *, model: Any = "field", **settings: Any
) -> xr.Dataset:
    """Filter a time series: an analysis, a one-step forecast and their uncertainty at every stage.

    `inputs` is a file, a glob, a list of them, an ingested store or an xarray object; with a
    `StateSpaceModel` it holds that model's observations. `model` is "field", "lstm" or a
    `StateSpaceModel`. The result goes to `output` (Zarr, or NetCDF if it ends in .nc) and is
    opened lazily; without `output` it is returned in memory.

    `settings` are the flags of `lenkf assimilate` with underscores for dashes, such as `var`,
    `members`, `batch_size`, `scheme`, `seed`, `holdout`, `train_until`, `workers`, `resume` and
    `overwrite`. docs/reference.md lists them all.
    """
    options = take_options(RunOptions, settings := settings | {"output": output})
    if not isinstance(model, str):
        return _run(_job("state_space"), "your own model", inputs, options, settings, model)
    from lenkf_dist.observations.fields import FieldOptions

    name = check_choice("model", model, BUILT_IN_MODELS)
    reading = take_options(FieldOptions, settings)
    return _run(_job(name), f"the {name} model", inputs, options, settings, reading)


def _job(name: str) -> Callable[..., xr.Dataset]:
    return getattr(import_module(f"lenkf_dist.jobs.assimilation.{name}"), f"assimilate_{name}")


def _run(
    job: Callable[..., xr.Dataset], title: str, inputs: Any, options: RunOptions, settings: dict, detail: Any
) -> xr.Dataset:
    known = [name for name, p in inspect.signature(job).parameters.items() if p.kind is p.KEYWORD_ONLY]
    for name in settings.keys() - known:
        raise InputError(
            f"{flag(name)} is not a setting of {title}, which takes {', '.join(map(flag, known))}"
        )
    return job(inputs, detail, options, **settings)
