"""Fitting the field model to the gappy data itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.reduction import Reduce, Sums, in_turn, joined
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.climatology import Climatology, fit_with_error, refit_spread
from lenkf_dist.models.field.drift import Drift, fit_drift
from lenkf_dist.models.field.geometry import extent, spacing
from lenkf_dist.models.field.likelihood import LAGS, Cases, Dependence, draw_cases, fit_dependence
from lenkf_dist.models.field.mean_error import MeanError
from lenkf_dist.models.field.model import FieldFit, ObservationError
from lenkf_dist.models.field.pooling import Pooling, choose_pooling, is_worth_choosing
from lenkf_dist.models.field.screening import screened
from lenkf_dist.models.field.seasons import Clock
from lenkf_dist.models.field.series import WILD, FieldSeries, Observed
from lenkf_dist.options import FitOptions

_CASES = 6000
_DRIFT_VALUES = 1_000_000
_CASES_PER_STAGE = 75
_MOST_STAGES_DRAWN = 400
# Times the cost of reading a stage.
_FILLING_EFFORT, _DRAWING_EFFORT = 10, 6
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
) -> tuple[FieldFit, Dependence]:
    """Fit to the first `stages` stages, keeping a `known` dependence and a given `pooling`.

    Without one, the values that the last patches of `series` hide help to choose it. A drift must have the
    `least_gain`.
    """
    series, observed = screened(series, stages, reduce), series.stages_with_data(stages)
    may_choose = pooling is None and bool(series.patches) and is_worth_choosing(observed)
    pooling = pooling or Pooling.usual(observed)
    alike = pooling.is_whole and not may_choose
    climatology, mean_error = fit_with_error(
        series, clock, stages, overrides.harmonics, reduce, alike=alike, may_trend=True
    )
    basis = clock.basis(climatology.waves)[:stages]
    dependence = known or _fit_dependence(
        series, basis, climatology, overrides, None, reduce, least_gain=least_gain
    )
    if not alike and stages < _AMPLE_STAGES_PER_TERM * basis.shape[1]:
        fit = assemble(series, climatology, dependence, overrides.replace(model_error_sd=None), reduce)
        for _ in range(2):
            fit = replace(fit, climatology=_MeanRefit(fit, series, basis).run(reduce))
        climatology = refit_spread(fit.climatology, series, clock, stages, reduce)
    refit = partial(_fit_dependence, series, basis, overrides=overrides, start=dependence, reduce=reduce)
    if may_choose and dependence.drift is None:  # its kriging stays in place
        pooling = choose_pooling(series, climatology, basis, refit, pooling, reduce)
    if not alike:
        climatology = pooling.apply(climatology, basis)
        mean_error = replace(mean_error, drifts=(1 - pooling.mean) ** 2 * mean_error.drifts)
    dependence = known or refit(climatology, wanted=_CASES)
    fit = assemble(series, climatology, dependence, overrides, reduce)
    return replace(fit, mean_error=mean_error, pooling=pooling), dependence


@dataclass(frozen=True)
class _MeanRefit:
    """One EM step: fill each stage's gaps from its observed cells, and fit the mean to the whole.

    Neighbouring cells miss different stages, so means fitted cell by cell are rough, and that
    roughness would pass for observation error.
    """

    fit: FieldFit
    series: FieldSeries
    basis: np.ndarray

    def run(self, reduce: Reduce) -> Climatology:
        (moment,) = reduce(
            "refining the mean", self.moment, self.series.blocks(len(self.basis), _FILLING_EFFORT)
        )
        shift = np.linalg.solve(self.basis.T @ self.basis, moment.T).T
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


def _fit_dependence(
    series: FieldSeries,
    basis: np.ndarray,
    climatology: Climatology,
    overrides: FitOptions,
    start: Dependence | None,
    reduce: Reduce,
    wanted: int = _CASES // 5,
    least_gain: float = 0.0,
) -> Dependence:
    def anomalies(stage: int) -> Observed:
        observed = climatology.standardise(basis[stage], series.read(stage))
        if climatology.varies.any():
            observed = observed.where(climatology.varies[observed.cells])
        if overrides.obs_error_sd is None:
            return observed
        given = (overrides.obs_error_sd / climatology.sd(basis[stage])[observed.cells]) ** 2
        return observed._replace(known=observed.known + observed.share * given, share=0 * observed.share)

    return dependence_of(
        series, len(basis), anomalies, overrides, reduce, start=start, wanted=wanted, least_gain=least_gain
    )


def dependence_of(
    series: FieldSeries,
    stages: int,
    anomalies: Callable[[int], Observed],
    overrides: FitOptions,
    reduce: Reduce = in_turn,
    *,
    start: Dependence | None = None,
    robust: bool = True,
    wanted: int = _CASES,
    least_gain: float = 0.0,
) -> Dependence:
    """Fit to a sample of the standardised `anomalies` of the first `stages` stages."""
    # A given persistence is that of a cell, and so leaves no room for a drift.
    drift = start.drift if start else None
    if start is None and overrides.advection and overrides.persistence is None:
        drift = _drift(series, stages, anomalies, reduce)
        drift = drift if drift and drift.gain >= least_gain else None
    cases = _sample(series, stages, anomalies, wanted, reduce, drift)
    scales = spacing(series.points), extent(series.points)
    found = fit_dependence(
        series.points,
        cases,
        scales,
        length=overrides.correlation_length,
        # One image says nothing of it, and any that are added later are safest taken on their own.
        persistence=overrides.persistence or 0
        if series.stages_with_data(stages) == 1
        else overrides.persistence,
        start=start,
        robust=robust,
    )
    return replace(found, drift=drift)


def _drift(
    series: FieldSeries, stages: int, anomalies: Callable[[int], Observed], reduce: Reduce
) -> Drift | None:
    later = np.flatnonzero(abs(np.diff(series.elapsed[:stages]) - 1) <= 0.35) + 1
    count = int(np.clip(_DRIFT_VALUES / series.size, 8, 200))
    later = np.sort(generator(0, Stream.FIT).permutation(later)[:count])
    if not len(later):
        return None
    blocks = [later[block] for block in series.blocks(len(later), 2)]
    before, after = reduce("looking for a drift", partial(_pairs, series.size, anomalies), blocks, joined)
    return fit_drift(series.points, before.T.copy(), after.T.copy())


def _pairs(size: int, anomalies: Callable[[int], Observed], stages: np.ndarray) -> Sums:
    maps = [[anomalies(stage - back).spread_over(size) for stage in stages] for back in (1, 0)]
    return tuple(np.array(maps, np.float32).clip(-WILD, WILD))


def _sample(
    series: FieldSeries,
    stages: int,
    anomalies: Callable[[int], Observed],
    wanted: int,
    reduce: Reduce,
    drift: Drift | None,
) -> Cases:
    # No more cases than there are values, and from enough stages to see all weathers.
    share = max(min(wanted // min(stages, wanted // _CASES_PER_STAGE), series.size), 3)
    order, draw = (
        generator(0, Stream.FIT).permutation(stages),
        partial(_draw, series, anomalies, share, drift),
    )
    parts: list[Sums] = []
    tried = drawn = useful = 0
    while tried < stages and drawn < wanted and useful < _MOST_STAGES_DRAWN:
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
    anomalies: Callable[[int], Observed],
    share: int,
    drift: Drift | None,
    stages: np.ndarray,
) -> Sums:
    """The cases of these stages, and then how many each gave."""
    parts, counts = [], []
    for stage in stages:
        now, rng = anomalies(stage), generator(0, Stream.FIT, stage)
        for lag in (1, int(rng.integers(2, len(LAGS)))):
            earlier = _stage_before(series.elapsed, stage, LAGS[lag]) if len(now.cells) else None
            before = now.where(np.empty(0, int)) if earlier is None else anomalies(earlier)
            count = share * (2 if lag == 1 else 1) // 3
            parts.append(draw_cases(series.points, now, before, lag, count, rng, drift))
        counts.append(sum(len(part.cells) for part in parts[-2:]))
    return *map(np.concatenate, zip(*parts, strict=True)), np.array(counts)


def _stage_before(elapsed: np.ndarray, stage: int, steps: float) -> int | None:
    misses = np.abs(elapsed[stage] - elapsed[:stage] - steps)
    return int(misses.argmin()) if stage and misses.min() <= 0.35 * steps else None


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
    anomalies = AnomalyModel.build(dependence.kernel, series.points, pace, reduce, dependence.drift)
    if overrides.model_error_sd is not None:
        scale = overrides.model_error_sd / np.sqrt(anomalies.error(1).variances.astype(float))
        nugget = dependence.nugget * np.mean(climatology.scale**2) / np.mean(scale**2)
        dependence = replace(dependence, nugget=nugget)
        climatology = replace(climatology, scale=scale, scale_cycle=0 * climatology.scale_cycle)
    noise = ObservationError(dependence.nugget, overrides.obs_error_sd or np.nan)
    return FieldFit(climatology, dependence.kernel, anomalies, noise, MeanError.none())
