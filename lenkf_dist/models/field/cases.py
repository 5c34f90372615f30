"""The sample that the dependence is fitted to.

A case is one observed value with observed neighbours from its own stage and an earlier one.
The nearest neighbours are withheld out to a random radius, so that the fit is judged on filling
gaps of every size. A fixed number of cases keeps the cost the same on any grid.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.reduction import Reduce, Sums, joined
from lenkf_dist.models.field.drift import Drift
from lenkf_dist.models.field.geometry import tree_of
from lenkf_dist.models.field.series import FieldSeries, Observed

_SAME_STAGE, STAGE_BEFORE = 16, 8
_WIDTH = _SAME_STAGE + STAGE_BEFORE + 1
# One lag alone cannot tell observation error from model error in a persistent field.
LAGS = np.array([0, 1, 2, 4, 8])
_CASES, _CASES_PER_STAGE, _MOST_STAGES_DRAWN = 6000, 75, 400
_MOST_TURNS, _FEWEST_IN_ROUGH_FIT = 3, 1200
_DRAWING_EFFORT = 6  # times the cost of reading a stage


class Cases(NamedTuple):
    """The first five are (cases, neighbours + 1), with the value to predict last. See `Observed`."""

    cells: np.ndarray  # −1 for a neighbour that is lacking
    values: np.ndarray
    known: np.ndarray
    share: np.ndarray
    stages: np.ndarray
    lags: np.ndarray  # for each case, an index into LAGS
    shifts: np.ndarray  # (cases, axes): how far the earlier values have drifted since

    def thinned(self) -> "Cases":
        """Enough for a rough fit."""
        return Cases(*(part[:: max(round(len(self.cells) / _FEWEST_IN_ROUGH_FIT), 1)] for part in self))


def sample_cases(
    series: FieldSeries,
    stages: int,
    read: Callable[[int], Observed],
    drift: Drift | None,
    reduce: Reduce,
    times: int = 1,
) -> Cases:
    """From what `read` gives of the first `stages` stages, so many `times` the usual number."""
    # No more cases than there are values, and from enough stages to see all weathers.
    share = max(min(_CASES // min(stages, _CASES // _CASES_PER_STAGE), series.size), 3)
    # A small record is gone through again, so that the fit does not hang on how it was thinned.
    shuffled, wanted = generator(0, Stream.FIT).permutation(stages), times * _CASES
    order = np.array([(stage, turn) for turn in range(_MOST_TURNS) for stage in shuffled])
    draw = partial(_draw, series, read, share, drift)
    parts: list[Sums] = []
    tried = drawn = useful = 0
    while tried < len(order) and drawn < wanted and useful < _MOST_STAGES_DRAWN:
        # As many stages as should give the rest. Sparse ones give less than their share.
        count = -(-(wanted - drawn) * tried // drawn) if drawn else max(-(-wanted // share), tried)
        some = order[tried : tried + min(count, _MOST_STAGES_DRAWN - useful)]
        blocks = [some[block] for block in series.blocks(len(some), _DRAWING_EFFORT)]
        *part, counts = reduce("sampling the anomalies", draw, blocks, joined)
        parts.append(tuple(part))
        tried, drawn, useful = tried + len(some), drawn + counts.sum(), useful + sum(counts > 0)
    return Cases(*map(np.concatenate, zip(*parts, strict=True)))


def _draw(
    series: FieldSeries,
    read: Callable[[int], Observed],
    share: int,
    drift: Drift | None,
    stages: np.ndarray,
) -> Sums:
    """The cases of these stages and turns, and then how many each gave."""
    parts, counts = [], []
    for stage, turn in stages:
        now, rng = read(stage), generator(0, Stream.FIT, stage + (turn << 32))
        for lag in (1, int(rng.integers(2, len(LAGS)))):
            earlier = _stage_before(series.elapsed, stage, LAGS[lag]) if len(now.cells) else None
            before = now.where(np.empty(0, int)) if earlier is None else read(earlier)
            count = share * (2 if lag == 1 else 1) // 3
            parts.append(
                draw_cases(series.points, now, before, (stage, earlier or 0), lag, count, rng, drift)
            )
        counts.append(sum(len(part.cells) for part in parts[-2:]))
    return *map(np.concatenate, zip(*parts, strict=True)), np.array(counts)


def _stage_before(elapsed: np.ndarray, stage: int, steps: float) -> int | None:
    misses = np.abs(elapsed[stage] - elapsed[:stage] - steps)
    return int(misses.argmin()) if stage and misses.min() <= 0.35 * steps else None


def draw_cases(
    points: np.ndarray,
    now: Observed,
    before: Observed,
    stages: tuple[int, int],
    lag: int,
    count: int,
    rng: np.random.Generator,
    drift: Drift | None = None,
) -> Cases:
    """`stages` are theirs, and `before` is LAGS[lag] steps earlier."""
    targets = rng.choice(len(now.cells), min(count, len(now.cells)), replace=False)
    # Thinning a stage by 4^level spreads the neighbours over 2^level times the distance.
    levels = rng.integers(
        1 + int(np.log(max(len(now.cells) / _SAME_STAGE, 1)) / np.log(4)), size=len(targets)
    )
    places = points[now.cells[targets]]
    shifts = 0 * places if drift is None else LAGS[lag] * drift.displacements[now.cells[targets]]
    earlier = _nearest(points, before.cells, places - shifts, STAGE_BEFORE, levels, 0 * targets - 1, rng)
    beside = _nearest(points, now.cells, places, _SAME_STAGE, levels, targets, rng)
    picks = np.column_stack([np.where(earlier < 0, -1, earlier + len(now.cells)), beside, targets])
    # Some cases are pure forecasts, which pins the variance and the persistence of the largest scales.
    picks[rng.random(len(targets)) < 0.15, STAGE_BEFORE:-1] = -1
    cells, values, known, share = (
        np.concatenate([a, b, [pad]])[picks] for a, b, pad in zip(now, before, (-1, 0, 0, 0), strict=True)
    )
    when = np.where(np.arange(_WIDTH) < STAGE_BEFORE, stages[1], stages[0])
    return Cases(
        cells, values, known, share, np.tile(when, (len(cells), 1)), np.full(len(cells), lag), shifts
    )


def _nearest(
    points: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    count: int,
    levels: np.ndarray,
    own: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Indices into `cells`, thinned for each place and without its `own`; −1 where there are too few."""
    order, ranks = rng.permutation(len(cells)), np.full(len(points) + 1, len(cells))
    ranks[cells[order]] = np.arange(len(cells))
    kept = np.minimum(np.maximum(len(cells) // 4**levels, 2 * count), len(cells))
    nearest = tree_of(points).nearest(places, count + 1, ranks=ranks, limits=kept)
    found = np.append(order, -1)[ranks[nearest]]
    is_past_own = (found[:, :-1] == own[:, None]).cumsum(axis=1)
    return np.where(is_past_own, found[:, 1:], found[:, :-1])
