"""Stores of each format open, and a run keeps the reading of its files that it began with."""

import shutil
from pathlib import Path

import numpy as np
import xarray as xr

import lenkf_dist
from lenkf_dist.observations.fields.store import FieldStore

HERE = Path(__file__).parent


def test_a_field_store_of_format_2(tmp_path):
    shutil.unpack_archive(HERE / "field_store_2.zip", tmp_path)
    store = FieldStore(tmp_path / "field.zarr")
    assert store.has_errors and not store.is_binned and store.grid.projection == "crs"
    assert store.masked == {"do not meet --sel qc=1": 1}
    np.testing.assert_array_equal([store.read(0), store.read_weights(0)], [[np.nan, 1, 2, 3], [0, 4, 4, 4]])


def test_a_table_store_of_format_2_and_its_logistic_posterior(tmp_path):
    """Crops fail on 1 of 4 plots of clay and on 3 of 4 of loam."""
    shutil.unpack_archive(HERE / "table_store_2.zip", tmp_path)
    settings = {"family": "bernoulli", "link": "logit", "draws": 320}
    result = lenkf_dist.invert(tmp_path / "table.zarr", tmp_path / "posterior.nc", resume=True, **settings)
    assert (result["parameter"].values.tolist(), result.event) == (["soil[loam]", "intercept"], "lost")
    chances = lenkf_dist.predict(result, {"soil": ["loam", "clay"]})["prediction_mean"]
    np.testing.assert_allclose(chances, [0.75, 0.25], atol=0.02)


def test_a_run_of_0_2_0_resumes_although_its_file_would_now_be_read_otherwise(tmp_path):
    """It ran on the first 8 steps, and saw neither latCell nor the dates."""
    shutil.unpack_archive(HERE / "unplaced_0.2.0.zip", tmp_path)
    before = xr.open_zarr(tmp_path / "result.zarr").load()
    after = lenkf_dist.assimilate(
        tmp_path / "cells.nc", tmp_path / "result.zarr", var="x", members=4, model_error_sd=1, resume=True
    )
    np.testing.assert_array_equal(after.analysis_mean[:8], before.analysis_mean)
    assert after["time"].values.tolist() == list(range(9)) and np.isfinite(after.analysis_sd[8]).all()
