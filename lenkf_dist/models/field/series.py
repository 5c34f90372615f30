"""What the field model sees of a data set: one stage at a time, less any hidden patches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from lenkf_dist.core.reduction import cut_into_blocks
from lenkf_dist.models.field.geometry import extent
from lenkf_dist.models.field.patches import Hiding
from lenkf_dist.models.field.transforms import Transform

# A value this many standard deviations from its cell's mean is not trusted to speak for other cells.
WILD = 8.0
# A block of a pass must outweigh its task, and the sums for each cell that it sends back.
_BLOCK_VALUES, _BLOCK_STAGES = 400_000, 30
# A small record is kept once it is read, since its many reads are all overhead.
_KEPT_VALUES, _LEAST_KEPT_SIZE = 600_000, 32
_T = TypeVar("_T")


class Source(Protocol):
    @property
    def has_errors(self) -> bool: ...

    def read(self, stage: int) -> np.ndarray:
        """Every cell's value, NaN where missing."""

    def read_weights(self, stage: int) -> np.ndarray | None:
        """For binned points, summed 1/error² if `has_errors`, and otherwise their number."""


class Observed(NamedTuple):
    """Value i has the error variance known[i] + share[i] · (the fitted one)."""

    cells: np.ndarray
    values: np.ndarray
    known: np.ndarray
    share: np.ndarray

    def where(self, keep: np.ndarray) -> "Observed":
        """`keep` is a mask, or indices."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        return Observed(self.cells[rows], self.values[rows], self.known[rows], self.share[rows])

    def spread_over(self, size: int) -> np.ndarray:
        values = np.full(size, np.nan)
        values[self.cells] = self.values
        return values


class Screen(NamedTuple):
    """Passes values within `reach` of their cell's `centre`, unless their stated error is too large."""

    centre: np.ndarray
    reach: np.ndarray
    most_known: float

    def passes(self, observed: Observed) -> np.ndarray:
        is_near = np.abs(observed.values - self.centre[observed.cells]) <= self.reach[observed.cells]
        if not observed.known.any():
            return is_near
        return is_near & (observed.known <= max(self.most_known, 4 * np.median(observed.known)))


@dataclass(frozen=True)
class FieldSeries:
    """The model's cells are numbered from 0; `cells` says where each lies in the source."""

    source: Source
    cells: np.ndarray
    points: np.ndarray
    elapsed: np.ndarray  # each stage's time, in nominal steps
    patches: tuple[Hiding, ...] = ()
    screen: Screen | None = None
    transform: Transform | None = None  # one that bends the values
    wanted: np.ndarray | None = None  # whether the result shows each cell, if it leaves any out
    has_data: np.ndarray | None = None  # whether each stage has any, if that is known

    @property
    def size(self) -> int:
        return len(self.cells)

    def blocks(self, stages: int, effort: float = 1) -> list[range]:
        """The first `stages` stages, cut for a pass that takes `effort` times as long as reading them."""
        return cut_into_blocks(stages, max(_BLOCK_VALUES / self.size, _BLOCK_STAGES) / effort)

    def stages_with_data(self, stages: int) -> int:
        """Among the first `stages`."""
        return stages if self.has_data is None else int(self.has_data[:stages].sum())

    def hiding(self, patches: Hiding) -> "FieldSeries":
        return replace(self, patches=(*self.patches, patches))

    def in_layers(self, count: int) -> "FieldSeries":
        """The places of `count` fields on these cells, with a cell's own next to each other."""
        layers = np.arange(count)
        # An extra axis keeps the fields far apart, under one kernel.
        apart = np.tile(layers * 2 * extent(self.points), self.size)
        return replace(
            self,
            cells=(self.cells[:, None] * count + layers).ravel(),
            points=np.column_stack([self.points.repeat(count, axis=0), apart]),
            wanted=None if self.wanted is None else self.wanted.repeat(count),
        )

    def screening(self, screen: Screen) -> "FieldSeries":
        screened = replace(self, screen=screen)
        vars(screened)["_splits"] = self._splits
        return screened

    def read(self, stage: int) -> Observed:
        return self._kept(self._reads, self._screened, stage) if self.screen else self.split(stage)[0]

    def split(self, stage: int) -> tuple[Observed, Observed]:
        """The visible observations, and those that only the last set of patches hides. Do not alter them."""
        return self._kept(self._splits, self._split, stage)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_reads", "_splits")}

    @cached_property
    def _reads(self) -> dict[int, Observed]:
        return {}

    @cached_property
    def _splits(self) -> dict[int, tuple[Observed, Observed]]:
        return {}

    def _kept(self, kept: dict[int, _T], make: Callable[[int], _T], stage: int) -> _T:
        if len(self.elapsed) * max(self.size, _LEAST_KEPT_SIZE) > _KEPT_VALUES:
            return make(stage)
        if stage not in kept:
            kept[stage] = make(stage)
        return kept[stage]

    def _screened(self, stage: int) -> Observed:
        visible = self.split(stage)[0]
        assert self.screen
        passes = self.screen.passes(visible)
        return visible if passes.all() else visible.where(passes)

    def _split(self, stage: int) -> tuple[Observed, Observed]:
        values, weights = self.source.read(stage)[self.cells], self.source.read_weights(stage)
        observed = np.flatnonzero(np.isfinite(values))
        known, share = np.zeros(len(observed)), np.ones(len(observed))
        if weights is not None:
            (known if self.source.has_errors else share)[:] = 1 / weights[self.cells[observed]]
        visible = Observed(observed, values[observed].astype(float), known, share)
        if self.transform:
            scaled, slopes = self.transform.apply(visible.values)
            visible = visible._replace(values=scaled, known=known * slopes**2)
        hidden = visible.where(np.empty(0, int))
        for patches in self.patches:
            covered = patches.hides(stage, self.points, visible.cells)
            visible, hidden = visible.where(~covered), visible.where(covered)
        return visible, hidden
