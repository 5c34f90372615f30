"""Opening a result of either kind, and reading bounded samples of it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, blaming
from lenkf_dist.observations.fields.integrity import check_filled
from lenkf_dist.observations.fields.opening import open_raw
from lenkf_dist.outputs import PathLike, beside, is_csv
from lenkf_dist.results.collectors import SMOOTHED_VARIABLES, STATE_VARIABLES
from lenkf_dist.results.layout import FORMAT_VERSION
from lenkf_dist.results.store import open_result

Result = xr.Dataset | PathLike

_NEEDED = {
    "assimilation": ("analysis_mean", "analysis_sd"),
    "inversion": ("posterior_mean", "posterior_sd", "posterior_lower", "posterior_upper"),
}


def as_result(result: Result, kind: str | None = None) -> xr.Dataset:
    """The result, opened lazily. It must be of `kind` if that is given."""
    if isinstance(result, str | os.PathLike):
        name, dataset = str(result), _open(Path(result))
    elif isinstance(result, xr.Dataset):
        name, dataset = "this dataset", result
    else:
        raise InputError(f"a result is a path or an xarray.Dataset, not a {type(result).__name__}")
    if (found := kind_of(dataset)) is None:
        raise InputError(f"{name} is not a result; pass the output of `lenkf assimilate` or `lenkf invert`")
    if dataset.attrs.get("lenkf_format_version", 1) > FORMAT_VERSION:
        raise InputError(f"{name} was written by lenkf-dist {dataset.attrs.get('lenkf_version')}; upgrade")
    if kind not in (None, found):
        raise InputError(f"this plot shows an {kind}, but {name} is an {found}")
    return next(iter(state_variables(dataset).values()), dataset) if kind else dataset


def state_variables(dataset: xr.Dataset) -> dict[str, xr.Dataset]:
    """If the state has named variables, each one's part of the result, as if it were the whole."""
    if "analysis_mean" in dataset:
        return {}
    prefixes = [
        str(name).removesuffix("analysis_mean") for name in dataset if str(name).endswith("_analysis_mean")
    ]
    kept = [*STATE_VARIABLES, *SMOOTHED_VARIABLES, "observed", "obs_error_sd", "truth"]
    names = {prefix: {prefix + one: one for one in kept if prefix + one in dataset} for prefix in prefixes}
    return {prefix[:-1]: dataset[list(own)].rename(own) for prefix, own in names.items()}


def _open(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if is_csv(path) and (whole := beside(path, ".checkpoint") / "run" / "result.zarr").exists():
        return _open(whole)  # a table holds only a part of its run's result
    with blaming(str(path)):
        # This refuses a truncated file, whose lost part NetCDF would read as zeros.
        if path.is_file():
            with open_raw(path) as raw:
                needed = _NEEDED.get(kind_of(raw) or "", ())
                check_filled(*(raw.variables[name] for name in raw if str(name).endswith(needed)))
        return open_result(path)


def kind_of(dataset: xr.Dataset) -> str | None:
    """Told from the variables, since xarray drops attributes in many operations."""
    dataset = next(iter(state_variables(dataset).values()), dataset)
    return next((kind for kind, names in _NEEDED.items() if all(name in dataset for name in names)), None)


def settings_of(dataset: xr.Dataset) -> dict[str, Any]:
    try:
        settings = json.loads(dataset.attrs.get("settings", "{}"))
    except (TypeError, ValueError):
        return {}
    return settings if isinstance(settings, dict) else {}


def load(array: xr.DataArray) -> np.ndarray:
    """The values as floats, read in this thread a chunk at a time rather than on the user's cluster."""
    try:
        return np.asarray(array.variable.to_base_variable().compute(scheduler="synchronous").values, float)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot read {array.name} from the result ({error}); it is damaged") from None


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def labels_of(dataset: xr.Dataset, dim: Any) -> list[str]:
    """The names along a dimension: its text coordinate, else its values or positions."""
    texts = [c for c in dataset.coords.values() if c.dims == (dim,) and c.dtype.kind in "OSTU"]
    coordinate = max(texts, key=lambda c: (c.name == dim, "cf_role" in c.attrs), default=dataset[dim])
    return [
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in coordinate.values.tolist()
    ]
