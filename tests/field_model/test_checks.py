"""What hidden values say of the spread, on errors whose law is known."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from simulated_fields import anomalies, observe, rms

from lenkf_dist import assimilate
from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.checks import Checks
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.mean_error import check_borrowed_means
from lenkf_dist.models.field.transforms import Transform

STAGES, CELLS = 300, 100


def checks_of(errors, classes=0):
    """Of estimates of 0 with unit variance."""
    stages, cells = np.indices(errors.shape).reshape(2, -1)
    zeros, ones = np.zeros(errors.size), np.ones(errors.size)
    rows = zeros, ones, errors.ravel(), zeros, zeros, ones, classes + 0 * cells, cells, stages
    return Checks.of([[{"analysis": np.array(rows)}]], "analysis")


def test_each_class_of_cells_gets_the_variance_that_its_errors_have():
    classes = np.arange(STAGES * CELLS) % 3
    errors = np.random.default_rng(0).standard_normal(len(classes)) * np.array([2, 1.5, 1])[classes]
    found = checks_of(errors.reshape(STAGES, CELLS), classes).calibration(Transform(), False)
    assert found.variance(np.ones(3), np.zeros(3), np.arange(3)) == pytest.approx([4, 2.25, 1], rel=0.06)


@pytest.mark.parametrize("powers", [(0, 0), (2, 0), (1, 2)])
@pytest.mark.parametrize("noise", [0, 2])
def test_the_powers_of_roughness_are_those_that_the_errors_have(powers, noise):
    rng = np.random.default_rng(0)
    of_cells, of_stages = np.exp(rng.normal(0, 0.5, CELLS)), np.exp(rng.normal(0, 0.5, STAGES))
    variance = 3 * np.outer(of_stages ** powers[1], of_cells ** powers[0])
    checks = checks_of(np.sqrt(variance + noise) * rng.standard_t(5, variance.shape))
    checks = checks._replace(noise=checks.noise + noise).roughened(of_cells, of_stages)
    assert checks.calibration(Transform(), False).widening.powers == pytest.approx(powers, abs=0.2)


def test_intervals_hold_although_a_ceiling_cuts_some_of_them():
    errors = 2 * np.random.default_rng(0).standard_normal((STAGES, CELLS))
    ceiling = np.where(np.arange(errors.size) % 5, np.inf, 2.0)
    factor = checks_of(errors)._replace(ceiling=ceiling).calibration(Transform(), False).factor
    is_inside = abs(errors.ravel()) < stats.norm.ppf(0.975) * np.sqrt(np.minimum(factor, ceiling))
    assert factor > 5 and is_inside.mean() == pytest.approx(0.95, abs=0.002)


def test_censoring_is_favoured_where_errors_depend_on_the_estimate():
    rng, bounded = np.random.default_rng(0), Transform(lower=0)
    mean = rng.uniform(-1, 3, (STAGES, CELLS))
    values = np.maximum(mean + np.exp(mean - 2) * rng.standard_normal(mean.shape), 0)
    assert checks_of(values)._replace(mean=mean.ravel()).favours_censoring(bounded)


def test_a_shape_is_skewed_only_where_the_errors_are():
    rng, levels = np.random.default_rng(0), np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    found = ErrorShape.skewed(rng.gamma(4, 0.5, 20_000) - 2).at(stats.norm.ppf(levels)[:, None], np.zeros(1))
    assert found[:, 0] == pytest.approx(stats.gamma(4, -2, 0.5).ppf(levels), abs=0.06)
    even = ErrorShape.skewed(rng.laplace(size=20_000)).errors[0]
    assert even == pytest.approx(-even[::-1])


def test_a_skew_does_not_move_a_sharp_peak_of_errors():
    rng = np.random.default_rng(0)
    errors = np.where(rng.random(20_000) < 0.7, rng.normal(0, 0.01, 20_000), rng.normal(1, 2, 20_000))
    assert abs(ErrorShape.skewed(errors).at(np.zeros((1, 1)), np.zeros(1))) < 0.01


def test_intervals_hold_in_lasting_outages_of_stations_that_wander_on_their_own():
    rng, steps, stations = np.random.default_rng(0), 120, 160
    slow = gaussian_filter1d(rng.standard_normal((steps, stations)), 2.5, axis=0, mode="wrap")
    gaps = (rng.random((steps // 8, stations)) < 0.25).repeat(8, axis=0)
    coords = {name: ("station", rng.uniform(0, 10, stations)) for name in ("lat", "lon")}
    coords["time"] = np.datetime64("2000-01-01", "ns") + np.arange(steps) * np.timedelta64(1, "D")
    seen = xr.DataArray(np.where(gaps, np.nan, slow), coords, ("time", "station"), "x")
    lower, upper = assimilate(seen, members=32, quantiles=[0.025, 0.975]).predicted_quantile.values
    assert ((lower < slow) & (slow < upper))[gaps].mean() == pytest.approx(0.95, abs=0.025)


def test_a_few_errors_that_are_drawn_many_times_do_not_set_a_shape():
    errors, estimates = np.random.default_rng(0).standard_normal(6000), np.arange(6000.0)
    errors[-1500:], repeats = np.repeat([-1.0, -2, -3], 500), np.where(estimates < 4500, 1, 500)
    assert ErrorShape.by_estimate(errors, estimates, repeats).at(np.zeros((1, 1)), estimates[-1:]) > -0.5


def test_cells_that_are_never_observed_have_intervals_of_about_the_right_width():
    truth = anomalies(stages=60, lat=np.arange(-12.0, 13, 1.5), lon=np.arange(0.0, 30, 1.5))
    truth += 4 * np.sin(truth.lat / 4) * np.cos(truth.lon / 5)
    never = truth[0].copy(data=np.random.default_rng(0).random(truth[0].shape) < 0.2).drop_vars("time")
    result = assimilate(observe(truth).where(~never), mask="all", members=32)
    assert 0.6 < rms(((result.smoothed_mean - truth) / result.smoothed_sd).where(never)) < 1.25


@pytest.mark.parametrize(("is_smooth", "most"), [(True, 0.5), (False, 1.02)])
def test_the_mean_of_a_cell_without_data_follows_the_bend_of_a_smooth_one(is_smooth, most):
    rng, points = np.random.default_rng(0), np.indices((24, 24), float).reshape(2, -1).T
    means = np.sin(points[:, :1] / 2) * np.cos(points[:, 1:] / 3) if is_smooth else rng.normal(size=(576, 1))
    has_data = (rng.random(576) > 0.25) | (abs(points - 11.5).max(axis=1) > 9)
    gram = 50.0 * has_data[:, None, None]

    def averaged(cells):
        kept = gram * cells[:, None, None]
        return Neighbours(points).regress(kept, kept[:, 0] * means, np.array([0.01]))

    plain = averaged(has_data)
    shifts, _ = check_borrowed_means(points, np.ones((50, 1)), gram, plain, averaged)
    assert not shifts[has_data].any()
    assert rms((plain + shifts - means)[~has_data]) < most * rms((plain - means)[~has_data])
