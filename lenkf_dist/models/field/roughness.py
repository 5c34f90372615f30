"""Where and when the field is rough, which one kernel for all of it cannot say. The method is ours.

Gaps are filled worse at a front or in a storm. Neighbouring values differ more there too, which can be seen.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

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
