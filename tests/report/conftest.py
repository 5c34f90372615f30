"""Small results whose right pictures are known."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr


@pytest.fixture
def field():
    """A calibrated result on a grid across the date line, with land and gaps."""
    rng, dims, shape = np.random.default_rng(0), ("time", "lat", "lon"), (24, 8, 20)
    lon, lat = (np.arange(20) * 5.0 + 130 + 180) % 360 - 180, np.linspace(14, -14, 8)
    mean = np.sin(np.arange(24)[:, None, None] / 2 + np.arange(20) / 3) + lat[:, None] / 10
    mean[:, :2, :3] = np.nan
    truth = mean + 0.4 * rng.standard_normal(shape)
    noisy, lot = truth + 0.3 * rng.standard_normal(shape), rng.random(shape)
    maps = {
        "analysis_mean": mean,
        "analysis_sd": 0.4 + 0 * mean,
        "forecast_mean": mean + 1.2 * rng.standard_normal(shape),
        "forecast_sd": np.hypot(0.4, 1.2) + 0 * mean,
        "observed": np.where(lot < 0.6, noisy, np.nan),
        "held_out": np.where(lot > 0.7, noisy, np.nan),
    }
    return xr.Dataset(
        {name: (dims, values, {"units": "m s-1"}) for name, values in maps.items()}
        | {
            "obs_error_sd": 0.3,
            "overall_observed_rmse": ("method", [0.1, 1.2, 0.8]),
            "forecast_rmse": ("time", rng.random(24)),
            "overall_holdout_rmse": ("method", [0.5, 1.1, 0.9]),
            "overall_holdout_coverage": ("method", [0.95, 0.9, np.nan]),
        },
        {
            "time": pd.date_range("1990-01-01", periods=24, freq="MS"),
            "lat": lat,
            "lon": lon,
            "method": np.array(["analysis", "climatology", "persistence"], object),
        },
        {"lenkf_format": "assimilation", "status": "complete", "settings": json.dumps({"members": 50})},
    ).sortby("lon")


@pytest.fixture
def posterior():
    rng, mean = np.random.default_rng(0), np.r_[np.zeros(57), 3.0, -2.0, 900.0]
    values = {
        "posterior_mean": mean,
        "posterior_sd": np.full(60, 0.1),
        "posterior_lower": mean - 0.2,
        "posterior_upper": mean + 0.2,
        "inclusion_probability": np.r_[np.full(57, 0.01), 1, 0.9, np.nan],
        "rhat": np.full(60, 1.001),
        "ess": np.full(60, 2000.0),
    }
    return xr.Dataset(
        {name: ("parameter", value) for name, value in values.items()}
        | {"draws": (("chain", "draw", "parameter"), mean + 0.1 * rng.standard_normal((5, 40, 60)))},
        {"parameter": np.array([*(f"x{i}" for i in range(1, 60)), "intercept"], object)},
        {"lenkf_format": "inversion", "status": "complete"},
    )
