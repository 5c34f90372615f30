"""Scores of predictions, stage by stage and over a run."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from lenkf_dist.core.laws import nearest_turn
from lenkf_dist.core.moments import Z95

ESTIMATES = ("analysis", "forecast", "climatology", "persistence")
INTERPOLATIONS = ("time_interpolation", "space_interpolation")  # beside them, with a holdout
# name: (long name, whether it is in the data's units)
SCORES = {
    "rmse": ("root mean squared error", True),
    "crps": ("continuous ranked probability score", True),
    "coverage": ("share inside the 95% interval", False),
}
# prefix of the variables: what they are scored on
TARGETS = {"observed": "the assimilated observations", "holdout": "the hidden observations"}


def gaussian_scores(
    values: np.ndarray, mean: np.ndarray, variance: np.ndarray, period: float | None = None
) -> np.ndarray:
    """`SCORES`, in order. All are NaN if there is nothing to score."""
    if not len(values):
        return np.full(len(SCORES), np.nan)
    errors, sd = (nearest_turn(values, mean, period) if period else values) - mean, np.sqrt(variance)
    z = np.abs(errors) / sd
    crps = sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - 1 / np.sqrt(np.pi))
    return np.array([np.sqrt(errors @ errors * len(z)), crps.sum(), np.count_nonzero(z < Z95)]) / len(z)


def overall_scores(stages: xr.Dataset, time_dim: str) -> xr.Dataset:
    """Pool each per-stage score over `stages`, as if their values had been scored at once."""
    pooled = {}
    for target in (target for target in TARGETS if f"{target}_count" in stages):
        counts = np.nan_to_num(stages[f"{target}_count"].values)
        for score in SCORES:
            series, power = stages[f"{target}_{score}"], 2 if score == "rmse" else 1
            values = series.variable.transpose(..., time_dim).values ** power
            weights = np.where(np.isnan(values), 0, counts)
            with np.errstate(invalid="ignore"):  # NaN where nothing was scored
                mean = (np.nansum(weights * values, axis=-1) / weights.sum(axis=-1)) ** (1 / power)
            pooled[f"overall_{target}_{score}"] = ("estimate", mean, series.attrs)
    return xr.Dataset(pooled)
