"""Dynamics that are learnt for a small network."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from simulated_fields import kalman

from lenkf_dist import assimilate
from lenkf_dist.models.field.network import LearntDynamics

# Stations whose partners are the farthest from them, which no kernel can say.
PARTNERS = np.eye(6) + 0.95 * np.roll(np.eye(6), 3, axis=1)
PROPAGATOR = 0.5 * np.eye(6)


def test_a_network_is_filled_nearly_as_its_own_law_would(tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.multivariate_normal(np.zeros(6), PARTNERS, 500)
    for stage in range(1, len(truth)):
        truth[stage] = PROPAGATOR @ truth[stage - 1] + np.sqrt(0.75) * truth[stage]
    gaps = rng.random(truth.shape) < 0.2
    places = {"lat": ("station", np.arange(6.0)), "lon": ("station", np.zeros(6))}
    coords = {"time": pd.date_range("2000", periods=500)} | places
    field = xr.DataArray(np.where(gaps, np.nan, truth), coords, ("time", "station"), "x")
    settings = {"shard_size": 64, "advection": False}
    assimilate(field[:480], tmp_path / "out.zarr", **settings)
    result = assimilate(field, tmp_path / "out.zarr", resume=True, **settings)
    exact, _ = kalman(field.values, PARTNERS, PROPAGATOR, np.full(6, 1e-6))
    best, filtered, smoothed = (
        np.sqrt(np.mean((np.asarray(mean) - truth)[gaps] ** 2))
        for mean in (exact, result.analysis_mean, result.smoothed_mean)
    )
    assert result.fitted_network and smoothed < filtered < 1.2 * best
    assert (
        0.91
        < np.mean(((result.smoothed_lower < truth) & (truth < result.smoothed_upper)).values[gaps])
        < 0.99
    )


@pytest.mark.parametrize("steps", [0.1, 1, 2.5])
def test_a_step_of_any_length_keeps_the_covariance(steps):
    network = LearntDynamics(0.6 * np.roll(np.eye(6), 1, axis=1), PARTNERS)
    carried = network.propagate(network.covariance.colour(np.eye(6)), steps)
    renewed = network.error(steps).colour(np.eye(6))
    np.testing.assert_allclose(carried.T @ carried + renewed.T @ renewed, PARTNERS / (1 - 0.36), atol=1e-12)
