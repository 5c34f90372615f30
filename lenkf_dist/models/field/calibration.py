"""Checking the spread on hidden patches, since a likelihood alone does not make intervals hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Z95, Estimate
from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.stage import Collector, Conclusion
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.geometry import extent, spacing
from lenkf_dist.models.field.laws import FieldLaw
from lenkf_dist.models.field.patches import Patches, gap_depth
from lenkf_dist.models.field.series import FieldSeries, Observed
from lenkf_dist.models.field.transforms import Transform

_FRACTION = 0.1
_WANTED_VALUES = 400_000
_KEPT_PER_STAGE = 4000
_ENOUGH_HIDDEN, _MOST_FOLDS = 1500, 4
# A factor measured on this many values is trusted half way, and 1 for the other half.
_HALF_TRUST = 50


def usual_patch_scale(points: np.ndarray) -> float:
    return max(2.5 * spacing(points), extent(points) / 200)


def calibration_folds(series: FieldSeries, stages: int) -> list[Patches]:
    """One set of patches, or several where one would hide too few values to measure a 95% interval."""
    patches = _like_real_gaps(series, stages)
    period = patches.stages or range(stages)
    hidden = (
        _FRACTION
        * len(period)
        * np.mean([len(series.read(s).cells) for s in period[:: len(period) // 6 or 1]])
    )
    count = int(np.clip(np.ceil(_ENOUGH_HIDDEN / max(hidden, 1)), 1, _MOST_FOLDS))
    return [replace(patches, seed=fold) for fold in range(count)]


def _like_real_gaps(series: FieldSeries, stages: int) -> Patches:
    """Patches over the last training stages, with gaps as deep as the real ones."""
    while stages > 1 and not len(series.read(stages - 1).cells):  # steps appended for a forecast
        stages -= 1
    count = int(np.clip(_WANTED_VALUES / series.size, 12, 1000))
    patches = Patches(
        _FRACTION, usual_patch_scale(series.points), 0, Stream.FIT, range(max(stages - count, 0), stages)
    )
    probes = np.unique(np.linspace(0, stages - 1, 6).astype(int))
    missing = [np.isnan(series.read(stage).spread_over(series.size)) for stage in probes]
    real = np.concatenate([gap_depth(series.points, gaps) for gaps in missing])
    if len(real) < 20:
        return patches

    def mismatch(candidate: Patches) -> float:
        depths = []
        for gaps in missing[::2]:
            points = series.points[~gaps]
            depths.append(gap_depth(points, candidate.cover(stages - 1, points)))
        made = np.concatenate(depths)
        return abs(made.mean() - real.mean()) if len(made) else np.inf

    return min((replace(patches, scale=patches.scale * 2.0**power) for power in range(-2, 4)), key=mismatch)


def odds_of_gaps(series: FieldSeries, stages: int) -> np.ndarray:
    """For each cell, from a sample of the stages."""
    sampled = generator(0, Stream.FIT).permutation(stages)[
        : int(np.clip(_WANTED_VALUES / series.size, 12, 200))
    ]
    counts = np.bincount(
        np.concatenate([series.read(stage).cells for stage in sampled]), minlength=series.size
    )
    return _odds(1 - (counts + 4 * counts.mean() / len(sampled)) / (len(sampled) + 4))


def _odds(chance: Any) -> Any:
    """Bounded, so that a few values cannot decide everything."""
    return np.clip(chance, 0.1, 0.85) / (1 - np.clip(chance, 0.1, 0.85))


@dataclass(frozen=True)
class HiddenValues(Collector):
    """Records some hidden values beside their estimates, on the model's scale, as the rows of `Checks`."""

    series: FieldSeries
    varies: np.ndarray
    cell_odds: np.ndarray

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        visible, hidden = self.series.split(conclusion.stage)
        count = len(hidden.cells)
        hidden = hidden.where(np.arange(0, len(hidden.cells), len(hidden.cells) // _KEPT_PER_STAGE + 1))
        cells, noise = hidden.cells, hidden.known + hidden.share * conclusion.noise[hidden.cells]
        # Real gaps favour some steps and cells, which may be harder to fill than the rest.
        missing = 1 - (len(visible.cells) + count) / self.series.size
        weights = self.varies[cells] * self.cell_odds[cells] * _odds(missing) * count / max(len(cells), 1)
        return conclusion.trail | {
            name: np.array([hidden.values, mean[cells], variance[cells], noise, weights])
            for name, (mean, variance) in (
                ("analysis", conclusion.analysis),
                ("forecast", conclusion.forecast),
            )
        }


class Checks(NamedTuple):
    """Hidden values, and what a trial run said of them."""

    values: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    weights: (
        np.ndarray
    )  # how like a real gap each is; 0 where a cell never changes, as any interval covers it

    @classmethod
    def of(cls, folds: list[list[Arrays]], estimate: str) -> "Checks":
        return cls(*np.hstack([np.empty((5, 0)), *(record[estimate] for fold in folds for record in fold)]))

    def calibration(self, transform: Transform, is_crowded: bool) -> tuple[float, ErrorShape]:
        """The factor on the variance that puts 95% inside their intervals, and the errors' shape under it."""
        if not self.weights.any():
            return 1.0, ErrorShape()
        # Resampled evenly by their weights, unless that would take the gaps for easier than the rest.
        totals, plain = self.weights.cumsum(), np.flatnonzero(self.weights)
        like_gaps = np.searchsorted(totals, (np.arange(len(plain)) + 0.5) / len(plain) * totals[-1])
        needed = (((self.values - self.mean) / Z95) ** 2 - self.noise) / self.variance
        rows = max(plain, like_gaps, key=lambda rows: np.quantile(needed[rows], 0.95))
        values, mean, variance, noise, _ = np.array(self)[:, rows]
        factor = float(
            np.clip(np.quantile(needed[rows], 0.95), 0.25, 25) ** (len(rows) / (len(rows) + _HALF_TRUST))
        )
        errors = (values - mean) / np.sqrt(factor * variance + noise)
        if not is_crowded:
            return factor, ErrorShape.symmetric(errors)
        # A value on a bound is censored: its error is only known to reach that far, and is drawn from beyond.
        side, uniforms = transform.sides(values), generator(0, Stream.FIT).random(len(values))
        beyond = side * ndtri_exp(log_ndtr(side * errors) + np.log1p(-uniforms))
        return factor, ErrorShape.by_estimate(np.where(side, beyond, errors), mean)

    def loss(self, factor: float, shape: ErrorShape, transform: Transform) -> float:
        """The geometric mean of the RMSE and the CRPS, in the data's units."""
        if not (count := len(self.values)):
            return 1.0
        transform = Transform() if transform.name == "circular" else transform
        law = FieldLaw(Estimate(self.mean, factor * self.variance), self.noise, shape, transform)
        hidden = Observed(np.arange(count), transform.undo(self.values), np.zeros(count), np.ones(count))
        return float(np.sqrt(law.scores(hidden)[:2].prod()))
