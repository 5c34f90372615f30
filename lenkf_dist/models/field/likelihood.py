"""Fitting the kernel, the persistence and the observation error by a composite likelihood.

A case is one observed anomaly with observed neighbours from its own stage and an earlier one.
The nearest neighbours are withheld out to a random radius, so that the fit is judged on filling
gaps of every size. A fixed number of cases keeps the cost the same on any grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from lenkf_dist.compiled import lean
from lenkf_dist.models.field.drift import Drift
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.kriging import ABSENT, Neighbourhoods, batched
from lenkf_dist.models.field.series import Observed

_SAME_STAGE, _STAGE_BEFORE = 16, 8
_WIDTH = _SAME_STAGE + _STAGE_BEFORE + 1
MOST_PERSISTENCE = 0.999
# One lag alone cannot tell observation error from model error in a persistent field.
LAGS = np.array([0, 1, 2, 4, 8])


class Cases(NamedTuple):
    """The first four are as in `Observed`, shaped (cases, neighbours + 1): the value to predict is last."""

    cells: np.ndarray
    values: np.ndarray
    known: np.ndarray
    share: np.ndarray
    lags: np.ndarray  # for each case, an index into LAGS
    shifts: np.ndarray  # (cases, axes): how far the earlier values have drifted since


@dataclass(frozen=True)
class Dependence:
    kernel: Kernel
    nugget: float
    drift: Drift | None = None  # the kernel's persistence is then along it


def draw_cases(
    points: np.ndarray,
    now: Observed,
    before: Observed,
    lag: int,
    count: int,
    rng: np.random.Generator,
    drift: Drift | None = None,
) -> Cases:
    """`before` is LAGS[lag] steps earlier."""
    targets = rng.choice(len(now.cells), min(count, len(now.cells)), replace=False)
    # Thinning a stage by 4^level spreads the neighbours over 2^level times the distance.
    levels = rng.integers(
        1 + int(np.log(max(len(now.cells) / _SAME_STAGE, 1)) / np.log(4)), size=len(targets)
    )
    picks = np.empty((len(targets), _WIDTH), int)
    shifts = (
        np.zeros((len(targets), points.shape[1]))
        if drift is None
        else LAGS[lag] * drift.displacements[now.cells[targets]]
    )
    for level in np.unique(levels):
        rows = levels == level
        places = points[now.cells[targets[rows]]]
        earlier = _nearest(points, before.cells, places - shifts[rows], _STAGE_BEFORE, level, None, rng)
        beside = _nearest(points, now.cells, places, _SAME_STAGE, level, targets[rows], rng)
        picks[rows] = np.column_stack(
            [np.where(earlier < 0, -1, earlier + len(now.cells)), beside, targets[rows]]
        )
    # Some cases are pure forecasts, which pins the variance and the persistence of the largest scales.
    picks[rng.random(len(targets)) < 0.15, _STAGE_BEFORE:-1] = -1
    cells, values, known, share = (
        np.r_[a, b, pad][picks] for a, b, pad in zip(now, before, (0, 0, ABSENT, 0), strict=True)
    )
    return Cases(cells, values, known, share, np.full(len(targets), lag), shifts)


def _nearest(
    points: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    count: int,
    level: int,
    own: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Indices into a thinned `cells`, with −1 where there are too few."""
    kept, wanted = np.arange(len(cells)), max(len(cells) // 4**level, 2 * count)
    if wanted < len(cells):
        kept = np.sort(rng.choice(len(cells), wanted, replace=False, shuffle=False))
    found, least = np.full((len(places), count + 1), -1), np.full((len(places), count + 1), np.inf)
    _scan_for_nearest(points.take(cells[kept], axis=0), places, found, least)
    found = np.append(kept, -1)[found]
    if own is not None:
        found = np.take_along_axis(found, np.argsort(found == own[:, None], axis=1, kind="stable"), 1)
    return found[:, :count]


@lean
def _scan_for_nearest(sites: np.ndarray, places: np.ndarray, found: np.ndarray, least: np.ndarray) -> None:
    """Insert them, nearest first, with their squared distances. A stage has too few cases to repay a tree."""
    count = found.shape[1]
    for row in range(places.shape[0]):
        for site in range(sites.shape[0]):
            square, rank = 0.0, count
            for axis in range(sites.shape[1]):
                along = sites[site, axis] - places[row, axis]
                square += along * along
            while rank and square < least[row, rank - 1]:
                rank -= 1
                if rank + 1 < count:
                    found[row, rank + 1], least[row, rank + 1] = found[row, rank], least[row, rank]
                found[row, rank], least[row, rank] = site, square


def fit_dependence(
    points: np.ndarray,
    cases: Cases,
    scales: tuple[float, float],
    *,
    length: float | None,
    persistence: float | None,
    start: Dependence | None = None,
    robust: bool = True,
) -> Dependence:
    """`scales` are the spacing and the extent of the points. A given length or persistence is kept.

    A `robust` fit scores errors as Student's t, so that a few wild values cannot steer it.
    """
    near, far = np.log(scales[0]), np.log(max(scales[1], 2 * scales[0]))
    # In logs: three variances, three lengths, three rates of decay in time, the stretch, the nugget.
    bounds = np.array([(-12, 3)] * 3 + [(near - 0.5, far + 1)] * 3 + [(-6.9, 2.5)] * 3 + [(-2, 2), (-9, 1)])
    lengths = near + (far - near) * np.array([0.7, 0.5, 0.25])
    guess = _pack(start) if start else np.r_[np.log([0.1, 0.5, 0.3]), lengths, -1, -1, 0, 0, -3]
    if length is not None:
        bounds[[0, 2]], bounds[3:6], bounds[9] = -30, np.log(length), 0
    if persistence is not None:
        bounds[6:9] = np.log(-np.log(np.clip(persistence, 1e-6, MOST_PERSISTENCE)))
    objective, options = _Objective(points, cases, 8.0 if robust else 1e4), {"maxiter": 40, "ftol": 1e-4}
    best = minimize(objective, guess.clip(*bounds.T), (), "L-BFGS-B", True, bounds=bounds, options=options)
    return _unpack(best.x)


def _pack(fit: Dependence) -> np.ndarray:
    """A start near `fit`. In logs the loss is flat about zero, so nothing may start there."""
    kernel = fit.kernel
    variances, rates = np.maximum(kernel.variances, 0.01), np.clip(-np.log(kernel.persistences), 0.01, 2)
    return np.log(np.r_[variances, kernel.lengths, rates, kernel.stretch, max(fit.nugget, 0.005)])


def _unpack(logs: np.ndarray) -> Dependence:
    values = np.exp(logs)
    return Dependence(Kernel(values[:3], values[3:6], np.exp(-values[6:9]), values[9]), values[10])


class _Objective:
    """The cases' mean loss, and its gradient by the packed logs."""

    def __init__(self, points: np.ndarray, cases: Cases, degrees: float) -> None:
        places, times = points[cases.cells], np.zeros(cases.cells.shape)
        places[:, :_STAGE_BEFORE] += cases.shifts[:, None]
        times[:, :_STAGE_BEFORE] = LAGS[cases.lags, None]
        self._batches, self._cases, self._degrees = (
            Neighbourhoods.of(places, times, cases.values),
            cases,
            degrees,
        )
        self._known, self._share = batched(cases.known), batched(cases.share)

    def __call__(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        fit, degrees = _unpack(logs), self._degrees
        noise = self._known + fit.nugget * self._share
        errors, rows, slopes, by_noise = self._batches.krige(
            fit.kernel.terms, fit.kernel.stretch, noise, degrees
        )
        loss = (degrees + 1) / 2 * np.log1p(errors**2 / (degrees - 2)) - np.log(rows[:, -1])
        slopes, by_nugget = slopes.mean(axis=0), fit.nugget * np.vdot(by_noise, self._cases.share) / len(loss)
        return loss.mean(), np.r_[slopes[:, :3].T.ravel(), slopes[:, 3].sum(), by_nugget]
