"""The result of filtering a user's model."""

from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.methods.innovations import RANKS
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.results.collectors import Extras, Frame, ResultCollector, state_collectors
from lenkf_dist.results.layout import Layout, Variable

_INNOVATIONS = {
    "observation_count": "observations used",
    "outlier_count": "observations that are gross outliers",
    "innovation_mean": "mean of observation less forecast, in sds of the observation error",
    "innovation_rms": "root mean square of observation less forecast, in sds of the observation error",
    "innovation_expected_rms": "root mean square innovation that the filter expects",
}
ESTIMATE_ENDS = {
    "": "estimate of",
    "_lower": "lower end of the 95% interval of",
    "_upper": "upper end of the 95% interval of",
}


def state_template(like: Any, size: int) -> xr.DataArray:
    """The state's dimensions, coordinates and units: those of `like` if it has any."""
    if isinstance(like, xr.DataArray) and like.ndim:
        placeless = [name for name, coord in like.coords.items() if not coord.ndim]
        return xr.DataArray(
            np.zeros(like.shape), like.drop_vars(placeless).coords, like.dims, attrs=like.attrs
        )
    index = xr.Variable("state", np.arange(size), {"long_name": "component of the state", "units": "1"})
    return xr.DataArray(np.zeros(size), {"state": index}, "state")


def state_space_result(
    options: OwnModelOptions,
    time: xr.DataArray,
    state: xr.DataArray,
    *,
    observed: bool,
    misfit: bool,
    innovations: bool,
    log_likelihood: bool,
    quantiles: bool,
    traced: list[str],
) -> tuple[Layout, list[ResultCollector]]:
    time_dim = str(time.dims[0])
    sizes = {time_dim: len(time)} | {str(dim): size for dim, size in state.sizes.items()}
    frame = Frame(sizes, time_dim, state.attrs.get("units"))
    extras = {"observed": frame.map("observed value")} if observed else {}
    extras |= {"misfit": frame.series("squared forecast error over its expected size")} if misfit else {}
    if innovations:
        extras |= {name: frame.series(long_name) for name, long_name in _INNOVATIONS.items()}
        extras["rank_histogram"] = Variable(
            (time_dim, "decile"),
            frame.attrs("observations in each tenth of their forecast's distribution", False),
        )
    if log_likelihood:
        extras["log_likelihood"] = frame.series("log density of the observations given the earlier ones")
    extras |= {
        f"{name}_trace{end}": Variable((time_dim,), {"long_name": f"{text} {name} up to this time"})
        for name in traced
        for end, text in ESTIMATE_ENDS.items()
    }
    collectors = [*state_collectors(frame, options, quantiles=quantiles), Extras(frame, extras)]
    fixed = xr.Dataset(coords=state.coords).assign_coords({time_dim: time.variable}).compute()
    further = ({"member": options.members} if options.keep_draws else {}) | (
        {"decile": RANKS} if innovations else {}
    )
    return frame.layout(fixed, collectors, **further), collectors


def error_variable(state: xr.DataArray, variances: np.ndarray) -> xr.Variable:
    attrs = {"long_name": "standard deviation of the observation error"}
    attrs |= {"units": state.attrs["units"]} if "units" in state.attrs else {}
    return xr.Variable(state.dims, np.sqrt(variances).reshape(state.shape), attrs)


def final_estimates(names: list[str], last: Any) -> xr.Dataset:
    """`last` maps the names of the traces to their final values."""
    return xr.Dataset(
        {
            f"{name}{end or '_estimate'}": (
                (),
                float(last[f"{name}_trace{end}"]),
                {"long_name": f"{text} {name}"},
            )
            for name in names
            for end, text in ESTIMATE_ENDS.items()
        }
    )
