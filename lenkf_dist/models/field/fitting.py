"""Fitting the field model to the gappy data itself."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.reduction import Reduce, Sums, in_turn
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.climatology import Climatology, fit_with_error, refit_spread
from lenkf_dist.models.field.dependence import DependenceSample
from lenkf_dist.models.field.likelihood import Dependence
from lenkf_dist.models.field.mean_error import MeanError
from lenkf_dist.models.field.model import FieldFit, ObservationError
from lenkf_dist.models.field.pooling import Pooling, choose_pooling, is_worth_choosing
from lenkf_dist.models.field.screening import screened
from lenkf_dist.models.field.seasons import Clock
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.options import FitOptions

# Of the EM steps. One alone goes only the share of the way that is observed, so the first overshoots.
_STRIDES = (1.9, 1.15)
_POOLED_STRIDES = (1.5,)  # a second step gains nothing for means that are mostly given up for the field's
_FILLING_EFFORT = 10  # times the cost of reading a stage
# With this many stages for each term, gaps leave no noise in the seasonal mean worth removing.
_AMPLE_STAGES_PER_TERM = 300


class Fitted(NamedTuple):
    fit: FieldFit
    dependence: Dependence
    sample: DependenceSample | None  # None if the dependence was known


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
) -> Fitted:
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
    if known:
        sample, dependence = None, known
    else:
        sample = DependenceSample.draw(series, basis, climatology, overrides, reduce, start, least_gain)
        dependence = sample.fit(climatology, start, rough=True)
    columns = lent.columns if (lent := known or start) else None
    if not alike and stages < _AMPLE_STAGES_PER_TERM * basis.shape[1]:
        in_place = replace(dependence, drift=None, columns=columns)  # only the covariance is needed
        fit = assemble(series, climatology, in_place, overrides.replace(model_error_sd=None), reduce)
        columns = fit.anomalies.columns
        for stride in _POOLED_STRIDES if pooling.mean > 0.5 else _STRIDES:
            fit = replace(fit, climatology=_MeanRefit(fit, series, basis).run(stride, reduce))
        climatology = refit_spread(fit.climatology, series, clock, stages, reduce)
    if may_choose and sample and dependence.drift is None:  # its kriging stays in place
        refit = partial(sample.fit, start=dependence, rough=True)
        pooling = choose_pooling(series, climatology, basis, refit, pooling, reduce)
    if not alike:
        climatology = pooling.apply(climatology, basis)
        mean_error = replace(mean_error, drifts=(1 - pooling.mean) ** 2 * mean_error.drifts)
    if sample:
        dependence = replace(sample.fit(climatology, dependence), columns=columns)
    fit = assemble(series, climatology, dependence, overrides, reduce)
    dependence = replace(dependence, columns=fit.anomalies.columns)
    return Fitted(replace(fit, mean_error=mean_error, pooling=pooling), dependence, sample)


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
        shift = stride * np.linalg.solve(self.basis.T @ self.basis, moment).T
        return replace(self.fit.climatology, coefficients=self.fit.climatology.coefficients + shift)

    def moment(self, stages: range) -> Sums:
        moment = np.zeros(self.fit.climatology.coefficients.shape[::-1])
        for stage in stages:
            observed, terms = self.series.read(stage), self.basis[stage]
            if len(observed.cells):
                setting = self.fit.setting(stage, terms, observed)
                batch = setting.batch()
                filled = self.fit.anomalies.covariance.gain(batch.operator, 1).apply(batch.values[None])[0]
                moment += np.outer(terms, filled * setting.sd)
        return (moment,)


def assemble(
    series: FieldSeries,
    climatology: Climatology,
    dependence: Dependence,
    overrides: FitOptions,
    reduce: Reduce = in_turn,
) -> FieldFit:
    pace: np.ndarray | float = 1.0
    if (drift := dependence.drift) is None and overrides.persistence is None:
        memory = climatology.memory.clip(0.05, 0.99)
        pace = np.clip(np.log(memory) / np.log(memory.mean()), 1 / 3, 3)
    anomalies = AnomalyModel.build(
        dependence.kernel,
        dependence.places(series.points),
        pace,
        reduce,
        drift and drift._replace(displacements=dependence.turned(series.points, drift.displacements)),
        dependence.columns,
    )
    if overrides.model_error_sd is not None:
        scale = overrides.model_error_sd / np.sqrt(anomalies.error(1).variances.astype(float))
        nugget = dependence.nugget * np.mean(climatology.scale**2) / np.mean(scale**2)
        dependence = replace(dependence, nugget=nugget)
        climatology = replace(climatology, scale=scale, scale_cycle=0 * climatology.scale_cycle)
    noise = ObservationError(dependence.nugget, overrides.obs_error_sd or np.nan)
    return FieldFit(
        climatology,
        dependence.kernel,
        anomalies,
        noise,
        MeanError.none(),
        likeness=float(dependence.likeness is not None),
    )
