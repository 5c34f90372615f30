"""What an assimilation result holds, for any model: its variables and each stage's record."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from lenkf_dist.core.method import Arrays
from lenkf_dist.results.layout import Layout, Variable

# name: (long name, whether it is in the data's units)
Descriptions = dict[str, tuple[str, bool]]

STATE_VARIABLES: Descriptions = {
    "analysis_mean": ("mean given the observations up to this time", True),
    "analysis_sd": ("standard deviation of the analysis", True),
    "analysis_lower": ("lower end of the 95% interval of the analysis", True),
    "analysis_upper": ("upper end of the 95% interval of the analysis", True),
    "forecast_mean": ("mean given the observations before this time", True),
    "forecast_sd": ("standard deviation of the forecast", True),
}
Z95 = 1.959963984540054


def state_record(forecast: tuple[np.ndarray, np.ndarray], analysis: tuple[np.ndarray, np.ndarray]) -> Arrays:
    """`STATE_VARIABLES` from two pairs of mean and variance."""
    mean, sd = analysis[0], np.sqrt(analysis[1])
    return {
        "analysis_mean": mean,
        "analysis_sd": sd,
        "analysis_lower": mean - Z95 * sd,
        "analysis_upper": mean + Z95 * sd,
        "forecast_mean": forecast[0],
        "forecast_sd": np.sqrt(forecast[1]),
    }


def assimilation_layout(
    fixed: xr.Dataset,
    sizes: dict[str, int],
    time_dim: str,
    *,
    maps: Descriptions,
    series: Descriptions,
    units: str | None = None,
    dtype: DTypeLike = np.float64,
) -> Layout:
    """`maps` lie on all of `sizes`, in its order, and `series` on time alone."""

    def attrs(long_name: str, in_units: bool) -> dict[str, Any]:
        unit = units if in_units else "1"
        return {"long_name": long_name} | ({"units": unit} if unit else {})

    variables = {name: Variable(tuple(sizes), attrs(*text), dtype) for name, text in maps.items()}
    variables |= {name: Variable((time_dim,), attrs(*text)) for name, text in series.items()}
    return Layout(fixed, variables, sizes, time_dim)
