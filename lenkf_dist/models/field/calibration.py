"""Choosing the patches that a trial hides, to be like the real gaps."""

from dataclasses import replace
from typing import Any

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.models.field.geometry import extent, spacing
from lenkf_dist.models.field.patches import Patches, gap_depth
from lenkf_dist.models.field.series import FieldSeries

_FRACTION = 0.1
_WANTED_VALUES = 400_000
_ENOUGH_HIDDEN, _MOST_FOLDS = 1500, 4
_WINDOW, _WATCHED_CELLS, _FEWEST_DURATIONS = 100, 5000, 4


def usual_patch_scale(points: np.ndarray) -> float:
    return max(2.5 * spacing(points), extent(points) / 200)


def calibration_folds(series: FieldSeries, stages: int) -> list[Patches]:
    """One set of patches, or several where one would hide too few values to measure a 95% interval."""
    patches = _like_real_gaps(series, stages)
    period = patches.stages or range(stages)
    patches = replace(patches, duration=_duration_of_gaps(series, period))
    hidden = (
        _FRACTION
        * len(period)
        * np.mean([len(series.read(s).cells) for s in period[:: len(period) // 6 or 1]])
    )
    # The errors in a patch go together, in part over time too. Two or three small images hold few patches.
    more = 3 if len(period) in (2, 3) else 1
    wanted = more * _ENOUGH_HIDDEN * patches.duration**0.5
    count = int(np.clip(np.ceil(wanted / max(hidden, 1)), 1, more * _MOST_FOLDS))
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
    points, seen = series.points, [series.read(stage).cells for stage in probes]
    real = np.concatenate([gap_depth(points, np.delete(np.arange(series.size), one), one) for one in seen])
    if len(real) < 20:
        return patches

    def mismatch(candidate: Patches) -> float:
        depths = []
        for cells in seen[::2]:
            hidden = candidate.hides(stages - 1, points, cells)
            depths.append(gap_depth(points, cells[hidden], cells[~hidden]))
        made = np.concatenate(depths)
        return abs(made.mean() - real.mean()) if len(made) else np.inf

    return min((replace(patches, scale=patches.scale * 2.0**power) for power in range(-2, 4)), key=mismatch)


def _duration_of_gaps(series: FieldSeries, period: range) -> int:
    """In stages, beyond what chance gives. In a lasting outage a cell's own past and future help less."""
    window, cells = period[-_WINDOW:], min(series.size, _WATCHED_CELLS)  # the first cells are spread evenly
    missing = np.array([np.isnan(series.read(stage).spread_over(series.size)[:cells]) for stage in window])
    missing = missing[:, ~missing.all(axis=0)]
    if not (changes := np.count_nonzero(missing[1:] != missing[:-1])):
        return 1
    share = missing.mean(axis=0)
    by_chance = 2 * (share * (1 - share)).sum() * len(window)
    return int(np.clip(by_chance / changes + 0.5, 1, max(len(period) // _FEWEST_DURATIONS, 1)))


def sampled_stages(series: FieldSeries, stages: int) -> np.ndarray:
    return generator(0, Stream.FIT).permutation(stages)[: int(np.clip(_WANTED_VALUES / series.size, 12, 200))]


def odds_of_gaps(series: FieldSeries, stages: int) -> np.ndarray:
    """For each cell, from a sample of the stages."""
    sampled = sampled_stages(series, stages)
    counts = np.bincount(
        np.concatenate([series.read(stage).cells for stage in sampled]), minlength=series.size
    )
    return odds(1 - (counts + 4 * counts.mean() / len(sampled)) / (len(sampled) + 4))


def odds(chance: Any) -> Any:
    """Bounded, so that a few values cannot decide everything."""
    chance = np.minimum(np.maximum(chance, 0.1), 0.85)
    return chance / (1 - chance)
