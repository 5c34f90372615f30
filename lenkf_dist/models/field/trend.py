"""A linear trend for each cell, where a long record shows one. The test is ours."""

from functools import partial

import numpy as np

from lenkf_dist.core.reduction import Reduce, Sums
from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.series import FieldSeries

# Slow weather looks like a trend to single steps, so the test is on the means of this many epochs.
_EPOCHS, _TESTED_CELLS = 12, 2000
_LEAST_RATIO = 5.0  # the 95% point of F for one series, and so for cells that all move together
_NEIGHBOURS_SHARE = 0.05  # their slope is worth this share of the whole record


def fit_trend(
    series: FieldSeries, basis: np.ndarray, coefficients: np.ndarray, ramp: np.ndarray, reduce: Reduce
) -> np.ndarray | None:
    """The (cells, terms) `coefficients` of `basis`, and last the slopes on `ramp`, if it explains enough."""
    powers, moment, epochs = reduce(
        "looking for a trend", partial(_sums, series, basis, coefficients, ramp), series.blocks(len(basis))
    )
    if _variance_ratio(*epochs) < _LEAST_RATIO:
        return None
    strengths = np.array([0.003, _NEIGHBOURS_SHARE * len(basis)])
    shift, slope = Neighbours(series.points).regress(powers[:, [[0, 1], [1, 2]]], moment, strengths).T
    return np.column_stack([coefficients[:, 0] + shift, coefficients[:, 1:], slope])


def _sums(
    series: FieldSeries, basis: np.ndarray, coefficients: np.ndarray, ramp: np.ndarray, stages: range
) -> Sums:
    """Each cell's sums of 1, ramp and ramp², and of the anomaly times the first two; then sums by epoch."""
    powers, moment = np.zeros((series.size, 3)), np.zeros((series.size, 2))
    epochs = np.zeros((3, _EPOCHS, min(series.size, _TESTED_CELLS)))
    for stage in stages:
        anomalies = series.read(stage).spread_over(series.size) - coefficients @ basis[stage]
        seen, anomalies, row = np.isfinite(anomalies), np.nan_to_num(anomalies), ramp[stage] ** np.arange(3)
        powers += np.outer(seen, row)
        moment += np.outer(anomalies, row[:2])
        tested = seen[:_TESTED_CELLS]
        epochs[:, stage * _EPOCHS // len(basis)] += tested, tested * row[1], anomalies[:_TESTED_CELLS]
    return powers, moment, epochs


def _variance_ratio(counts: np.ndarray, times: np.ndarray, totals: np.ndarray) -> float:
    """What lines explain of the (epochs, cells) means, over what they leave in each."""
    kept = np.count_nonzero(counts, axis=0) > _EPOCHS // 2
    counts = counts[:, kept]
    times, means = (
        (sums[:, kept] / np.maximum(counts, 1) - sums[:, kept].sum(axis=0) / counts.sum(axis=0))
        * np.sqrt(counts)
        for sums in (times, totals)
    )
    explained = (times * means).sum(axis=0) ** 2 / (times**2).sum(axis=0)
    left = ((means**2).sum(axis=0) - explained) / (np.count_nonzero(counts, axis=0) - 2)
    return float(explained.sum() / max(left.sum(), 1e-300))
