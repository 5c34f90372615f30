"""Where and when the field is rough, which one kernel for all of it cannot say. The method is ours.

Gaps are filled worse at a front or in a storm. Neighbouring values differ more there too, which can be seen.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.reduction import Reduce, Sums
from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.geometry import neighbour_graph
from lenkf_dist.models.field.series import WILD, FieldSeries, Observed

# In differences: what a cell's neighbours are worth, and the usual roughness against a stage's own.
_CELL_STRENGTH, _STAGE_STRENGTH = 80.0, 40.0
_USUAL = 0.3  # the usual roughness is worth this many in each cell, and so takes over deep in a gap
_MOST_PAIRS = 4000
_FURTHEST = 8.0  # times the usual roughness, either way
_DEGREES = 5  # of the Student's t that powers are fitted by, so that a few wild errors cannot steer them
_POWER_DOUBT = 2.5  # times a power's square, against twice the log-likelihood
_MOST_POWER = 3.0  # 2 would keep an sd in step with the roughness, but noise and smoothing dilute both


@dataclass(frozen=True)
class Roughness:
    """The mean absolute difference between neighbouring anomalies, relative to what is usual."""

    cells: np.ndarray | float = 1.0
    # The neighbours that judge a stage, and the difference that is usual for each pair.
    pairs: np.ndarray = field(default_factory=lambda: np.empty((2, 0), int))
    usual: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def fit(
        cls,
        series: FieldSeries,
        basis: np.ndarray,
        climatology: Climatology,
        stages: np.ndarray,
        reduce: Reduce,
    ) -> "Roughness":
        pairs = np.array(sparse.triu(neighbour_graph(series.points), 1).nonzero())
        pairs = pairs[:, climatology.varies[pairs].all(axis=0)]
        blocks = [stages[block] for block in series.blocks(len(stages))]
        sums = reduce("measuring the roughness", partial(_sums, series, basis, climatology, pairs), blocks)
        totals, counts = (np.bincount(pairs.ravel(), np.tile(one, 2), series.size) for one in sums)
        if not totals.any():
            return cls(np.ones(series.size))
        usual = totals.sum() / counts.sum()
        cells = _limited(
            Neighbours(series.points).average(totals / usual + _USUAL, counts + _USUAL, _CELL_STRENGTH)
        )
        kept = np.sort(generator(0, Stream.FIT).permutation(pairs.shape[1])[:_MOST_PAIRS])
        return cls(cells, pairs[:, kept], usual * cells[pairs[:, kept]].mean(axis=0))

    def of_stage(self, observed: Observed, mean: np.ndarray, sd: np.ndarray) -> float:
        """`mean` and `sd` are its climatology's."""
        ratios = _differences(self.pairs, observed, mean, sd) / self.usual
        ratios = ratios[np.isfinite(ratios)]
        return float(_limited((ratios.sum() + _STAGE_STRENGTH) / (len(ratios) + _STAGE_STRENGTH)))


def likeliest_powers(
    roughness: np.ndarray, errors: np.ndarray, scaled: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """Of each row of `roughness`, if the errors' variance is a factor × those powers × `scaled` + `rest`."""
    logs, squares = np.log(roughness), errors**2 / _DEGREES
    if not logs.any():
        return np.zeros(len(logs))
    terms = np.vstack([np.ones(len(errors)), logs - logs.mean(axis=1, keepdims=True)])
    doubts = _POWER_DOUBT / len(errors) * (np.arange(len(terms)) > 0)

    def loss(powers: np.ndarray) -> tuple[float, np.ndarray]:
        total = rest + (variance := scaled * np.exp(powers @ terms))
        losses = np.log(total / scaled) + (_DEGREES + 1) * np.log1p(squares / total)
        slopes = (1 - (_DEGREES + 1) * squares / (total + squares)) * variance / total
        return losses.mean() + doubts @ powers**2, terms @ slopes / len(slopes) + 2 * doubts * powers

    bounds = [(-3, 5)] + [(0, _MOST_POWER)] * len(logs)
    return minimize(loss, np.zeros(len(terms)), jac=True, bounds=bounds).x[1:]


def _sums(
    series: FieldSeries, basis: np.ndarray, climatology: Climatology, pairs: np.ndarray, stages: np.ndarray
) -> Sums:
    totals, counts = np.zeros((2, pairs.shape[1]))
    for stage in stages:
        terms = basis[stage]
        differences = _differences(pairs, series.read(stage), climatology.mean(terms), climatology.sd(terms))
        totals += np.fmax(differences, 0)
        counts += np.isfinite(differences)
    return totals, counts


def _differences(pairs: np.ndarray, observed: Observed, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """NaN where a value is missing."""
    first, second = ((observed.spread_over(len(mean)) - mean) / sd).take(pairs)
    return np.minimum(abs(first - second), WILD)


def _limited(ratios: Any) -> Any:
    return np.minimum(np.maximum(ratios, 1 / _FURTHEST), _FURTHEST)
