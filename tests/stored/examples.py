"""Small calls that, between them, use every released keyword and job key and give every kind of result."""

import json
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from stored.runs import BLACK_BOX, NOISES, PLAIN, own

import lenkf_dist

RUNNING = {"output": "out.nc", "overwrite": True, "resume": False, "progress": False, "seed": 1, "workers": 0}
RUNNING |= {"memory_limit": "4GB", "checkpoint_seconds": 30, "worker_timeout": 60}
TEXT = {"encoding": "utf-8", "delimiter": ",", "decimal": ".", "date_order": "ymd", "skip_rows": 0}
POINTS = TEXT | {"inputs": "points.csv", "var": "x", "time_var": "time", "lat_var": "lat", "lon_var": "lon"}
POINTS |= {"error_var": "sd", "grid": 3, "time_step": "1month"}
GRID = {"inputs": "grid.nc", "var": "x", "sel": ["lat=0:3"], "missing_value": -999}
GRID |= {"time_units": "days since 2000-01-01", "calendar": "noleap"}
CHAIN = {"members": 8, "shard_size": 4, "scheme": "paper", "iterations": 4, "burn_in": 1, "batch_size": 3}
CHAIN |= {"step_size": 1e-4, "step_decay": 0.5}
SCORED = {"holdout": 0.3, "train_until": "2000-08"}
GIVEN = {"harmonics": 0, "persistence": 0.5, "correlation_length": 500, "model_error_sd": 1}
BOUNDS = {"family": "censored", "lower_bound": 0, "upper_bound": 2}
SPARSE = {"prior": "spike-slab", "prior_sd": 2, "spike_sd": 0.1, "prior_inclusion": 0.3}
SAMPLER = {"method": "lenkf", "step_plateau": 2, "split": 0.8, "draws": 16}

FIELD = {"inputs": "grid.nc", "var": "x", "model": "field", "members": 8, "model_error_sd": 1}
LSTM = {"inputs": "grid.nc", "var": "x", "model": "lstm", "hidden_units": 2, "lags": 1, "iterations": 2}
OWN = {"inputs": "series.nc", "var": "x", "model": own(model=PLAIN).settings["model"], "members": 8}
TABLE = {"table": "table.csv", "response": "x", "columns": ["lat", "lon"], "members": 8, "stages": 8}
NAMED_MODEL = own(model=PLAIN | {"positions": np.arange(4)}).settings["model"]  # by job files
LETKF = own(model={"positions": np.arange(4)}).settings["model"]
NONLINEAR = own(model={"observe": np.arcsinh}).settings["model"]
WORKBOOK = {"sheet": "one"}
STATIONS = WORKBOOK | {"inputs": "readings.xlsx", "station_var": "site", "stations": "sites.csv"}
NAMED = {"inputs": "month_*.nc", "time_from_name": "%Y%m"}
SMOOTHED = {"smooth": True, "advection": False, "quantiles": "0.1,0.9", "draws": 2, "mask": "all"}
SMOOTHED |= {"gap_shift": False}
MOMENTS = {"prior_mean": [0, 0], "prior_covariance": [1, 0.01]}
WATCHED = {"diagnostics": True, "reject_beyond": 6, "replace_failed": True}

