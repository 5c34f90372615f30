"""Intervals that hold in the rough and in the smooth parts of a field, and in its stormy and calm steps."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from simulated_fields import rms

from lenkf_dist import assimilate

STEPS, SIDE = 40, 30


def patterns(seed, width):
    noise = np.random.default_rng(seed).standard_normal((STEPS, SIDE, SIDE))
    smoothed = gaussian_filter(noise, (0, width, width), mode="wrap")
    return smoothed / smoothed.std()


GAPS = patterns(0, 2) > 0.8


def standardised_errors(truth):
    time = np.datetime64("2000-01-01", "ns") + np.arange(STEPS) * np.timedelta64(1, "D")
    seen = xr.DataArray(np.where(GAPS, np.nan, truth), {"time": time, "y": range(SIDE), "x": range(SIDE)})
    result = assimilate(seen.rename("x0"))
    assert (result.smoothed_sd <= result.analysis_sd * (1 + 1e-6)).all()
    assert (result.analysis_sd <= result.forecast_sd * (1 + 1e-6)).all()
    return ((result.smoothed_mean - truth) / np.hypot(result.smoothed_sd, result.obs_error_sd)).values


def test_intervals_follow_the_roughness_of_a_place_where_its_variance_is_the_same():
    fine = np.where(np.arange(SIDE) < SIDE // 2, 0.1, 0.7)
    errors = standardised_errors(np.sqrt(1 - fine**2) * patterns(1, 5) + fine * patterns(2, 1))
    smooth, rough = (rms(errors[..., part][GAPS[..., part]]) for part in (slice(12), slice(-12, None)))
    # One variance for both halves would give 0.27 in the smooth one.
    assert 0.6 < smooth < 1.1 and rough == pytest.approx(1, abs=0.15)


def test_intervals_follow_the_roughness_of_a_step():
    is_stormy = (np.random.default_rng(3).random(STEPS) < 0.3)[:, None, None]
    errors = standardised_errors(patterns(1, 5) + np.where(is_stormy, 0.6, 0.15) * patterns(2, 1))
    calm, stormy = (rms(errors[GAPS & steps]) for steps in (~is_stormy, is_stormy))
    assert calm == pytest.approx(1, abs=0.2) and stormy == pytest.approx(1, abs=0.15)
