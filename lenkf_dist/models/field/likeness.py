"""Cells that rise and fall together, wherever they lie. The method is ours.

A cell's loadings on the record's leading patterns become further coordinates of it. The kernel then takes
cells for near only if they are also alike, so that a gap is filled from cells of its own kind: ice from ice,
and a plume from the plume. That brings in what DINEOF knows, at no cost to the filter.
"""

import numpy as np

from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.geometry import spacing

FEWEST_MAPS, _FEWEST_VALUES = 24, 20_000
_MOST_PATTERNS, _MAPS_PER_PATTERN = 8, 6
_ROUNDS = 8
_STRENGTH = 1.0  # how many values the neighbours' loadings are worth
_LEAST_COUNT = 2  # of a cell's values for each pattern, for it to need no help from its neighbours
_MOST_THIN = 0.1  # share of cells that do. No trial can tell how those fare.


def fit_likeness(points: np.ndarray, maps: np.ndarray, varies: np.ndarray) -> np.ndarray | None:
    """(cells, patterns), from (stages, cells) standardised anomalies with NaN in the gaps.

    They are scaled so that neighbours usually differ by one spacing. None if the values are too few.
    """
    seen, count = np.isfinite(maps), min(_MOST_PATTERNS, len(maps) // _MAPS_PER_PATTERN)
    is_thin = np.count_nonzero(seen, axis=0) < _LEAST_COUNT * count
    if np.count_nonzero(seen) < _FEWEST_VALUES or (is_thin & varies).mean() > _MOST_THIN:
        return None
    values, neighbours = np.where(seen, maps, 0), Neighbours(points)
    rng = np.random.default_rng(0)
    filled, is_gap, amplitudes = values.copy(), ~seen, rng.standard_normal((len(maps), count), np.float32)
    for _ in range(_ROUNDS):  # of subspace iteration, which fills the gaps as it goes
        amplitudes = np.linalg.qr(filled @ (amplitudes.T @ filled).T)[0]
        np.matmul(amplitudes, amplitudes.T @ filled, out=filled)
        filled *= is_gap  # np.where takes several times as long
        filled += values
    loadings = (amplitudes.T @ filled).T.astype(float, order="C")
    if is_thin.any():
        weights = np.where(is_thin, 0, 1e3)
        borrowed = [neighbours.average(weights * one, weights, _STRENGTH) for one in loadings.T]
        loadings[is_thin] = np.transpose(borrowed)[is_thin]
    step = np.sqrt(neighbours.roughness(loadings).sum() / (1 - is_thin.mean()) + 1e-300)
    if is_thin.any():  # they are no more like their neighbours than others are, in ways that nothing shows
        unknown = step / 2 * is_thin[:, None] * rng.standard_normal((len(points), 2))
        loadings = np.hstack([loadings, unknown])
    return loadings * spacing(points) / step
