"""Filling a stage's gaps by plain interpolation of the anomalies, in time or in space, as baselines.

Each takes its spread from how well it predicts a sample of that stage's visible values, left out in turn.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import stdtrit

from lenkf_dist.core.moments import Z95, Estimate
from lenkf_dist.core.noise import Stream
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.patches import Patches
from lenkf_dist.models.field.series import FieldSeries, Observed

_REACH, _NEIGHBOURS, _SAMPLE = 4, 8, 1000
_LEAST_VARIANCE, _TRIAL_FRACTION, _VALUES_PER_PATCH = 1e-12, 0.3, 8


def sample_of(observed: Observed) -> Observed:
    return observed.where(np.arange(0, len(observed.cells), len(observed.cells) // _SAMPLE + 1))


@dataclass(frozen=True)
class Interpolation:
    series: FieldSeries
    climatology: Climatology
    basis: np.ndarray

    def estimates(self, stage: int, visible: Observed, cells: np.ndarray) -> list[Estimate]:
        """At `cells`, without their own values: in time, and in space."""
        terms = self.basis[stage]
        visible = self.climatology.standardise(terms, visible)
        mean, sd = self.climatology.mean(terms)[cells], self.climatology.sd(terms)[cells]
        return [
            Estimate(mean + sd * one.mean, sd**2 * np.maximum(one.variance, _LEAST_VARIANCE))
            for one in (
                self._in_time(stage, sample_of(visible), cells),
                self._in_space(stage, visible, cells),
            )
        ]

    def _in_time(self, stage: int, sample: Observed, cells: np.ndarray) -> Estimate:
        """Linear between the nearest values on each side; with only one that one, and with none 0."""
        count, cells = len(cells), np.r_[cells, sample.cells]
        (before, back), (after, ahead) = (self._nearest(stage, side, cells) for side in (-1, 1))
        early, late = np.array([1 / back, 1 / ahead]) / np.maximum(1 / back + 1 / ahead, 1e-300)
        mean, memory = early * before + late * after, self.climatology.memory[cells]
        # The error's variance under an autoregression.
        variance = 1 + early**2 + late**2 + 2 * early * late * memory ** (back + ahead)
        variance -= 2 * (early * memory**back + late * memory**ahead)
        is_seen = early + late > 0
        factor = _scaling(((sample.values - mean[count:]) ** 2 / variance[count:])[is_seen[count:]])
        return Estimate(mean[:count], (variance * np.where(is_seen, factor, 1))[:count])

    def _nearest(self, stage: int, side: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's nearest anomaly on one side, and how many steps away: infinity if there is none."""
        series, values, steps = self.series, np.zeros(len(cells)), np.full(len(cells), np.inf)
        for other in range(stage + side, stage + side * (_REACH + 1), side):
            if not 0 <= other < len(self.basis) or np.isfinite(steps).all():
                break
            found = self.climatology.standardise(self.basis[other], series.read(other))
            anomalies = found.spread_over(series.size)[cells]
            is_new = np.isinf(steps) & np.isfinite(anomalies)
            values[is_new], steps[is_new] = (
                anomalies[is_new],
                abs(series.elapsed[other] - series.elapsed[stage]),
            )
        return values, steps

    def _in_space(self, stage: int, visible: Observed, cells: np.ndarray) -> Estimate:
        if len(visible.cells) < 2:
            return Estimate(np.zeros(len(cells)), np.ones(len(cells)))
        sample, count = sample_of(visible), len(cells)
        mean, depth = self._by_distance(visible, np.r_[cells, sample.cells])
        checks, kept = [(mean[count:], depth[count:])], len(visible.cells)
        # The first cells are spread evenly, so ever fewer of them show how the error grows into a gap.
        while (kept := kept // 4) >= _NEIGHBOURS:
            checks.append(self._by_distance(visible.where(np.arange(kept)), sample.cells))
        depths = np.maximum.accumulate([deep.mean() for _, deep in checks])
        variances = [_scaling((sample.values - guess) ** 2) for guess, _ in checks]
        # In a patch the neighbours lie to one side, which only other patches show.
        held_out = self.series.patches[-1]
        assert isinstance(held_out, Patches)
        patches = replace(held_out, fraction=_TRIAL_FRACTION, stream=Stream.FIT)
        covered, factor = patches.cover(stage, self.series.points[visible.cells]), 1.0
        if np.count_nonzero(~covered) > 1:
            trial = sample_of(visible.where(covered))
            guess, deep = self._by_distance(visible.where(~covered), trial.cells)
            factor = _scaling((trial.values - guess) ** 2 / np.interp(deep, depths, variances))
            patch_count = max(len(trial.cells) / _VALUES_PER_PATCH, 4)
            factor *= (stdtrit(patch_count, 0.975) / Z95) ** 2  # so few make a doubtful estimate
        # The climatology fits the visible values better than the hidden, by Akaike's prediction error.
        used = min(self.basis.shape[1] / max(np.mean(self.climatology.counts), 1), 0.25)
        factor *= (1 + used) / (1 - used)
        return Estimate(mean[:count], factor * np.interp(depth[:count], depths, variances))

    def _by_distance(self, known: Observed, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shepard's inverse squared distances to the nearest other cells, and their weighted mean."""
        points = self.series.points
        tree = KDTree(points[known.cells], balanced_tree=False, compact_nodes=False)
        distances, nearest = tree.query(points[cells], min(_NEIGHBOURS + 1, len(known.cells)))
        weights = (known.cells[nearest] != cells[:, None]) / (distances**2 + 1e-100)
        weights /= weights.sum(axis=1, keepdims=True)
        return (weights * known.values[nearest]).sum(axis=1), (weights * distances).sum(axis=1)


def _scaling(squares: np.ndarray) -> float:
    """The mean square, allowing for its own error, or 1 if too few values tell."""
    return max(float(squares.sum() / (len(squares) - 2)), _LEAST_VARIANCE) if len(squares) > 3 else 1.0
