"""Drawing each cell's climatology towards the whole field's, where few steps cannot tell it from weather.

What is taken from the means stays in the anomalies, whose persistence then carries it. The method is ours.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.reduction import Reduce, Sums, joined
from lenkf_dist.models.field.climatology import FEWEST_STAGES, Climatology
from lenkf_dist.models.field.geometry import regions, tree_of
from lenkf_dist.models.field.kriging import ABSENT, Neighbourhoods, batched
from lenkf_dist.models.field.likelihood import Dependence
from lenkf_dist.models.field.series import WILD, FieldSeries

# With so many steps pooling is not expected to help, and with so many more it is not tried.
_ENOUGH_STAGES, _AMPLE_STAGES = 60, 100
_CHECKED_VALUES, _CHECKED_STAGES = 1500, 24
_NEIGHBOURS = {-1: 6, 0: 12, 1: 6}  # from the stage before a hidden value, its own and the next


@dataclass(frozen=True)
class Pooling:
    """How far each cell's statistics move to the field's: 0 keeps its own, and 1 makes all cells alike."""

    mean: float = 0.0
    spread: float = 0.0  # the sd, with its cycle, and the memory

    @classmethod
    def usual(cls, stages: int) -> Self:
        """For this many stages with data, unless validation finds better."""
        fewest = FEWEST_STAGES - 1
        share = float(np.clip(np.log(_ENOUGH_STAGES / stages) / np.log(_ENOUGH_STAGES / fewest), 0, 1))
        return cls(share, share)

    @property
    def is_whole(self) -> bool:
        return self.mean == self.spread == 1

    def apply(self, own: Climatology, basis: np.ndarray) -> Climatology:
        """`basis` is that of the training stages. Constant cells are left alone."""
        if not (self.mean or self.spread):
            return own

        def drawn(values: np.ndarray, share: float) -> np.ndarray:
            values = values.copy()
            values[own.varies] += share * (values[own.varies].mean(axis=0) - values[own.varies])
            return values

        coefficients = drawn(own.coefficients, self.mean)
        moved = (own.coefficients - coefficients)[own.varies]
        added = np.mean((moved @ (basis.T @ basis / len(basis)) * moved).sum(axis=1))
        scale = np.sqrt(drawn(own.scale**2, self.spread) + added * own.varies)
        # What joins the anomalies from the mean never changes.
        memory = drawn(own.memory, self.spread)
        memory += (1 - memory) * added * own.varies / scale**2
        cycle = drawn(own.scale_cycle, self.spread)
        return replace(own, coefficients=coefficients, scale=scale, scale_cycle=cycle, memory=memory)


def choose_pooling(
    series: FieldSeries,
    own: Climatology,
    basis: np.ndarray,
    refit: Callable[[Climatology], Dependence],
    usual: Pooling,
    reduce: Reduce,
) -> Pooling:
    """The `usual` one, unless another clearly fills the last patches of `series` better."""
    if series.size == 1:
        return usual
    period = np.array(series.patches[-1].stages or range(len(basis)))
    stages = np.sort(generator(0, Stream.FIT).permutation(period)[:_CHECKED_STAGES])
    draw = partial(_neighbourhoods, series, len(basis), -(-_CHECKED_VALUES // len(stages)))
    blocks = [stages[block] for block in series.blocks(len(stages), 10)]
    sample = reduce("sampling hidden values", draw, blocks, joined)
    if len(sample[0]) < 30:
        return usual

    # Errors in one patch go together, so only stages, or large parts of a few, count as independent.
    count = -(-_CHECKED_STAGES // len(stages))
    parts = sample[0][:, -1] * count + regions(series.points, count, sample[1][:, -1])
    groups = np.unique(parts, return_inverse=True)[1]

    @cache
    def losses(pooling: Pooling) -> np.ndarray:
        climatology = pooling.apply(own, basis)
        return _kriging_errors(series, climatology, basis, refit(climatology), *sample) ** 2

    def doubted_loss(pooling: Pooling) -> float:
        excess = np.bincount(groups, losses(pooling) - losses(best))
        return float(excess.mean() + 2 * excess.std() / np.sqrt(max(len(excess) - 1, 1)))

    best = usual
    # In a few steps a cell's own mean takes up its spread, which these errors would not show.
    for part in ("mean", "spread")[: 1 + (usual.spread < 1)]:
        others = (share for share in (0.0, 0.5, 1.0) if abs(share - getattr(best, part)) > 0.1)
        best = min([best, *(replace(best, **{part: share}) for share in others)], key=doubted_loss)
    return best


def is_worth_choosing(stages: int) -> bool:
    return 1 < stages < _AMPLE_STAGES


def _neighbourhoods(series: FieldSeries, training: int, count: int, stages: np.ndarray) -> Sums:
    """Stages, cells and values, each (hidden values, neighbours + 1). The hidden value is last."""
    parts = []
    for stage in stages:
        hidden = series.split(stage)[1]
        hidden = hidden.where(generator(0, Stream.FIT, stage).permutation(len(hidden.cells))[:count])
        cells, values = [], []
        for offset, wanted in _NEIGHBOURS.items():
            seen = (
                series.read(stage + offset)
                if 0 <= stage + offset < training
                else hidden.where(np.empty(0, int))
            )
            nearest = tree_of(series.points).nearest_of(seen.cells, series.points[hidden.cells], wanted)
            cells.append(nearest % series.size)  # one that is lacking has no value
            values.append(seen.spread_over(series.size + 1)[nearest])
        steps = np.r_[np.repeat([*_NEIGHBOURS], [*_NEIGHBOURS.values()]), 0] + stage
        steps = np.tile(steps.clip(0, training - 1), (len(hidden.cells), 1))
        parts.append(
            (steps, np.column_stack([*cells, hidden.cells]), np.column_stack([*values, hidden.values]))
        )
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _kriging_errors(
    series: FieldSeries,
    climatology: Climatology,
    basis: np.ndarray,
    dependence: Dependence,
    stages: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Of the hidden values, in the data's units."""
    kernel, (mean, sd) = dependence.kernel, climatology.at(basis[stages], cells)
    anomalies = ((values - mean) / sd).clip(-WILD, WILD)
    is_used = np.isfinite(values) & climatology.varies[cells]
    is_used[:, -1] = True
    places = dependence.turned(series.points, series.points[cells])
    cases = Neighbourhoods.of(places, series.elapsed[stages], np.where(is_used, anomalies, 0))
    found = cases.krige(kernel.terms, kernel.stretch, batched(np.where(is_used, dependence.nugget, ABSENT)))
    return sd[:, -1] * cases.by_case(found.errors / found.rows[:, -1])