# By the set of keywords that they draw on, and then by name.
EXAMPLES = {
    "assimilate field": {
        "points": FIELD | POINTS | RUNNING | SCORED,
        "paper": FIELD | GRID | CHAIN | GIVEN | {"predictive": "mixture", "obs_error_sd": 0.5},
        "censored": FIELD | BOUNDS | SCORED | {"var": "count", "latent_sd": 1, "iterations": 2},
        "multinomial": FIELD | {"var": "count", "family": "multinomial", "iterations": 2},
        "stations": FIELD | STATIONS | {"transform": "none", "smooth": False, "advection": False},
        "smoothed": FIELD | NAMED | SMOOTHED | {"var": "count", "transform": "sqrt", "model_error_sd": None},
    },
    "assimilate lstm": {
        "points": LSTM | POINTS | RUNNING | SCORED | {"members": 4},
        "paper": LSTM | GRID | CHAIN | {"split": 0.8, "noise_variance": 1e-3},
        "sgd": LSTM | {"method": "sgd"},
        "stations": LSTM | STATIONS | {"method": "sgd"},
        "named": LSTM | NAMED | {"method": "sgd"},
    },
    "assimilate own": {
        "draws": OWN | RUNNING | {"keep_draws": True, "timeout": 60},
        "paper": OWN | CHAIN | {"model": NONLINEAR, "predictive": "mixture", "split": 0.8},
        "enkf": OWN | {"method": "enkf"},
        "letkf": OWN | {"model": LETKF, "method": "letkf", "localisation": 2, "inflation": 1.1},
        "censored": OWN | BOUNDS | {"var": "count", "predictive": "gaussian", "iterations": 2},
        "augmentation": OWN | {"estimate": {"decay": 0.1}, "estimator": "augmentation"},
        "em": OWN | {"estimate": NOISES, "estimator": "em", "passes": 2},
        "stochastic": OWN | {"estimate": NOISES, "estimator": "stochastic", "passes": 2},
        "smoothed": OWN | WATCHED | {"smooth": True},
        "iterated": OWN | {"iterated": True},
    },
    "invert": {
        "linear": TABLE | TEXT | RUNNING | {"drop_missing": True, "predict": "table.csv"},
        "paper": TABLE | CHAIN | SAMPLER | SPARSE | {"noise_sd": 1, "intercept": False},
        "network": TABLE | {"model": "network", "hidden_units": [2], "scheme": "paper", "noise_sd": 1},
        "noise column": TABLE | {"noise_column": "sd", "estimator": "em"},
        "noise covariance": TABLE | {"noise_covariance": "covariance.txt"},
        "censored": TABLE | BOUNDS | {"response": "count", "latent_sd": 1, "predict": "table.csv"},
        "multinomial": TABLE | {"response": "count", "family": "multinomial", "predict": "table.csv"},
        "poisson": TABLE
        | WORKBOOK
        | {"table": "table.xlsx", "response": "count", "family": "poisson"}
        | {"missing_value": -999},
        "logit": {"table": "sky.csv", "response": "sky", "family": "bernoulli", "link": "logit"}
        | {"exclude": ["x"], "prior_sd": 1, "members": 8, "stages": 8},
        "black box": TABLE | BLACK_BOX | {"max_calls": 400, "replace_failed": True} | MOMENTS,
        "prior members": TABLE | {"prior_members": np.eye(4, 3)},
    },
    "ingest field": {
        "points": POINTS | {"output": "out.zarr", "overwrite": True},
        "grid": GRID | {"output": "out.zarr"},
        "stations": STATIONS
        | {name: RUNNING[name] for name in RUNNING.keys() - {"seed"}}
        | {"output": "out.zarr"},
        "named": NAMED | {"var": "x", "output": "out.zarr"},
    },
    "ingest table": {
        "classes": TEXT
        | {"inputs": "table.csv", "output": "out.zarr", "response": "count", "columns": ["lat"]}
        | {"categorical_response": True, "drop_missing": True, "noise_column": "sd", "block_size": 2},
        "workbook": WORKBOOK
        | {
            "inputs": "table.xlsx",
            "output": "out.zarr",
            "response": "x",
            "missing_value": -999,
            "overwrite": True,
        },
        "labels": {"inputs": "sky.csv", "output": "out.zarr", "response": "x", "exclude": ["sky"]},
    },
    "predict": {
        "draws": TEXT | {"table": "table.csv", "level": 0.9, "keep_draws": True},
        "missing": TEXT | {"table": "table.csv", "drop_missing": True, "missing_value": -999},
        "workbook": WORKBOOK | {"table": "table.xlsx", "model": None},
    },
}

PYTHON_ONLY = [EXAMPLES["invert"]["black box"], EXAMPLES["invert"]["prior members"]]

QUEUE = {"cores": 2, "memory": "4GB", "jobs": 2, "walltime": "00:10:00", "queue": "short", "account": "a1"}
QUEUE |= {"directives": ["--nice"], "prologue": ["true"], "interface": "lo", "log_directory": "logs"}
CLUSTERS = {
    "local": {"workers": 1, "memory_limit": "4GB"},
    "slurm": QUEUE | {"tls": False},
    "pbs": QUEUE | {"tls": False},
    "mpi": {"memory_limit": "4GB", "interface": "lo", "tls": False},
}


def write_inputs():
    rng = np.random.default_rng(0)
    coords = {"time": xr.date_range("2000", periods=10, freq="MS"), "lat": [0.0, 3, 6], "lon": [0.0, 3, 6, 9]}
    x = xr.DataArray(rng.standard_normal((10, 3, 4)), coords, attrs={"units": "K"})
    grid = xr.Dataset({"x": x, "count": x.copy(data=rng.integers(0, 3, x.shape)).drop_attrs()})
    grid.to_netcdf("grid.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    grid.isel(lat=0, drop=True).to_netcdf("series.nc")
    points = grid.to_dataframe().reset_index().assign(sd=0.5)
    points.to_csv("points.csv", index=False)
    points.drop(columns="time")[:24].to_csv("table.csv", index=False)
    labels = {"soil": ["clay", "loam", "sand"] * 8, "sky": ["clear", "cloud"] * 12}
    points[["x"]][:24].assign(**labels).to_csv("sky.csv", index=False)
    pd.read_csv("table.csv").to_excel("table.xlsx", sheet_name="one", index=False)
    readings = points.assign(site=[f"s{row % 12}" for row in range(len(points))])
    readings[["time", "site", "x"]].to_excel("readings.xlsx", sheet_name="one", index=False)
    readings[["site", "lat", "lon"]][:12].to_csv("sites.csv", index=False)
    for month in range(7):
        grid.isel(time=month, drop=True).to_netcdf(f"month_2000{month + 1:02}.nc")
    pd.DataFrame(np.eye(2) + 0.5).to_csv("covariance.txt", header=False, index=False)


def call(entry, keywords):
    function = getattr(lenkf_dist, entry.split()[0])
    if entry == "predict":
        function = partial(function, result=lenkf_dist.invert(**TABLE))
    return function(**keywords)


def outline(result):
    """A line for each variable with its dimensions, each attribute and each stored setting."""
    lines = [f"@{name}" for name in result.attrs]
    lines += [f"setting {name}" for name in json.loads(result.attrs.get("settings", "{}"))]
    for name, variable in result.variables.items():
        lines += [f"{name}({', '.join(variable.dims)})", *(f"{name}@{key}" for key in variable.attrs)]
        if variable.dims == (name,) and variable.dtype.kind in "OUT":
            lines += [f"{name}={label}" for label in variable.values]
    return sorted(lines)
