"""Gaps that fall where a single image is higher, or lower, than around them. The method is ours.

The observed values then rise towards the gaps. That rise is regressed on the local share of gaps, by
generalised least squares, and carried on into them: kriging with that share as an external drift.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.likelihoods.linear import LinearLikelihood
from lenkf_dist.models.field.geometry import neighbour_graph, regions

# Times that the gaps are averaged over neighbours. A wider rise is mostly a coast's.
_SPREADINGS = 3
_REGIONS, _SURE = 100, 4.0  # a rise counts from so many standard errors, with only regions independent
_MOST_SCATTER = 1.12  # of the values beside gaps, relative to the rest
_RIM, _FEWEST_VALUES, _SIMULATED = 0.15, 100, 8
_LARGE_GAPS, _AGREES = 0.85, 3.0  # a share of the gaps' area, and the standard errors that the rest must show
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
    shares = _share_of_gaps(points, is_gap)
    is_rim = shares[cells] > _RIM
    if min(is_rim.sum(), (~is_rim).sum()) < _FEWEST_VALUES:
        return GapShift()
    shares = np.array([shares, _share_of_gaps(points, _small(points, is_gap))], np.float32)
    shares -= shares[:, cells].mean(axis=1, keepdims=True)
    noise, operator = Noise(0, stage, range(_SIMULATED)), batch.operator
    simulated = operator.apply(covariance.colour(noise.normal(Stream.FIT, 0, len(points))))
    simulated += noise.normal(Stream.FIT, 1, len(cells))
    # The solver's tolerance suits fields as rough as the anomalies, which the shares are not.
    measured = np.vstack([batch.values, 10 * operator.apply(shares), simulated]).astype(np.float32)
    kriged = covariance.gain(operator, 1).apply(measured)

    # Least squares on these rows are generalised least squares on the values and the shares.
    misfits = (measured - operator.apply(kriged))[:-_SIMULATED]
    values, every, small = np.hstack([covariance.whiten(kriged[:-_SIMULATED]), misfits]).astype(float)
    region = regions(points, _REGIONS)
    groups, large, slope = np.append(region, region[cells]), every - small, every @ values / (every @ every)
    # Land is a large gap, and a rise towards a coast says nothing of the clouds. So small gaps must agree.
    alone = small - small @ large / (large @ large) * large
    overall, of_small = (np.bincount(groups, np.sign(slope) * one * values) for one in (every, alone))
    if overall.sum() <= _SURE * np.linalg.norm(overall) or of_small.sum() <= _AGREES * np.linalg.norm(
        of_small
    ):
        return GapShift()

    # Values that a cloud's edge has spoilt lean too, but say nothing of what is under it. They also scatter.
    left_out = abs(covariance.solve(kriged)[:, cells])
    rim, rest = (left_out[0, k].mean() / left_out[-_SIMULATED:, k].mean() for k in (is_rim, ~is_rim))
    if rim > _MOST_SCATTER * rest:
        return GapShift()
    shift = slope * (10 * shares[0] - kriged[1])
    return GapShift(stage, shift, float(shift[is_gap].mean()))


def _small(points: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """The cells of all but the largest gaps."""
    labels = connected_components(neighbour_graph(points)[is_gap][:, is_gap], directed=False)[1]
    sizes, is_small = np.bincount(labels), is_gap.copy()
    descending = np.sort(sizes)[::-1]
    is_small[is_gap] = (
        sizes[labels] < descending[np.searchsorted(descending.cumsum(), _LARGE_GAPS * len(labels))]
    )
    return is_small


def _share_of_gaps(points: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Around each cell."""
    graph = neighbour_graph(points)
    totals = np.maximum(graph.sum(axis=1), 1e-9)
    share = graph @ is_gap / totals
    for _ in range(_SPREADINGS - 1):
        share = (share + graph @ share / totals) / 2
    return share
