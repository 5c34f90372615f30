"""The result of filtering a user's model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays
from lenkf_dist.results.assimilation import STATE_VARIABLES, Descriptions, assimilation_layout
from lenkf_dist.results.layout import Layout, Variable

ESTIMATE_ENDS = {
    "": "estimate of",
    "_lower": "lower end of the 95% interval of",
    "_upper": "upper end of the 95% interval of",
}


@dataclass(frozen=True)
class SampleSummary:
    """What a record takes from a stage's samples."""

    size: int  # components past these are augmented parameters
    intervals: bool
    draws: bool

    def __call__(self, samples: np.ndarray) -> Arrays:
        samples = samples[..., : self.size]
        summary = {"draws": samples[-1]} if self.draws else {}
        if self.intervals:
            summary["analysis_lower"], summary["analysis_upper"] = _interval(samples)
        return summary


def _interval(samples: np.ndarray) -> np.ndarray:
    """Quantiles that give a further draw a 95% chance of falling inside, however few the samples.

    Of n independent draws the k-th smallest leaves k/(n + 1) below it. A member's iterations count as
    fewer draws the more alike they are.
    """
    kept, members, size = samples.shape
    pooled = samples.reshape(-1, size)
    alike = np.mean(samples.mean(axis=0).var(axis=0) / (pooled.var(axis=0) + 1e-300))
    count = members / np.clip(alike, 1 / kept, 1)
    tail = max((0.025 * (count + 1) - 0.5) / count, 0)
    return np.quantile(pooled, [tail, 1 - tail], axis=0, method="hazen")


def state_template(like: Any, size: int) -> xr.DataArray:
    """The state's dimensions, coordinates and units: those of `like` if it has any."""
    if isinstance(like, xr.DataArray) and like.ndim:
        placeless = [name for name, coord in like.coords.items() if not coord.ndim]
        return xr.DataArray(
            np.zeros(like.shape), like.drop_vars(placeless).coords, like.dims, attrs=like.attrs
        )
    index = xr.Variable("state", np.arange(size), {"long_name": "component of the state", "units": "1"})
    return xr.DataArray(np.zeros(size), {"state": index}, "state")


def state_space_layout(
    time: xr.DataArray, state: xr.DataArray, *, observed: bool, misfit: bool, traced: list[str], draws: int
) -> Layout:
    time_dim, units = str(time.dims[0]), state.attrs.get("units")
    sizes = {time_dim: len(time)} | {str(dim): size for dim, size in state.sizes.items()}
    fixed = xr.Dataset(coords=state.coords).assign_coords({time_dim: time.variable}).compute()
    maps: Descriptions = STATE_VARIABLES | ({"observed": ("observed value", True)} if observed else {})
    series: Descriptions = (
        {"misfit": ("squared forecast error over its expected size", False)} if misfit else {}
    )
    layout = assimilation_layout(fixed, sizes, time_dim, maps=maps, series=series, units=units)
    variables = layout.variables | {
        f"{name}_trace{end}": Variable((time_dim,), {"long_name": f"{text} {name} up to this time"})
        for name in traced
        for end, text in ESTIMATE_ENDS.items()
    }
    if draws:
        attrs = {"long_name": "members of the analysis"} | ({"units": units} if units else {})
        variables["draws"] = Variable((time_dim, "member", *map(str, state.dims)), attrs)
    return Layout(fixed, variables, sizes | ({"member": draws} if draws else {}), time_dim)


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
