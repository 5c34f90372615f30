"""Checking the spread on hidden patches, since a likelihood alone does not make intervals hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Stream
from lenkf_dist.core.stage import Collector, Conclusion
from lenkf_dist.models.field.geometry import extent, spacing
from lenkf_dist.models.field.patches import Patches, gap_depth
from lenkf_dist.models.field.series import FieldSeries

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


@dataclass(frozen=True)
class NeededFactors(Collector):
    """Records, for hidden values, the factor on the variance that would just have covered each."""

    series: FieldSeries
    varies: np.ndarray  # a cell that never changes is covered by any interval

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        hidden = self.series.split(conclusion.stage)[1]
        hidden = hidden.where(self.varies[hidden.cells])
        hidden = hidden.where(np.arange(0, len(hidden.cells), len(hidden.cells) // _KEPT_PER_STAGE + 1))
        cells, noise = hidden.cells, hidden.known + hidden.share * conclusion.noise[hidden.cells]
        return conclusion.trail | {
            name: (((hidden.values - estimate.mean[cells]) / ndtri(0.975)) ** 2 - noise)
            / estimate.variance[cells]
            for name, estimate in (("gap", conclusion.analysis), ("forecast", conclusion.forecast))
        }


def spread_factors(records: list[Arrays]) -> tuple[float, float]:
    """The factors for gaps and for forecasts."""

    def factor(name: str) -> float:
        needed = np.concatenate([np.empty(0), *(record[name] for record in records)])
        if not len(needed):
            return 1.0
        return float(
            np.clip(np.quantile(needed, 0.95), 0.25, 25) ** (len(needed) / (len(needed) + _HALF_TRUST))
        )

    return factor("gap"), factor("forecast")
