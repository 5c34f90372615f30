"""Fitting the field model to the gappy data itself."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lenkf_dist.checks import check_integer, check_number
from lenkf_dist.methods.noise import Stream, generator
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.climatology import Climatology, fit_climatology, is_one_step, refit_spread
from lenkf_dist.models.field.geometry import extent, spacing
from lenkf_dist.models.field.likelihood import Dependence, draw_cases, fit_dependence
from lenkf_dist.models.field.model import FieldFit, ObservationError
from lenkf_dist.models.field.seasons import Clock
from lenkf_dist.models.field.series import Observed, Series

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

_CASES = 6000
_MOST_CASE_STAGES = 120
_BLOCKS = 8
# With this many stages for each term, gaps leave no noise in the seasonal mean worth removing.
_AMPLE_STAGES_PER_TERM = 300


@dataclass(frozen=True)
class Overrides:
    """What the user fixes. The rest is fitted."""

    harmonics: int | None = None
    persistence: float | None = None
    correlation_length: float | None = None
    model_error_sd: float | None = None
    obs_error_sd: float | None = None

    def __post_init__(self) -> None:
        if self.harmonics is not None:
            check_integer("harmonics", self.harmonics, 0, 12)
        if self.persistence is not None:
            check_number("persistence", self.persistence, least=0, below=1)
        for name in ("correlation_length", "model_error_sd", "obs_error_sd"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), above=0)


def fit_field(
    series: Series, clock: Clock, stages: int, overrides: Overrides, spread: Map = map
) -> tuple[FieldFit, Dependence]:
    """Fit to the first `stages` stages. `spread` is a `map` that may run on workers."""
    climatology = fit_climatology(series, clock, stages, overrides.harmonics)
    basis = clock.basis(climatology.waves)[:stages]
    dependence = _fit_dependence(series, basis, climatology, overrides, None)
    if stages < _AMPLE_STAGES_PER_TERM * basis.shape[1]:
        fit = _assemble(series, climatology, dependence, replace(overrides, model_error_sd=None))
        for _ in range(2):
            fit = replace(fit, climatology=_MeanRefit(fit, series, basis).run(spread))
        climatology = refit_spread(fit.climatology, series, clock, stages)
        dependence = _fit_dependence(series, basis, climatology, overrides, dependence)
    return _assemble(series, climatology, dependence, overrides), dependence


@dataclass(frozen=True)
class _MeanRefit:
    """One EM step: fill each stage's gaps from its observed cells, and fit the mean to the whole.

    Neighbouring cells miss different stages, so means fitted cell by cell are rough, and that
    roughness would pass for observation error.
    """

    fit: FieldFit
    series: Series
    basis: np.ndarray

    def run(self, spread: Map) -> Climatology:
        blocks = np.array_split(np.arange(len(self.basis)), _BLOCKS)
        moment = sum(spread(self.moment, blocks), np.zeros_like(self.fit.climatology.coefficients))
        shift = np.linalg.solve(self.basis.T @ self.basis, moment.T).T
        return replace(self.fit.climatology, coefficients=self.fit.climatology.coefficients + shift)

    def moment(self, stages: np.ndarray) -> np.ndarray:
        moment = np.zeros_like(self.fit.climatology.coefficients)
        for stage in stages:
            seen, terms = self.series.read(stage), self.basis[stage]
            if len(seen.cells):
                batch = self.fit.batch(terms, seen)
                filled = self.fit.anomalies.covariance.gain(batch.operator, 1).apply(batch.values[None])[0]
                moment += np.outer(filled * self.fit.climatology.sd(terms), terms)
        return moment


def _fit_dependence(
    series: Series,
    basis: np.ndarray,
    climatology: Climatology,
    overrides: Overrides,
    start: Dependence | None,
) -> Dependence:
    def anomalies(stage: int) -> Observed:
        seen = climatology.standardise(basis[stage], series.read(stage))
        if overrides.obs_error_sd is None:
            return seen
        given = (overrides.obs_error_sd / climatology.sd(basis[stage])[seen.cells]) ** 2
        return seen._replace(known=seen.known + seen.share * given, share=0 * seen.share)

    rng, parts, drawn = generator(0, Stream.FIT), [], 0
    for stage in rng.permutation(len(basis)):
        now = anomalies(stage)
        if len(now.cells):
            follows = stage and is_one_step(series.elapsed, stage)
            before = anomalies(stage - 1) if follows else now.where(np.empty(0, int))
            parts.append(
                draw_cases(series.points, now, before, _CASES // min(len(basis), _MOST_CASE_STAGES), rng)
            )
            drawn += len(parts[-1].cells)
        if drawn >= _CASES or len(parts) >= 5 * _MOST_CASE_STAGES:
            break
    cases = Observed(*map(np.concatenate, zip(*parts, strict=True)))
    scales = spacing(series.points), extent(series.points)
    return fit_dependence(
        series.points,
        cases,
        scales,
        length=overrides.correlation_length,
        persistence=overrides.persistence,
        start=start,
    )


def _assemble(
    series: Series, climatology: Climatology, dependence: Dependence, overrides: Overrides
) -> FieldFit:
    pace: np.ndarray | float = 1.0
    if overrides.persistence is None:
        memory = climatology.memory.clip(0.05, 0.99)
        pace = np.log(memory) / np.log(memory.mean())
    anomalies = AnomalyModel.build(dependence.kernel, series.points, pace)
    if overrides.model_error_sd is not None:
        scale = overrides.model_error_sd / np.sqrt(anomalies.error(1).variances.astype(float))
        noise = dependence.nugget * np.mean(climatology.scale**2) / np.mean(scale**2)
        dependence = replace(dependence, nugget=noise)
        climatology = replace(climatology, scale=scale, scale_cycle=0 * climatology.scale_cycle)
    return FieldFit(
        climatology, anomalies, ObservationError(dependence.nugget, overrides.obs_error_sd or np.nan)
    )
