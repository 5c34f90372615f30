"""Gridded fields with a known law, and the dense Kalman filter that is exact for them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from lenkf_dist.models.field.geometry import on_sphere

LENGTH_KM = 1200.0


def known(persistence):
    """The settings that give the field model the law of `observe(anomalies(persistence=persistence))`."""
    return {
        "harmonics": 0,
        "persistence": persistence,
        "correlation_length": LENGTH_KM,
        "model_error_sd": np.sqrt(1 - persistence**2),
        "obs_error_sd": 0.2,
    }


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def correlation(field, length=LENGTH_KM):
    lat, lon = np.meshgrid(field.lat, field.lon, indexing="ij")
    points = on_sphere(lat.ravel(), lon.ravel())
    scaled = np.sqrt(3) * cdist(points, points) / length
    return (1 + scaled) * np.exp(-scaled)


def anomalies(stages=60, lat=None, lon=None, persistence=0.7, freq="MS", seed=0):
    """Unit variance, Matérn 3/2 in space and AR(1) in time."""
    lat = np.arange(-12.0, 13, 3) if lat is None else lat
    lon = np.arange(160.0, 208, 3) if lon is None else lon
    coords = {"time": pd.date_range("2000-01-01", periods=stages, freq=freq), "lat": lat, "lon": lon}
    field = xr.DataArray(np.zeros((stages, len(lat), len(lon))), coords, name="x", attrs={"units": "K"})
    root = np.linalg.cholesky(correlation(field) + 1e-9 * np.eye(field[0].size))
    draws = np.random.default_rng(seed).standard_normal((stages, len(root))) @ root.T
    for stage in range(1, stages):
        draws[stage] = persistence * draws[stage - 1] + np.sqrt(1 - persistence**2) * draws[stage]
    return field.copy(data=draws.reshape(field.shape))


def observe(truth, noise_sd=0.2, missing=0.35, seed=1):
    rng = np.random.default_rng(seed)
    clouds = gaussian_filter(rng.standard_normal(truth.shape), (0, 1.2, 1.2))
    noisy = truth.copy(data=truth.values + noise_sd * rng.standard_normal(truth.shape))
    return noisy.where(clouds >= np.quantile(clouds, missing))


def kalman(observed, stationary, transition, noise_variances):
    """Analysis means and variances for a stationary autoregression. `observed` is (stages, cells)."""
    mean, covariance, rows = np.zeros(len(stationary)), stationary, []
    error = stationary - transition @ stationary @ transition.T
    for values in observed:
        seen = np.isfinite(values)
        gain = np.linalg.solve(covariance[seen][:, seen] + np.diag(noise_variances[seen]), covariance[seen]).T
        mean, covariance = mean + gain @ (values - mean)[seen], covariance - gain @ covariance[seen]
        rows.append((mean, np.diag(covariance)))
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + error
    return map(np.array, zip(*rows, strict=True))


def exact_smoother(observed, stationary, transition, noise_variances, error=None):
    """Rauch, Tung and Striebel's means, variances, and covariances of each state with the next."""
    error = stationary - transition @ stationary @ transition.T if error is None else error
    mean, covariance, filtered = np.zeros(len(stationary)), stationary, []
    for values in observed:
        seen = np.isfinite(values)
        gain = np.linalg.solve(covariance[seen][:, seen] + np.diag(noise_variances[seen]), covariance[seen]).T
        filtered.append((mean + gain @ (values - mean)[seen], covariance - gain @ covariance[seen]))
        mean, covariance = transition @ filtered[-1][0], transition @ filtered[-1][1] @ transition.T + error
    (mean, covariance), rows = filtered[-1], []
    rows.append((mean, covariance.diagonal(), np.full_like(covariance, np.nan)))
    for own_mean, own in filtered[-2::-1]:
        predicted = transition @ own @ transition.T + error
        gain = np.linalg.solve(predicted, transition @ own).T
        mean, lagged = own_mean + gain @ (mean - transition @ own_mean), gain @ covariance
        covariance = own + gain @ (covariance - predicted) @ gain.T
        rows.append((mean, covariance.diagonal(), lagged))
    return map(np.array, zip(*rows[::-1], strict=True))
