"""Fitting the field model to the gappy data itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.reduction import Reduce, Sums, in_turn, joined
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.cases import Cases, sample_cases
from lenkf_dist.models.field.climatology import Climatology, fit_with_error, refit_spread
from lenkf_dist.models.field.drift import Drift, fit_drift
from lenkf_dist.models.field.geometry import extent, spacing
from lenkf_dist.models.field.likelihood import Dependence, fit_dependence
from lenkf_dist.models.field.mean_error import MeanError
from lenkf_dist.models.field.model import FieldFit, ObservationError
from lenkf_dist.models.field.pooling import Pooling, choose_pooling, is_worth_choosing
from lenkf_dist.models.field.screening import screened
from lenkf_dist.models.field.seasons import Clock
from lenkf_dist.models.field.series import WILD, FieldSeries, Observed
from lenkf_dist.options import FitOptions

_DRIFT_VALUES = 1_000_000
# Of the EM steps. One alone goes only the share of the way that is observed, so the first overshoots.
_STRIDES = (1.9, 1.15)
_FILLING_EFFORT = 10  # times the cost of reading a stage
# With this many stages for each term, gaps leave no noise in the seasonal mean worth removing.
_AMPLE_STAGES_PER_TERM = 300


def fit_field(
    series: FieldSeries,
    clock: Clock,
    stages: int,
    overrides: FitOptions,
    reduce: Reduce = in_turn,
    known: Dependence | None = None,
    pooling: Pooling | None = None,
    least_gain: float = 0.0,
    start: Dependence | None = None,
) -> tuple[FieldFit, Dependence]:
    """Fit to the first `stages` stages, keeping a `known` dependence and a given `pooling`.

    Without one, the values that the last patches of `series` hide help to choose it. A drift must have the
    `least_gain`. A `start`, from another variant of the model, shortens the searches.
    """
    series, observed = screened(series, stages, reduce), series.stages_with_data(stages)
    may_choose = pooling is None and bool(series.patches) and is_worth_choosing(observed)
    pooling = pooling or Pooling.usual(observed)
    alike = pooling.is_whole and not may_choose
    climatology, mean_error = fit_with_error(
        series, clock, stages, overrides.harmonics, reduce, alike=alike, may_trend=True
    )
    basis = clock.basis(climatology.waves)[:stages]
    if known is None:
        anomalies = partial(_anomalies, series, basis, climatology)
        drift = start.drift if start else None
        if drift or not start:
            drift = _drift(series, stages, anomalies, overrides, reduce, drift)
        drift = drift if drift and drift.gain >= least_gain else None
        cases = sample_cases(series, stages, partial(_varying, series, climatology.varies), drift, reduce)
        sample = _Sample(series, basis, overrides, drift, cases)
    dependence = known or sample.fit(climatology, start, rough=True)
    columns = lent.columns if (lent := known or start) else None
    if not alike and stages < _AMPLE_STAGES_PER_TERM * basis.shape[1]:
        in_place = replace(dependence, drift=None, columns=columns)  # only the covariance is needed
        fit = assemble(series, climatology, in_place, overrides.replace(model_error_sd=None), reduce)
        columns = fit.anomalies.columns
        for stride in _STRIDES:
            fit = replace(fit, climatology=_MeanRefit(fit, series, basis).run(stride, reduce))
        climatology = refit_spread(fit.climatology, series, clock, stages, reduce)
    if may_choose and dependence.drift is None:  # its kriging stays in place
        refit = partial(sample.fit, start=dependence, rough=True)
        pooling = choose_pooling(series, climatology, basis, refit, pooling, reduce)
    if not alike:
        climatology = pooling.apply(climatology, basis)
        mean_error = replace(mean_error, drifts=(1 - pooling.mean) ** 2 * mean_error.drifts)
    dependence = known or replace(sample.fit(climatology, dependence), columns=columns)
    fit = assemble(series, climatology, dependence, overrides, reduce)
    return replace(fit, mean_error=mean_error, pooling=pooling), replace(
        dependence, columns=fit.anomalies.columns
    )


@dataclass(frozen=True)
class _MeanRefit:
    """One EM step: fill each stage's gaps from its observed cells, and fit the mean to the whole.

    Neighbouring cells miss different stages, so means fitted cell by cell are rough, and that
    roughness would pass for observation error.
    """

    fit: FieldFit
    series: FieldSeries
    basis: np.ndarray

    def run(self, stride: float, reduce: Reduce) -> Climatology:
        (moment,) = reduce(
            "refining the mean", self.moment, self.series.blocks(len(self.basis), _FILLING_EFFORT)
        )
        shift = stride * np.linalg.solve(self.basis.T @ self.basis, moment.T).T
        return replace(self.fit.climatology, coefficients=self.fit.climatology.coefficients + shift)

    def moment(self, stages: range) -> Sums:
        moment = np.zeros_like(self.fit.climatology.coefficients)
        for stage in stages:
            observed, terms = self.series.read(stage), self.basis[stage]
            if len(observed.cells):
                batch = self.fit.batch(terms, observed)
                filled = self.fit.anomalies.covariance.gain(batch.operator, 1).apply(batch.values[None])[0]
                moment += np.outer(filled * self.fit.climatology.sd(terms), terms)
        return (moment,)


@dataclass(frozen=True)
class _Sample:
    """The cases are drawn once, and standardised by each climatology that is tried."""

    series: FieldSeries
    basis: np.ndarray
    overrides: FitOptions
    drift: Drift | None
    cases: Cases

    def fit(self, climatology: Climatology, start: Dependence | None, *, rough: bool = False) -> Dependence:
        cases = self.cases.thinned() if rough else self.cases
        mean, sd = climatology.at(self.basis[cases.stages], cases.cells)
        cases = cases._replace(values=(cases.values - mean) / sd, known=cases.known / sd**2)
        if given := self.overrides.obs_error_sd:
            cases = cases._replace(known=cases.known + cases.share * (given / sd) ** 2, share=0 * cases.share)
        found = _fit_cases(self.series, len(self.basis), cases, self.overrides, start)
        return replace(found, drift=self.drift)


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
    robust: bool = True,
) -> Dependence:
    """Fit to a sample of the standardised `anomalies` of the first `stages` stages."""
    drift = start.drift if start else _drift(series, stages, anomalies, overrides, reduce)
    cases = sample_cases(series, stages, anomalies, drift, reduce)
    return replace(_fit_cases(series, stages, cases, overrides, start, robust), drift=drift)


def _fit_cases(
    series: FieldSeries,
    stages: int,
    cases: Cases,
    overrides: FitOptions,
    start: Dependence | None,
    robust: bool = True,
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
    maps = [[anomalies(stage - back).spread_over(size) for stage in stages] for back in (1, 0)]
    return tuple(np.array(maps, np.float32).clip(-WILD, WILD))


def assemble(
    series: FieldSeries,
    climatology: Climatology,
    dependence: Dependence,
    overrides: FitOptions,
    reduce: Reduce = in_turn,
) -> FieldFit:
    pace: np.ndarray | float = 1.0
    if overrides.persistence is None and dependence.drift is None:
        memory = climatology.memory.clip(0.05, 0.99)
        pace = np.clip(np.log(memory) / np.log(memory.mean()), 1 / 3, 3)
    anomalies = AnomalyModel.build(
        dependence.kernel, series.points, pace, reduce, dependence.drift, dependence.columns
    )
    if overrides.model_error_sd is not None:
        scale = overrides.model_error_sd / np.sqrt(anomalies.error(1).variances.astype(float))
        nugget = dependence.nugget * np.mean(climatology.scale**2) / np.mean(scale**2)
        dependence = replace(dependence, nugget=nugget)
        climatology = replace(climatology, scale=scale, scale_cycle=0 * climatology.scale_cycle)
    noise = ObservationError(dependence.nugget, overrides.obs_error_sd or np.nan)
    return FieldFit(climatology, dependence.kernel, anomalies, noise, MeanError.none())
