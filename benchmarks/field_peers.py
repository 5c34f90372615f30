"""Other ways to fill gaps. Each takes a (time, y, x) array with NaN in them, and returns it filled."""

import io
import warnings
from contextlib import redirect_stdout

import numpy as np
import xarray as xr
from scipy.interpolate import griddata

MOST_MODES = 20


def dineof(field: np.ndarray, modes: int = MOST_MODES) -> np.ndarray:
    """pyDINEOF chooses how many `modes` to keep. It takes logarithms, so it is given an exponential."""
    from pydineof import run_2D

    steps, centre, scale = len(field), np.nanmean(field), np.nanstd(field)
    modes = min(modes, steps - 7)  # the most that its solver accepts
    positive = xr.DataArray(np.exp((field - centre) / scale), {"time": np.arange(steps)}, ("time", "y", "x"))
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        filled = run_2D(positive, nev=modes, ncv=modes + 6, rec=False, seed=0)
        return centre + scale * np.log(filled.transpose("time", "y", "x").values)


def gpboost(field: np.ndarray, smoothness: float) -> tuple[np.ndarray, np.ndarray]:
    """A Matérn process in Vecchia's form, fitted to one image: its means, and the sds of an observation."""
    from gpboost import GPModel

    (image,) = field
    seen, places = np.isfinite(image), np.moveaxis(np.indices(image.shape, float), 0, -1)
    model = GPModel(
        gp_coords=places[seen],
        cov_function="matern",
        cov_fct_shape=smoothness,
        gp_approx="vecchia",
        num_parallel_threads=1,
    )
    model.fit(image[seen].astype(float), X=np.ones((seen.sum(), 1)))
    found = model.predict(gp_coords_pred=places[~seen], X_pred=np.ones(((~seen).sum(), 1)), predict_var=True)
    mean, sd = image.copy(), np.zeros_like(image)
    mean[~seen], sd[~seen] = found["mu"], np.sqrt(found["var"])
    return mean[None], sd[None]


def in_time(field: np.ndarray) -> np.ndarray:
    """The line between each cell's nearest values."""
    steps, filled = np.arange(len(field)), np.full(field.shape, np.nanmean(field))
    for cell in zip(*np.nonzero(np.isfinite(field).any(axis=0)), strict=True):
        seen = np.isfinite(values := field[:, *cell])
        filled[:, *cell] = np.interp(steps, steps[seen], values[seen])
    return filled


def in_space(field: np.ndarray) -> np.ndarray:
    """Linear between the cells of each step and the nearest beyond them, about each cell's mean."""
    counts = np.isfinite(field).sum(axis=0)
    means = np.where(counts, np.nansum(field, axis=0) / counts.clip(1), np.nanmean(field)) * (len(field) > 1)
    filled = field - means
    for image in filled:
        for method in ("linear", "nearest"):
            gaps = np.isnan(image)
            image[gaps] = griddata(np.argwhere(~gaps), image[~gaps], np.argwhere(gaps), method)
    return filled + means
