"""The passes that find how anomalies depend on each other: their drift, their likeness and their kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.reduction import Reduce, Sums, in_turn, joined
from lenkf_dist.models.field.cases import Cases, sample_cases
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.drift import Drift, fit_drift
from lenkf_dist.models.field.geometry import extent, spacing
from lenkf_dist.models.field.likelihood import Dependence, fit_dependence
from lenkf_dist.models.field.likeness import FEWEST_MAPS, fit_likeness
from lenkf_dist.models.field.series import WILD, FieldSeries, Observed
from lenkf_dist.options import FitOptions

_DRIFT_VALUES = 1_000_000
_LIKENESS_VALUES, _MOST_MAPS = 8_000_000, 200
_MORE_RESPONSES = 3  # times the cases, since a count or an event tells less than a measured value
_WEIGHTS = (1.0, 2.5, 6.0)  # of likeness against distance
# Of the mean log density: about the share by which the errors beside observed values fall.
_LEAST_GAIN, _LEAST_FURTHER_GAIN = 0.05, 0.02


@dataclass(frozen=True)
class DependenceSample:
    """The cases are drawn once, and standardised by each climatology that is tried."""

    series: FieldSeries
    basis: np.ndarray
    overrides: FitOptions
    reduce: Reduce
    drift: Drift | None
    cases: Cases

    @classmethod
    def draw(
        cls,
        series: FieldSeries,
        basis: np.ndarray,
        climatology: Climatology,
        overrides: FitOptions,
        reduce: Reduce,
        start: Dependence | None,
        least_gain: float,
    ) -> Self:
        drift = start.drift if start else None
        if drift or not start:
            anomalies = partial(_anomalies, series, basis, climatology)
            drift = _drift(series, len(basis), anomalies, overrides, reduce, drift)
        drift = drift if drift and drift.gain >= least_gain else None
        cases = sample_cases(series, len(basis), partial(_varying, series, climatology.varies), drift, reduce)
        return cls(series, basis, overrides, reduce, drift, cases)

    def fit(self, climatology: Climatology, start: Dependence | None, *, rough: bool = False) -> Dependence:
        cases = self._standardised(self.cases.thinned() if rough else self.cases, climatology)
        return replace(
            _fit_cases(self.series, len(self.basis), cases, self.overrides, start), drift=self.drift
        )

    def with_likeness(self, climatology: Climatology, plain: Dependence) -> Dependence | None:
        """None unless that clearly helps to predict values which the patterns have not seen."""
        series, stages, fewer = self.series, len(self.basis), self.cases.thinned()
        count = min(_LIKENESS_VALUES // series.size, _MOST_MAPS, stages)
        if count < FEWEST_MAPS:
            return None
        chosen = np.sort(generator(0, Stream.FIT).permutation(stages)[:count])
        task = partial(_maps, series.size, partial(_anomalies, series, self.basis, climatology))
        blocks = [chosen[block] for block in series.blocks(count)]
        (maps,) = self.reduce("looking for patterns", task, blocks, joined)
        is_mapped = np.isin(fewer.stages[:, -1], chosen)
        maps[np.searchsorted(chosen, fewer.stages[is_mapped, -1]), fewer.cells[is_mapped, -1]] = np.nan
        if (found := fit_likeness(series.points, maps, climatology.varies)) is None:
            return None
        fit = partial(_fit_cases, series, stages, self._standardised(fewer, climatology), self.overrides)
        best = usual = fit(plain)
        # A kernel that found little but noise has no slope to climb from.
        start = usual if usual.kernel.variances.sum() > usual.nugget else None
        for weight in _WEIGHTS:
            if (other := fit(start, likeness=weight * found)).loss > best.loss - _LEAST_FURTHER_GAIN:
                break
            best = start = other
        if best.loss > usual.loss - _LEAST_GAIN:
            return None
        # A case's neighbours are now those that are both near and alike.
        alike, read = (
            replace(series, points=best.places(series.points)),
            partial(_varying, series, climatology.varies),
        )
        cases = self._standardised(sample_cases(alike, stages, read, None, self.reduce), climatology)
        return _fit_cases(series, stages, cases, self.overrides, best, likeness=best.likeness)

    def _standardised(self, cases: Cases, climatology: Climatology) -> Cases:
        mean, sd = climatology.at(self.basis.take(cases.stages, axis=0), cases.cells)
        cases = cases._replace(values=(cases.values - mean) / sd, known=cases.known / sd**2)
        if given := self.overrides.obs_error_sd:
            cases = cases._replace(known=cases.known + cases.share * (given / sd) ** 2, share=0 * cases.share)
        return cases


def _varying(series: FieldSeries, varies: np.ndarray, stage: int) -> Observed:
    observed = series.read(stage)
    return observed.where(varies[observed.cells]) if varies.any() and not varies.all() else observed


def _anomalies(series: FieldSeries, basis: np.ndarray, climatology: Climatology, stage: int) -> Observed:
    return climatology.standardise(basis[stage], _varying(series, climatology.varies, stage))


def dependence_of(
    series: FieldSeries,
    stages: int,
    anomalies: Callable[[int], Observed],
    overrides: FitOptions,
    reduce: Reduce = in_turn,
    *,
    start: Dependence | None = None,
) -> Dependence:
    """Fit to a sample of the working responses' standardised `anomalies` in the first `stages` stages."""
    drift = start.drift if start else _drift(series, stages, anomalies, overrides, reduce)
    cases = sample_cases(series, stages, anomalies, drift, reduce, _MORE_RESPONSES)
    return replace(_fit_cases(series, stages, cases, overrides, start, robust=False), drift=drift)


