"""Fitting the kernel, the persistence and the observation error by a composite likelihood of cases."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from lenkf_dist.models.field.bearing import fit_bearing, turning
from lenkf_dist.models.field.cases import LAGS, STAGE_BEFORE, Cases
from lenkf_dist.models.field.drift import Drift
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.kriging import ABSENT, Neighbourhoods, batched

MOST_PERSISTENCE = 0.999
_MOST_EVALUATIONS, _LONGEST_STEP = 40, 2.0
_RIDGE = 1e-3  # holds the parameters of a term that has vanished
_LEAST_GAIN = 1.0  # of all the cases' log-likelihood; less is within the sample's own error


@dataclass(frozen=True)
class Dependence:
    kernel: Kernel
    nugget: float
    drift: Drift | None = None  # the kernel's persistence is then along it
    columns: np.ndarray | None = None  # of L, once found; they serve any kernel of about this stretch
    likeness: np.ndarray | None = None  # further coordinates of each cell, which the kernel sees
    loss: float = np.nan  # the mean negative log density of the cases that it was fitted to

    def places(self, points: np.ndarray) -> np.ndarray:
        """As the kernel sees them."""
        turned = self.turned(points, points)
        return turned if self.likeness is None else np.hstack([turned, self.likeness])

    def turned(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return vectors @ turning(points, self.kernel.bearing) if self.kernel.bearing else vectors


def fit_dependence(
    points: np.ndarray,
    cases: Cases,
    scales: tuple[float, float],
    *,
    length: float | None,
    persistence: float | None,
    start: Dependence | None = None,
    robust: bool = True,
    likeness: np.ndarray | None = None,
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
    bearing = start.kernel.bearing if start else fit_bearing(points, cases) if length is None else 0.0
    first = replace(_unpack(guess, bearing), likeness=likeness)
    cases = cases._replace(shifts=first.turned(points, cases.shifts[:, : points.shape[1]]))
    logs, loss = _minimum(_Objective(first.places(points), cases, 8.0 if robust else 1e4), guess, *bounds.T)
    return replace(_unpack(logs, bearing), likeness=likeness, loss=loss)


def _minimum(
    objective: "_Objective", logs: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> tuple[np.ndarray, float]:
    """Newton's steps in a trusted box, with the spread of the cases' slopes for the curvature.

    That is the scoring of Berndt, Hall, Hall and Hausman (1974). It needs half the evaluations of L-BFGS.
    """
    logs, reach, free = logs.clip(lowest, highest), _LONGEST_STEP, lowest < highest
    loss, slopes = objective(logs)
    for _ in range(_MOST_EVALUATIONS):
        scores, trial = slopes[:, free], logs.copy()
        root = np.linalg.cholesky(scores.T @ scores / len(scores) + _RIDGE * np.eye(free.sum()))
        downhill = -solve_triangular(root, scores.mean(axis=0), lower=True, check_finite=False)
        box = np.maximum(lowest - logs, -reach)[free], np.minimum(highest - logs, reach)[free]
        step = lsq_linear(root.T, downhill, box, "bvls")
        trial[free] += step.x
        if (expected := downhill @ downhill / 2 - step.cost) * len(scores) < _LEAST_GAIN:
            return (trial, loss - expected) if expected > 0 else (logs, loss)
        found, length = objective(trial), abs(step.x).max()
        if (gain := loss - found[0]) > 0:
            logs, (loss, slopes) = trial, found
        reach = min(2 * reach, _LONGEST_STEP) if gain > expected / 2 else length * (0.7 if gain > 0 else 0.3)
    return logs, loss


def _pack(fit: Dependence) -> np.ndarray:
    """A start near `fit`. In logs the loss is flat about zero, so nothing may start there."""
    kernel = fit.kernel
    variances, rates = np.maximum(kernel.variances, 0.01), np.clip(-np.log(kernel.persistences), 0.01, 2)
    return np.log(np.r_[variances, kernel.lengths, rates, kernel.stretch, max(fit.nugget, 0.005)])


def _unpack(logs: np.ndarray, bearing: float = 0.0) -> Dependence:
    values = np.exp(logs)
    return Dependence(Kernel(values[:3], values[3:6], np.exp(-values[6:9]), values[9], bearing), values[10])


class _Objective:
    """The cases' mean loss, and each one's slopes by the packed logs."""

    def __init__(self, points: np.ndarray, cases: Cases, degrees: float) -> None:
        places, times = points.take(cases.cells, axis=0), np.zeros(cases.cells.shape)
        for axis, shifts in enumerate(cases.shifts.T):
            places[:, :STAGE_BEFORE, axis] += shifts[:, None]
        times[:, :STAGE_BEFORE] = LAGS[cases.lags, None]
        is_there, self._degrees = cases.cells >= 0, degrees
        self._batches = Neighbourhoods.of(places, times, np.where(is_there, cases.values, 0))
        self._known, self._share = batched(np.where(is_there, cases.known, ABSENT)), batched(cases.share)

    def __call__(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        fit, degrees, by_case = _unpack(logs), self._degrees, self._batches.by_case
        noise = self._known + np.float32(fit.nugget) * self._share
        found = self._batches.krige(fit.kernel.terms, fit.kernel.stretch, noise, degrees)
        errors, precisions = by_case(found.errors), by_case(found.rows[:, -1])
        loss = (degrees + 1) / 2 * np.log1p(errors**2 / (degrees - 2)) - np.log(precisions)
        *by_term, by_stretch = np.moveaxis(found.slopes, 2, 0)
        by_nugget = fit.nugget * (found.by_noise * self._share).sum(axis=1, keepdims=True)
        return loss.mean(), by_case(np.hstack([*by_term, by_stretch.sum(axis=1, keepdims=True), by_nugget]))
