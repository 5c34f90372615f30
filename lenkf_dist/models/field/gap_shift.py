"""Gaps that fall where a single image is higher, or lower, than around them. The method is ours.

The observed values then rise towards the gaps. That rise is regressed on the local share of gaps, by
generalised least squares, and carried on into them: kriging with that share as an external drift.
"""

from dataclasses import dataclass, field

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.likelihoods.linear import LinearLikelihood
from lenkf_dist.models.field.geometry import neighbour_graph, regions

_SPREADINGS = (3, 10, 30)  # times that the gaps are averaged over neighbours, for each reach that is tried
_REGIONS, _SURE = 100, 4.0  # a rise counts from so many standard errors, with only regions independent
_MOST_SCATTER = 1.12  # of the values beside gaps, relative to the rest
_RIM, _FEWEST_VALUES, _SIMULATED = 0.15, 100, 8
_DOUBT = 0.3  # of a shift: no value shows how far the rise goes on


@dataclass(frozen=True)
class GapShift:
    stage: int = -1
    anomalies: np.ndarray = field(default_factory=lambda: np.empty(0))  # to add to that stage's estimate
    typical: float = 0.0  # their mean over the gaps

    def at(self, stage: int) -> np.ndarray | float:
        return self.anomalies if stage == self.stage else 0.0

    def variance(self, stage: int) -> np.ndarray | float:
        return (_DOUBT * self.at(stage)) ** 2


def fit_gap_shift(
    stage: int,
    points: np.ndarray,
    is_gap: np.ndarray,
    cells: np.ndarray,
    covariance: Covariance,
    batch: LinearLikelihood,
) -> GapShift:
    """From the `batch` that measures the anomalies of these `cells`. None is found unless it is clear."""
    shares = _shares_of_gaps(points, is_gap)
    is_rim = shares[0, cells] > _RIM
    if min(is_rim.sum(), (~is_rim).sum()) < _FEWEST_VALUES:
        return GapShift()
    shares -= shares[:, cells].mean(axis=1, keepdims=True)
    noise, operator = Noise(0, stage, range(_SIMULATED)), batch.operator
    simulated = operator.apply(covariance.colour(noise.normal(Stream.FIT, 0, len(points))))
    simulated += noise.normal(Stream.FIT, 1, len(cells))
    # The solver's tolerance suits fields as rough as the anomalies, which the shares are not.
    measured = np.vstack([batch.values, 10 * operator.apply(shares), simulated]).astype(np.float32)
    kriged = covariance.gain(operator, 1).apply(measured)
    misfits, whitened = measured - operator.apply(kriged), covariance.whiten(kriged[:-_SIMULATED])

    # Each cell's part in the products of the values, and of the shares themselves, with the shares.
    products, squares = whitened[1:] * whitened[0], whitened[1:] ** 2
    products[:, cells] += misfits[1:-_SIMULATED] * misfits[0]
    squares[:, cells] += misfits[1:-_SIMULATED] ** 2
    best = int(np.argmax(products.sum(axis=1) ** 2 / squares.sum(axis=1)))
    by_region = np.bincount(regions(points, _REGIONS), products[best])
    if abs(by_region.sum()) <= _SURE * np.linalg.norm(by_region):
        return GapShift()

    # Values that a cloud's edge has spoilt lean too, but say nothing of what is under it. They also scatter.
    left_out = abs(covariance.solve(kriged)[:, cells])
    rim, rest = (left_out[0, k].mean() / left_out[-_SIMULATED:, k].mean() for k in (is_rim, ~is_rim))
    if rim > _MOST_SCATTER * rest:
        return GapShift()
    shift = products[best].sum() / squares[best].sum() * (10 * shares[best] - kriged[1 + best])
    return GapShift(stage, shift, float(shift[is_gap].mean()))


def _shares_of_gaps(points: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Around each cell, for each reach."""
    graph = neighbour_graph(points)
    totals = np.maximum(graph.sum(axis=1), 1e-9)
    shares = [graph @ is_gap / totals]
    while len(shares) < _SPREADINGS[-1]:
        shares.append((shares[-1] + graph @ shares[-1] / totals) / 2)
    return np.array([shares[times - 1] for times in _SPREADINGS], np.float32)
