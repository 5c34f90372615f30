"""Finding how far the anomalies move in one step, and how that varies over the domain. The method is ours.

Each of a few thousand probes is compared with what lay upstream of it a step earlier. Its drift climbs to
where that correlation, averaged over the probes around it, is highest. The average starts over the whole
domain, and narrows for as long as that helps on steps that the climb has not seen.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from lenkf_dist.compiled import lean
from lenkf_dist.models.field.geometry import extent, spacing, tangents, tree_of

_PROBES, _THINNING, _ANCHORS = 2000, 3, 150
_WIDTHS = (np.inf, 1 / 4, 1 / 8, 1 / 16)  # of the average, as shares of the domain
# Of a drift, and of a narrower average. A weaker drift could not take 1% from the error in gaps.
_LEAST_GAIN, _LEAST_FURTHER_GAIN = 0.06, 0.01


class Drift(NamedTuple):
    displacements: np.ndarray  # (points, axes), in one step
    gain: float  # the share that it explains of what persistence in place leaves
    width: float = np.inf  # of the average that found it


def fit_drift(
    points: np.ndarray, before: np.ndarray, after: np.ndarray, start: Drift | None = None
) -> Drift | None:
    """None if there is no drift worth following. A `start`, from other anomalies, spares the widest averages.

    `before` and `after` are (points, pairs of steps): anomalies a step apart, with NaN in the gaps.
    """
    if after.shape[1] < 2 or len(points) < 16 or not len((frames := tangents(points))[0]):
        return None
    search = _Search(points, frames, before, after)
    half = np.arange(after.shape[1]) % 2 == 0
    drifts, widths = [np.zeros((len(search.anchors), frames.shape[1]))] * 2, list[float]()
    least = still = search.unexplained(drifts[0], np.ones_like(half))
    if start:
        anchors = len(search.anchors)
        drifts = [np.einsum("na,nda->nd", start.displacements[:anchors], frames[:anchors])] * 2
    for level, width in enumerate(one for one in _WIDTHS if not start or one <= start.width):
        if width * extent(points) < 2 * search.spacing or level > len(widths) + 1:
            break
        # Each half of the steps finds a drift, and the other half judges it.
        found = [search.climb(drift, width, own) for drift, own in zip(drifts, (half, ~half), strict=True)]
        left = fmean(
            [search.unexplained(one, other) for one, other in zip(found, (~half, half), strict=True)]
        )
        if left < (1 - _LEAST_FURTHER_GAIN) * least:
            drifts, least = found, left
            widths.append(width)
    if least >= (1 - _LEAST_GAIN) * still:
        return None
    return Drift(search.everywhere((drifts[0] + drifts[1]) / 2), 1 - least / still, widths[-1])


@dataclass(frozen=True)
class _Search:
    """A drift is (anchors, directions), along each place's tangents. The first points are spread evenly."""

    points: np.ndarray
    frames: np.ndarray  # (points, directions, axes)
    before: np.ndarray
    after: np.ndarray

    @cached_property
    def spacing(self) -> float:
        return spacing(self.points)

    @cached_property
    def probes(self) -> np.ndarray:
        return np.sort(np.random.default_rng(0).permutation(len(self.points))[:_PROBES])

    @cached_property
    def anchors(self) -> np.ndarray:
        return self.points[:_ANCHORS]

    def climb(self, drift: np.ndarray, width: float, pairs: np.ndarray) -> np.ndarray:
        anchors = self.anchors[: 1 if np.isinf(width) else None]  # which would all be alike
        near = _nearness(anchors, self.points[self.probes], width * extent(self.points))
        longest = np.clip(min(width, 1 / 2) * extent(self.points) / 16 / self.spacing, 1, 16)
        for stride in self.spacing * np.r_[2.0 ** np.arange(int(np.log2(longest)), -1, -1), 1]:
            moves = stride * np.eye(drift.shape[1])
            moves = np.vstack([0 * moves[0], moves, -moves])
            # A long stride only has to come near, and a wide average of some probes tells where.
            some = slice(
                None, None, _THINNING if stride > self.spacing and len(self.probes) == _PROBES else 1
            )
            here, *around = self._correlations(drift, moves, near, pairs, some)
            ahead, behind = np.split(np.array(around), 2)
            # The top of a parabola in each direction, at most one stride away.
            slope = (ahead - behind) / 2
            drift = drift + stride * (slope / np.maximum(2 * here - ahead - behind, abs(slope) + 1e-3)).T
        return drift

    def unexplained(self, drift: np.ndarray, pairs: np.ndarray) -> float:
        everywhere = np.ones((1, len(self.probes)))
        return 1 - max(self._correlations(drift, 0 * drift[:1], everywhere, pairs).item(), 0) ** 2

    def everywhere(self, drift: np.ndarray) -> np.ndarray:
        blocks = np.array_split(self.points, len(self.points) // 20_000 + 1)
        along = np.vstack([self._blend(block) @ drift for block in blocks])
        return np.einsum("nd,nda->na", along, self.frames)

    def _correlations(
        self,
        drift: np.ndarray,
        moves: np.ndarray,
        near: np.ndarray,
        pairs: np.ndarray,
        some: slice = slice(None),
    ) -> np.ndarray:
        """(moves, rows of `near`): with each move added to the whole drift, from `some` of the probes."""
        probes = self.probes[some]
        along = self._to_probes[some] @ drift.astype(np.float32) + self._jitter[some]
        frames = self.frames.take(probes, axis=0)
        origins = self.points.take(probes, axis=0) - np.einsum("nd,nda->na", along, frames)
        places = (origins - np.tensordot(moves, frames, (1, 1))).reshape(-1, origins.shape[1])
        upstream = tree_of(self.points).nearest(places, 1, reach=self.spacing).ravel()
        sums = np.empty((len(upstream), 4), np.float32)
        _add_pairs(
            self.before, self.after, upstream, np.tile(probes, len(moves)), np.flatnonzero(pairs), sums
        )
        counts, products, early, late = np.moveaxis(near[:, some] @ sums.reshape(len(moves), -1, 4), -1, 0)
        return products / np.sqrt(early * late + 1e-30) * counts / (counts + 2)

    def _blend(self, places: np.ndarray) -> np.ndarray:
        weights = _nearness(places, self.anchors, spacing(self.anchors) / 1.5)
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def _to_probes(self) -> np.ndarray:
        return self._blend(self.points[self.probes])

    @cached_property
    def _jitter(self) -> np.ndarray:
        """Blurs every drift alike, so that the nearest cells resolve one of less than a cell."""
        shape = len(self.probes), self.frames.shape[1]
        return self.spacing * np.random.default_rng(1).normal(0, 0.5, shape)


def _nearness(places: np.ndarray, others: np.ndarray, width: float) -> np.ndarray:
    """Gaussian weights (places, others), of which each row's largest is 1."""
    squares = cdist(places / width, others / width, "sqeuclidean")
    logs = np.subtract(squares.min(axis=1, keepdims=True), squares).astype(np.float32) / 2
    return np.exp(np.maximum(logs, -40))  # short of the slow subnormals


@lean
def _add_pairs(
    before: np.ndarray,
    after: np.ndarray,
    upstream: np.ndarray,
    probes: np.ndarray,
    pairs: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each probe: how many of these pairs have both values, and their products and squares."""
    zero = np.float32(0)
    for i in range(probes.shape[0]):
        count = product = first = second = zero
        for pair in range(pairs.shape[0] if upstream[i] < before.shape[0] else 0):
            early, late = before[upstream[i], pairs[pair]], after[probes[i], pairs[pair]]
            has_both = early + late == early + late  # neither is NaN. A branch here would be a guess.
            early, late = early if has_both else zero, late if has_both else zero
            count, product = count + has_both, product + early * late
            first, second = first + early * early, second + late * late
        sums[i, 0], sums[i, 1], sums[i, 2], sums[i, 3] = count, product, first, second
