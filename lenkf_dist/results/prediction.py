"""What a prediction holds."""

import numpy as np
import xarray as xr

_LONG_NAMES = {
    "prediction_mean": "mean of a new response",
    "prediction_sd": "standard deviation of a new response",
    "prediction_lower": "lower end of the interval for a new response",
    "prediction_upper": "upper end of the interval for a new response",
    "fitted_lower": "lower end of the interval for the mean response",
    "fitted_upper": "upper end of the interval for the mean response",
    "fitted_draws": "mean response under each draw",
    "probability": "probability of each class",
}


def prediction_result(arrays: dict[str, np.ndarray], result: xr.Dataset, level: float) -> xr.Dataset:
    dataset, more = xr.Dataset(), {"probability": ("category",), "fitted_draws": ("chain", "draw")}
    for name, values in arrays.items():
        dims = more.get(name, ())
        attrs = {"long_name": _LONG_NAMES[name]} | (
            {"level": level} if name.endswith(("lower", "upper")) else {}
        )
        dataset[name] = ("row", *dims), values.reshape(-1, *(result.sizes[dim] for dim in dims)), attrs
        dataset = dataset.assign_coords({dim: result[dim] for dim in dims})
    return dataset
