"""Drawing for hidden values, to see how far real errors go together beyond the model's. The method is ours.

Real gaps last, return and cover whole steps, as patches do not. So a rehearsal hides the gaps of other steps.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.laws import ENDS
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.stage import Collector, Conclusion, Samples
from lenkf_dist.models.field.directions import DirectionLaw
from lenkf_dist.models.field.draws import DrawScores, blend
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.geometry import regions
from lenkf_dist.models.field.laws import FieldLaw
from lenkf_dist.models.field.series import FieldSeries, Source
from lenkf_dist.models.field.spread import Coherence
from lenkf_dist.models.field.transforms import Transform

MEMBERS = 48
_WANTED_VALUES, _FEWEST_STAGES, _MOST_STAGES = 1_000_000, 24, 2000
_KEPT_VALUES = 400_000  # hidden or not
_PROBES = 100
_LEAST_HIDDEN, _MOST_HIDDEN = 0.02, 0.6
_FEWEST_GROUPS, _FEWEST_IN_GROUP = 24, 3
_SHARES = 0.003, 0.006, 0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4
_LEAST_PILE = 0.01  # of the values, on a bound


@dataclass(frozen=True)
class MovedGaps:
    """Hides the cells that are missing `lag` stages on, counting round from the last stage to the first."""

    source: Source
    cells: np.ndarray
    lag: int
    stages: range

    @classmethod
    def of(cls, series: FieldSeries, basis: np.ndarray) -> "MovedGaps | None":
        """None if that hides next to nothing, as where gaps stay in place, or leaves too little."""
        stop = len(basis)
        count = int(np.clip(_WANTED_VALUES / series.size, _FEWEST_STAGES, _MOST_STAGES))
        moved = cls(series.source, series.cells, _lag(basis), range(max(stop - count, 0), stop))
        probes, hiding = generator(0, Stream.FIT).permutation(moved.stages)[:_PROBES], series.hiding(moved)
        seen, hidden = np.sum([[len(part.cells) for part in hiding.split(one)] for one in probes], axis=0)
        return moved if _LEAST_HIDDEN * (seen + hidden) < hidden < _MOST_HIDDEN * (seen + hidden) else None

    def hides(self, stage: int, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if stage not in self.stages:
            return np.zeros(len(cells), bool)
        return ~np.isfinite(self.source.read((stage + self.lag) % self.stages.stop)[self.cells[cells]])


def _lag(basis: np.ndarray) -> int:
    """A quarter to a half of the stages. Gaps favour some seasons, so it keeps to those as well as it can."""
    lags = np.arange(len(basis) // 2, len(basis) // 4, -1)
    probes = generator(0, Stream.FIT).permutation(len(basis))[:_PROBES]
    changes = sum(np.square(basis[(one + lags) % len(basis)] - basis[one]).sum(axis=1) for one in probes)
    return int(lags[np.argmin(changes)]) if len(lags) else 0


class KeepTrail(Collector):
    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        return conclusion.trail


@dataclass(frozen=True)
class HiddenDraws(Collector):
    """Records the rows of a `Rehearsal`, from the backward pass of a calibrated model."""

    scores: DrawScores

    def collect(self, samples: Samples) -> np.ndarray:
        return samples[-1][:, : self._kept_cells]

    def record(self, conclusion: Conclusion, parts: Sequence[np.ndarray]) -> Arrays:
        law, stage, scores = conclusion.law, conclusion.stage, self.scores
        law = law.components if isinstance(law, DirectionLaw) else law
        assert isinstance(law, FieldLaw)
        hidden = scores.model.series.split(stage)[1]
        cells, values, known, share = hidden.where(hidden.cells < self._kept_cells)
        lasting, noise = (
            np.broadcast_to(conclusion.lasting, law.noise.shape),
            known + share * law.noise[cells],
        )
        rows = *(part[cells] for part in (*law.state, lasting)), noise, values, cells, 0 * cells + stage
        kinds = scores.own([part[:, cells] for part in parts]), scores.common(stage), scores.lasting[:, cells]
        return {"rows": np.array(rows), "scores": np.array(np.broadcast_arrays(*kinds), np.float32)}

    @property
    def _kept_cells(self) -> int:
        """The first cells are spread evenly, and each keeps all its gaps."""
        return _KEPT_VALUES // self.scores.model.stages


class Rehearsal(NamedTuple):
    """Hidden values, and what their draws are made from."""

    mean: np.ndarray
    variance: np.ndarray
    least_lasting: np.ndarray
    noise: np.ndarray
    values: np.ndarray
    cells: np.ndarray
    stages: np.ndarray
    scores: np.ndarray  # (3, members, values): their own, the common and the lasting ones

    @classmethod
    def of(cls, records: Sequence[Arrays]) -> "Rehearsal":
        rows, scores = (np.concatenate([one[name] for one in records], -1) for name in ("rows", "scores"))
        return cls._make([*rows[:-2], *rows[-2:].astype(int), scores])

    def coherence(self, shape: ErrorShape, transform: Transform, points: np.ndarray) -> Coherence:
        """The least shares at which intervals hold for the sums over each cell, and over each stage."""
        if not len(self.values):
            return Coherence()
        is_circular = transform.name == "circular"  # its sine and cosine have no bounds
        transform = Transform() if is_circular else transform
        law = FieldLaw(Estimate(self.mean, self.variance), self.noise, shape, transform)
        values, (own, common, lasting) = transform.undo(self.values), self.scores
        is_piled = np.mean(transform.sides(self.values) != 0) > _LEAST_PILE
        if not is_piled:
            values = _without_slack(values, law)

        def share(groups: np.ndarray, shares: Callable[[float], Coherence]) -> float:
            def shortfall(tried: float) -> float:
                found = shares(tried)
                scores = blend(own, common, found.common)
                draws = law.draws(blend(scores, lasting, np.maximum(self.least_lasting, found.lasting)))
                return _shortfall(values, draws, law.summary.noise, groups)

            # The model may well be right, so a doubtful shortfall is let pass. No Gaussian field has a pile.
            if shortfall(0) <= (0 if is_piled else 1):
                return 0.0
            return _SHARES[bisect_left(_SHARES[:-1], True, key=lambda tried: shortfall(tried) <= 0)]

        # The sums over a few stages say too little, so those are cut into regions.
        count = -(-_FEWEST_GROUPS // len(np.unique(self.stages)))
        parts = self.stages * count + regions(points, count, self.cells)
        in_cell = share(self.cells, Coherence)
        in_stage = share(parts, partial(Coherence, in_cell))
        if in_stage:  # which takes the place of some of the model's own persistence
            in_cell = share(self.cells, partial(Coherence, common=in_stage))
        return Coherence(in_cell, in_stage)


def _without_slack(values: np.ndarray, law: FieldLaw) -> np.ndarray:
    """Moved out until 5% leave their intervals: spare width here would be missing in harder gaps."""
    mean, (lower, upper) = law.summary.estimate.mean, law.predicted(ENDS)
    reaches = np.maximum(np.where(values < mean, mean - lower, upper - mean), 1e-30)
    used = np.quantile(abs(values - mean) / reaches, 0.95)
    return mean + (values - mean) / np.clip(used, 0.5, 1)


def _shortfall(values: np.ndarray, draws: np.ndarray, noise: np.ndarray, groups: np.ndarray) -> float:
    """By how many standard errors the groups' sums lie too often outside their intervals, or too far out."""
    sizes = np.bincount(groups)
    if not (is_kept := sizes >= _FEWEST_IN_GROUP).any():
        return 0.0
    # Scraps are left where moved gaps fall on real ones. No share would widen their intervals much.
    weights = np.minimum(sizes[is_kept], np.median(sizes[is_kept]))
    real, noise, *rows = (np.bincount(groups, row)[is_kept] for row in (values, noise, *draws))
    sums = rows + np.sqrt(noise) * generator(0, Stream.FIT).standard_normal((len(rows), len(real)))
    lower, upper = np.quantile(sums, [0.025, 0.975], axis=0, method="weibull")
    rounding = 1e-6 * values.std() + 1e-300
    is_outside = (real < lower - rounding) | (real > upper + rounding)
    # The share outside says little of a few groups, and the mean square too much of a wild one.
    squares = np.minimum(abs(real - sums.mean(axis=0)) / (sums.std(axis=0, ddof=1) + rounding), 3) ** 2
    usual = (1 + 1 / len(rows)) * (len(rows) - 1) / (len(rows) - 3)  # Student's
    excesses = (is_outside - 0.05) / np.sqrt(0.05 * 0.95), (squares - usual) / np.sqrt(2)
    return float(max(weights @ excess for excess in excesses) / np.linalg.norm(weights))