def _fit_cases(
    series: FieldSeries,
    stages: int,
    cases: Cases,
    overrides: FitOptions,
    start: Dependence | None,
    robust: bool = True,
    likeness: np.ndarray | None = None,
) -> Dependence:
    # One image says nothing of it, and any that are added later are safest taken on their own.
    persistence = (
        overrides.persistence or 0 if series.stages_with_data(stages) == 1 else overrides.persistence
    )
    return fit_dependence(
        series.points,
        cases,
        (spacing(series.points), extent(series.points)),
        length=overrides.correlation_length,
        persistence=persistence,
        start=start,
        robust=robust,
        likeness=likeness,
    )


def _drift(
    series: FieldSeries,
    stages: int,
    anomalies: Callable[[int], Observed],
    overrides: FitOptions,
    reduce: Reduce,
    start: Drift | None = None,
) -> Drift | None:
    # A given persistence is that of a cell, and so leaves no room for a drift.
    if not overrides.advection or overrides.persistence is not None:
        return None
    later = np.flatnonzero(abs(np.diff(series.elapsed[:stages]) - 1) <= 0.35) + 1
    count = int(np.clip(_DRIFT_VALUES / series.size, 8, 200))
    later = np.sort(generator(0, Stream.FIT).permutation(later)[:count])
    if not len(later):
        return None
    blocks = [later[block] for block in series.blocks(len(later), 2)]
    before, after = reduce("looking for a drift", partial(_pairs, series.size, anomalies), blocks, joined)
    return fit_drift(series.points, before.T.copy(), after.T.copy(), start)


def _pairs(size: int, anomalies: Callable[[int], Observed], stages: np.ndarray) -> Sums:
    return *_maps(size, anomalies, stages - 1), *_maps(size, anomalies, stages)


def _maps(size: int, anomalies: Callable[[int], Observed], stages: np.ndarray) -> Sums:
    maps = np.full((len(stages), size), np.nan, np.float32)
    for row, observed in zip(maps, map(anomalies, stages), strict=True):
        row[observed.cells] = observed.values.clip(-WILD, WILD)
    return (maps,)
