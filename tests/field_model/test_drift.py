"""Advection: finding a drift, carrying the field along it, and smoothing through it."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter, map_coordinates
from simulated_fields import exact_smoother

from lenkf_dist import assimilate
from lenkf_dist.core.method import at_once
from lenkf_dist.core.stage import Collector
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives import make_predictive
from lenkf_dist.methods.smoother import smoother
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.drift import Drift, fit_drift
from lenkf_dist.models.field.geometry import coarse_to_fine
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.mean_error import MeanError
from lenkf_dist.models.field.model import FieldFit, FieldModel, ObservationError
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.options import FilterOptions


def moving(speed, stages=40, side=32, persistence=0.95):
    """Each row moves along x at its `speed`, around a closed channel."""
    rng, (y, x) = np.random.default_rng(0), np.indices((side, side))
    maps = gaussian_filter(rng.standard_normal((stages, side, side)), (0, 2, 2), mode="wrap")
    for stage in range(1, stages):
        carried = map_coordinates(maps[stage - 1], [y, x - speed(y)], mode="grid-wrap")
        maps[stage] = persistence * carried + np.sqrt(1 - persistence**2) * maps[stage]
    return maps / maps.std()


def grid(side):
    points = np.indices((side, side)).reshape(2, -1).T.astype(float)
    order = coarse_to_fine(points)
    return points[order], order


@pytest.mark.parametrize(
    "speed", [lambda y: 0.4 + 0 * y, lambda y: -3 + 0 * y, lambda y: 1.5 * np.cos(2 * np.pi * y / 32)]
)
def test_a_drift_is_found_through_gaps(speed):
    points, order = grid(32)
    maps = moving(speed).reshape(40, -1)[:, order]
    maps[np.random.default_rng(1).random(maps.shape) < 0.3] = np.nan
    found, wanted = fit_drift(points, maps[:-1].T, maps[1:].T).displacements, speed(points[:, 0])
    assert np.sqrt(np.mean((found[:, 1] - wanted) ** 2 + found[:, 0] ** 2)) < 0.3 * np.sqrt(
        np.mean(wanted**2)
    )


@pytest.mark.parametrize("persistence", [0, 0.9])
def test_none_is_found_in_a_field_at_rest(persistence):
    points, order = grid(32)
    maps = moving(lambda y: 0 * y, persistence=persistence).reshape(40, -1)[:, order]
    assert fit_drift(points, maps[:-1].T, maps[1:].T) is None


def test_following_it_fills_gaps_far_better():
    truth = xr.DataArray(moving(lambda y: 2 + 0 * y, 16, 16), dims=("time", "y", "x"), name="v")
    clouds = gaussian_filter(np.random.default_rng(2).standard_normal(truth.shape), (0, 2, 2))
    observed = truth.where(clouds > np.quantile(clouds, 0.4))
    followed, still = (assimilate(observed, advection=advection) for advection in (True, False))
    errors = [
        float(((one.smoothed_mean - truth).where(observed.isnull()) ** 2).mean()) for one in (followed, still)
    ]
    assert (followed.fitted_advection, still.fitted_advection) == (1, 0)
    assert errors[0] < 0.5 * errors[1]
    inside = (followed.smoothed_lower < truth) & (truth < followed.smoothed_upper)
    assert 0.9 < inside.where(observed.isnull()).mean() < 0.99


class Rows:
    has_errors = False

    def __init__(self, values):
        self.read, self.read_weights = values.__getitem__, lambda stage: None


class Members(Collector):
    def collect(self, samples):
        return samples[-1]

    def record(self, conclusion, parts):
        return conclusion.trail | {"members": np.concatenate(parts)}


def records(method, stages):
    state, found = method.start(at_once), {}
    for stage in stages:
        state, found[stage] = method.round(at_once, stage, state)
    return found


def test_with_a_drift_the_members_are_draws_from_the_exact_smoother():
    points, rng, stages = grid(8)[0], np.random.default_rng(3), 12
    kernel = Kernel(np.array([0.1, 0.9, 0]), np.array([3.0, 3, 3]), np.array([0.6, 0.9, 0.5]), 1.0)
    anomalies = AnomalyModel.build(kernel, points, drift=Drift(np.tile([0.3, 1.4], (64, 1)), 1))
    unit = np.eye(64)
    transition = anomalies.propagate(unit, 1).T.astype(float)
    start, error = (one.colour(unit).T.astype(float) for one in (anomalies.covariance, anomalies.error(1)))
    values = [start @ rng.standard_normal(64)]
    for _ in range(stages - 1):
        values.append(transition @ values[-1] + error @ rng.standard_normal(64))
    values = np.array(values) + 0.2 * rng.standard_normal((stages, 64))
    values[(points[:, 0] + 3 * np.arange(stages)[:, None]) % 8 < 4] = np.nan
    mean, variance, lagged = exact_smoother(
        values, start @ start.T, transition, np.full(64, 0.04), error @ error.T
    )

    climatology = Climatology.of_means(np.empty((0, 2), int), np.zeros((64, 1)))
    fit = FieldFit(climatology, kernel, anomalies, ObservationError(0.04), MeanError.none())
    series = FieldSeries(Rows(values), np.arange(64), points, np.arange(stages))
    model = FieldModel(fit, series, np.ones((stages, 1)), range(stages))
    scheme = choose_scheme(FilterOptions(members=512), is_linear_gaussian=True)
    forward = Filter(model, make_predictive("gaussian", model), scheme, [Members()])
    found = records(smoother(forward, records(forward, range(stages)), [Members()]), range(stages)[::-1])
    draws, gaps = np.array([found[stage]["members"] for stage in range(stages)]), np.isnan(values)
    assert np.sqrt(np.mean((draws.mean(axis=1) - mean) ** 2 / variance)) < 0.2
    assert np.mean((draws.var(axis=1) / variance)[gaps]) == pytest.approx(1, abs=0.07)
    centred = draws - draws.mean(axis=1, keepdims=True)
    sampled = np.einsum("tmi,tmj->tij", centred[:-1], centred[1:]) / 512
    assert (sampled * lagged[:-1]).sum() / (lagged[:-1] ** 2).sum() == pytest.approx(1, abs=0.1)
