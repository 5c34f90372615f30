"""One image whose gaps depend on its values."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from simulated_fields import rms

from lenkf_dist import assimilate

SIDE = 80


def pattern(seed, *widths):
    rng = np.random.default_rng(seed)
    parts = (gaussian_filter(rng.standard_normal((SIDE, SIDE)), width) for width in widths)
    return sum(part / part.std() for part in parts) / np.sqrt(len(widths))


def images(*values):
    time = np.datetime64("2000-01-01", "ns") + np.arange(len(values)) * np.timedelta64(1, "D")
    return xr.DataArray(np.array(values), {"time": time, "y": range(SIDE), "x": range(SIDE)}, name="x0")


TRUTH, CLOUDS = pattern(0, 0.6, 1.5, 3), pattern(1, 2)
GAPS = CLOUDS > 0.5


def bias(result, truth, gaps, stage=0):
    return (result.smoothed_mean[stage].values - truth)[gaps].mean()


def test_a_field_that_is_warmer_under_and_around_its_gaps_is_filled_without_bias(tmp_path):
    truth, path = TRUTH + 2 * gaussian_filter(1.0 * GAPS, 1.1), tmp_path / "out.zarr"
    seen = np.where(GAPS, np.nan, truth)
    plain, shifted = assimilate(images(seen), members=16, gap_shift=False), assimilate(images(seen), path)
    assert bias(plain, truth, GAPS) < -0.6 and abs(bias(shifted, truth, GAPS)) < 0.2
    assert shifted.fitted_gap_shift > 0 and "fitted_gap_shift" not in plain.attrs

    later = assimilate(images(seen, np.where(GAPS, np.nan, TRUTH)), path, resume=True)
    assert abs(bias(later, truth, GAPS)) < 0.2
    assert abs(bias(later, TRUTH, GAPS, 1)) < 0.2


def test_gaps_that_favour_high_values_are_filled_with_less_error():
    gaps = CLOUDS + 0.8 * TRUTH > 0.7
    seen = images(np.where(gaps, np.nan, TRUTH))
    before, after = (assimilate(seen, members=16, gap_shift=on).smoothed_mean[0] for on in (False, True))
    assert rms((after.values - TRUTH)[gaps]) < 0.9 * rms((before.values - TRUTH)[gaps])


def test_a_rise_towards_masked_land_does_not_shift_the_clouds():
    land = pattern(5, 7) > 0.5
    truth, clouds = TRUTH + 4 * gaussian_filter(1.0 * land, 3), (pattern(7, 3) > 0.9) & ~land
    result = assimilate(images(np.where(land | clouds, np.nan, truth)), members=16, mask=~land)
    assert "fitted_gap_shift" not in result.attrs and abs(bias(result, truth, clouds)) < 0.15


def test_a_rise_towards_land_that_is_not_masked_seldom_shifts_them():
    shifted = 0
    for land in (pattern(seed, 7) > 0.5 for seed in range(10, 18)):
        truth, clouds = TRUTH + 4 * gaussian_filter(1.0 * land, 3), pattern(7, 3) > 0.9
        result = assimilate(images(np.where(land | clouds, np.nan, truth)), members=16, smooth=False)
        shifted += "fitted_gap_shift" in result.attrs
    assert shifted <= 2


@pytest.mark.parametrize("spoilt", [0, 6])
def test_clouds_shift_nothing_even_if_they_chill_their_edges(spoilt):
    cover = gaussian_filter(GAPS * 1.0, 1) * np.random.default_rng(2).random(TRUTH.shape)
    seen = np.where(GAPS, np.nan, TRUTH - spoilt * cover)
    assert "fitted_gap_shift" not in assimilate(images(seen), members=16).attrs
