"""Gappy fields on the sphere whose law is known, for any size of grid."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from lenkf_dist.models.field.geometry import on_sphere

PERSISTENCE, NOISE_SD, LENGTH_KM = 0.7, 0.2, 1200.0
_WAVES = 400


def grid_points(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return on_sphere(*(axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij")))


def global_grid(cells: int) -> tuple[np.ndarray, np.ndarray]:
    rows = round((cells / 2) ** 0.5)
    return (np.arange(rows) + 0.5) * 180 / rows - 90, np.arange(2 * rows) * 180 / rows


def matern_waves(points: np.ndarray, rng: np.random.Generator, length: float = LENGTH_KM) -> np.ndarray:
    """A draw with a Matérn 3/2 covariance, whose spectrum is Student's t with three degrees of freedom."""
    frequencies = rng.standard_normal((3, _WAVES)) / np.sqrt(rng.chisquare(3, _WAVES) / 3) / length
    waves = np.vstack([frequencies, rng.uniform(0, 2 * np.pi, _WAVES)]).astype(np.float32)
    places = np.column_stack([points, np.ones(len(points))]).astype(np.float32)
    parts = [np.cos(part @ waves).sum(axis=1) for part in np.array_split(places, len(places) // 2000 + 1)]
    return np.concatenate(parts) * np.sqrt(2 / _WAVES)


def gappy_field(
    lat: np.ndarray, lon: np.ndarray, stages: int, persistence: float = PERSISTENCE
) -> tuple[np.ndarray, xr.DataArray]:
    """The truth, and noisy observations of it with 40% under clouds."""
    rng, points = np.random.default_rng(0), grid_points(lat, lon)
    truth = np.array([matern_waves(points, rng) for _ in range(stages)]).reshape(stages, len(lat), len(lon))
    for stage in range(1, stages):
        truth[stage] = persistence * truth[stage - 1] + np.sqrt(1 - persistence**2) * truth[stage]
    clouds = gaussian_filter(rng.standard_normal(truth.shape, np.float32), (0, 3, 3), mode="wrap")
    values = np.where(clouds > np.quantile(clouds, 0.4), truth + rng.normal(0, NOISE_SD, truth.shape), np.nan)
    coords = {"time": pd.date_range("2000-01-01", periods=stages), "lat": lat, "lon": lon}
    return truth, xr.DataArray(values.astype(np.float32), coords, name="x")
