"""Write an example of every stored format: `python tests/stored/make_example.py NAME.zip`.

Run it once for each release that changes a format, and never replace an earlier archive.
"""

import contextlib
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import lenkf_dist

JOB = """format_version = 1

[assimilate]
inputs = "field.zarr"
output = "from_job.nc"
model_error_sd = 1.0

[cluster]
kind = "local"
workers = 0
"""


# Not a Python function, whose digest would change with the interpreter's bytecode.
OWN_MODEL = lenkf_dist.StateSpaceModel(
    propagate=partial(np.multiply, 0.9),
    initial_mean=[0, 0],
    initial_covariance=1,
    model_noise=0.5,
    observation_noise=1,
)
GRIDDED_RUNS = {
    "field": {"members": 8, "train_until": "2000-08"},
    "lstm": {"model": "lstm", "members": 4, "hidden_units": 2, "lags": 1, "train_until": "2000-08"},
    # Since 0.3.0.
    "bounded": {"members": 8, "transform": "sqrt", "lower_bound": -5, "quantiles": [0.1, 0.9], "draws": 2},
}


def write_examples():
    rng = np.random.default_rng(0)
    coords = {"time": xr.date_range("2000", periods=10, freq="MS"), "lat": [0.0, 5], "lon": [0.0, 5, 10]}
    field = xr.DataArray(rng.standard_normal((10, 2, 3)), coords, name="x")
    lenkf_dist.ingest(field, "field.zarr")
    for name, settings in GRIDDED_RUNS.items():
        lenkf_dist.assimilate(field[:9], f"{name}_result.zarr", **settings)
    lenkf_dist.assimilate(field.values[:9, :, 0], "own_result.nc", model=OWN_MODEL, members=8)
    table = field.to_dataframe().reset_index()[["lon", "x"]]
    lenkf_dist.ingest(table, "table.zarr", response="x")
    lenkf_dist.invert("table.zarr", "posterior.zarr", draws=20)
    Path("job.toml").write_text(JOB)


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    if archive.exists():
        sys.exit(f"{archive} exists")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_examples()
        shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
