"""A field whose streaks lie on a slant."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from simulated_fields import anomalies, observe, rms

from lenkf_dist import assimilate
from lenkf_dist.models.field.bearing import turning
from lenkf_dist.models.field.geometry import on_sphere, tangents

SIDE, STEPS = 26, 5


@pytest.mark.parametrize(("bearing", "on_globe"), [(40, False), (-55, True)])
def test_gaps_are_filled_nearly_as_by_the_true_covariance(bearing, on_globe):
    rng, (north, east), angle = np.random.default_rng(0), np.indices((SIDE, SIDE)), np.radians(bearing)
    across = north * np.cos(angle) + east * np.sin(angle)
    along = east * np.cos(angle) - north * np.sin(angle)
    places = np.column_stack([across.ravel(), along.ravel() / 5])
    covariance = (1 + (apart := cdist(places, places) / 1.5)) * np.exp(-apart) + 1e-3 * np.eye(SIDE**2)
    truth = rng.standard_normal((STEPS, SIDE**2)) @ np.linalg.cholesky(covariance).T
    gaps = np.kron(rng.random((STEPS, 7, 7)) < 0.3, np.ones((4, 4), bool))[:, :SIDE, :SIDE].reshape(STEPS, -1)
    exact = [
        covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], values[~gap])
        for gap, values in zip(gaps, truth, strict=True)
    ]
    steps = np.arange(SIDE) - SIDE / 2
    axes = {"lat": 50 + steps / 10, "lon": 120 + steps / 10 / np.cos(np.radians(50))}
    coords = {"time": np.datetime64("2000-01-01", "ns") + np.arange(STEPS) * np.timedelta64(1, "D")}
    coords |= axes if on_globe else {"y": steps, "x": steps}
    seen = xr.DataArray(np.where(gaps, np.nan, truth).reshape(STEPS, SIDE, SIDE), coords, name="x0")
    result = assimilate(seen, members=16)
    filled = result.smoothed_mean.values.reshape(STEPS, -1)
    assert result.fitted_bearing == pytest.approx(bearing, abs=8)
    assert rms((filled - truth)[gaps]) < 1.15 * rms(np.concatenate(exact) - truth[gaps])


@pytest.mark.parametrize("seed", range(4))
def test_a_slant_that_one_smooth_image_has_by_chance_is_ignored(seed):
    truth = anomalies(stages=1, lat=np.arange(-30.0, 30, 2), lon=np.arange(0.0, 60, 2), seed=seed)
    assert assimilate(observe(truth), members=16).fitted_bearing == 0


@pytest.mark.parametrize("bearing", [-80, -30, 10, 45, 90])
def test_a_turn_keeps_distances_and_lays_the_first_axis_along_the_bearing(bearing):
    points = on_sphere(*np.random.default_rng(0).normal([-35, 20], 0.5, (50, 2)).T)
    rotation, (north, east) = turning(points, bearing), tangents(points).mean(axis=0)
    assert rotation @ rotation.T == pytest.approx(np.eye(3))
    assert np.degrees(np.arctan2(east @ rotation[:, 0], north @ rotation[:, 0])) == pytest.approx(
        bearing, abs=0.1
    )


def test_a_band_round_the_globe_is_not_turned():
    assert (turning(on_sphere(np.zeros(36), np.arange(0, 360, 10)), 45) == np.eye(3)).all()
