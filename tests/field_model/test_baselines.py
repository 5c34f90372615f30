"""Interpolation in time and in space, as baselines of the holdout."""

import numpy as np
import pytest
from simulated_fields import anomalies, observe

from lenkf_dist import assimilate

QUICK = {"model_error_sd": 0.5, "members": 16, "holdout": 0.2, "harmonics": 0}


def test_their_intervals_hold_and_time_is_interpolated_as_xarray_does():
    observed = observe(anomalies(stages=60, persistence=0.9, freq="D"), missing=0.1)
    result = assimilate(observed, **QUICK)
    rmse, coverage = (result[f"overall_holdout_{score}"].to_series() for score in ("rmse", "coverage"))
    errors = result.observed.interpolate_na("time") - result.held_out
    assert rmse.time_interpolation == pytest.approx(float(np.sqrt((errors**2).mean())), rel=0.03)
    assert rmse.smoothed < rmse.space_interpolation < 0.8 * rmse.climatology
    assert coverage.filter(like="interpolation").between(0.9, 0.98).tolist() == [True, True]


def test_new_steps_revise_them(tmp_path):
    observed = observe(anomalies(stages=12, lon=np.arange(0.0, 15, 3)))
    settings = QUICK | {"train_until": "2000-08"}
    assimilate(observed[:9], tmp_path / "out.zarr", **settings)
    resumed = assimilate(observed, tmp_path / "out.zarr", resume=True, **settings)
    scores = (
        one.holdout_rmse.sel(estimate="time_interpolation")
        for one in (resumed, assimilate(observed, **settings))
    )
    np.testing.assert_allclose(*scores)
