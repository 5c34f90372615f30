"""Trying the field model on hidden patches, to choose its parts and to calibrate its spread."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.method import Arrays, Chain, Pace
from lenkf_dist.core.reduction import Reduce
from lenkf_dist.core.sparse.vectors import WIDTH
from lenkf_dist.jobs.assimilation.field_scales import Scales, choose_scales
from lenkf_dist.jobs.assimilation.gridded import GriddedData
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.jobs.assimilation.segments import stage_seconds
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives import make_predictive
from lenkf_dist.methods.smoother import smoother
from lenkf_dist.models.field.calibration import calibration_folds, odds_of_gaps, sampled_stages
from lenkf_dist.models.field.checks import CLEARLY, Checks, HiddenValues
from lenkf_dist.models.field.dependence import DependenceSample
from lenkf_dist.models.field.directions import on_scale
from lenkf_dist.models.field.draws import DrawScores, gap_leverages
from lenkf_dist.models.field.drift import Drift
from lenkf_dist.models.field.fitting import assemble, fit_field
from lenkf_dist.models.field.likelihood import Dependence
from lenkf_dist.models.field.model import FieldFit, FieldModel
from lenkf_dist.models.field.network import is_learnable
from lenkf_dist.models.field.patches import Patches
from lenkf_dist.models.field.piles import Piles
from lenkf_dist.models.field.pooling import Pooling
from lenkf_dist.models.field.rehearsal import MEMBERS, HiddenDraws, KeepTrail, MovedGaps, Rehearsal
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.models.field.spread import Coherence
from lenkf_dist.models.field.transforms import Transform
from lenkf_dist.options import FieldModelOptions, FilterOptions, FitOptions
from lenkf_dist.runtime.run import Run

logger = logging.getLogger(__name__)

_SURE_GAIN = 0.25  # a drift that explains so much needs no trial without it
_BLOCK_STAGES = 64  # of a trial run in one task
_MEMBERS, _USUAL_MEMBERS = WIDTH, 64  # of a trial, and of the run that it speaks for
_SHORTENINGS = (0.7, 0.5)
_AMPLE_STAGES = 300  # to fix each cell's own climatology, even under moving weather


class Variant(NamedTuple):
    transform: Transform
    overrides: FitOptions
    pooling: Pooling | None = None  # None: the fit chooses
    dependence: Dependence | None = None
    least_gain: float = 0.0  # of a drift
    learnt: bool = False  # whether a network's own dynamics replace the kernel's
    start: Dependence | None = None  # another variant's, to fit from
    sample: DependenceSample | None = None  # what its dependence was fitted to

    def changing(self, **parts: Any) -> "Variant":
        return self._replace(dependence=None, start=self.dependence, **parts)


class Tried(NamedTuple):
    variant: Variant  # with what its fit chose
    fits: list[FieldFit]  # one for each fold
    is_censored: bool
    loss: float
    forward: list[list[Arrays]]  # the records of each fold
    backward: list[list[Arrays]]

    @property
    def drift(self) -> Drift | None:
        return self.variant.dependence.drift if self.variant.dependence else None


def fit_gaussian_field(run: Run, data: GriddedData, options: FieldModelOptions, reduce: Reduce) -> FieldFit:
    """The model depends on neither the seed nor the size of the ensemble."""
    logger.info("fitting the model to %d steps of %d cells", data.training, data.series.size)
    scales = choose_scales(data, options)
    trials, first = (
        _Trials(run, data, scales, reduce),
        Variant(scales.candidates[0], options.only(FitOptions), data.pooling),
    )
    # A given model error is the user's statement of the spread, and is left alone.
    if not options.calibrated or options.model_error_sd is not None:
        return replace(
            trials.fit(first, on_scale(data.series, first.transform))[0], transform=first.transform
        )
    fit = trials.final(best := trials.best(first))
    if options.draws:
        fit = trials.rehearsed(best, fit)
    basis = data.clock.basis(fit.climatology.waves)[: data.training]
    return fit.shifted(on_scale(data.series, fit.transform), basis) if options.gap_shift else fit


@dataclass(frozen=True)
class _Trials:
    run: Run
    data: GriddedData
    scales: Scales
    reduce: Reduce
    _hiding: dict[Transform, list[FieldSeries]] = field(default_factory=dict)

    def best(self, first: Variant) -> Tried:
        """Change one part at a time, and keep what helps."""
        is_free = first.overrides.correlation_length is None and first.overrides.persistence is None
        may_learn = is_free and is_learnable(self.data.series, self.data.training)
        # A learnt transition includes a weak drift, which would only blur the trials before it.
        first = first._replace(least_gain=_SURE_GAIN * may_learn)
        best = self.attempt(first)
        if best.drift and not best.fits[0].pooling.is_whole and self.data.training < _AMPLE_STAGES:
            # The tracks of a few storms are no climate, and would distort what is carried across them.
            best = self.climb(best, [self.attempt(best.variant.changing(pooling=Pooling(1, 1)))])
        plain = best.variant
        best = self.climb(
            best, (self.attempt(plain.changing(transform=one)) for one in self.scales.candidates[1:])
        )
        if best.drift and first.overrides.correlation_length is None:
            # The likelihood sees few neighbours, and trusts a smooth field further into a gap than its track.
            best = self.climb(best, map(partial(self.shortened, best), _SHORTENINGS))
        if best.drift and best.drift.gain < _SURE_GAIN:
            overrides = first.overrides.replace(advection=False)
            still = self.attempt(first._replace(transform=best.variant.transform, overrides=overrides))
            best = best if best.loss < CLEARLY * still.loss else still
        if is_free and not best.drift and len(self.folds) == 1:  # patterns would know other folds' values
            best = self.climb(best, self.with_likeness(best))
        if may_learn:
            best = self.climb(best, [self.learnt(best)])
        return best

    def climb(self, best: Tried, others: Iterable[Tried]) -> Tried:
        """Take each in turn, for as long as they improve."""
        for other in others:
            if other.loss >= CLEARLY * best.loss:
                break
            best = other
        return best

    def attempt(self, variant: Variant) -> Tried:
        fits = []
        for series in self.hiding(variant.transform):
            fit, variant = self.fit(variant, series)
            fits.append(fit)
        return self.tried(variant, fits)

    def shortened(self, trial: Tried, factor: float) -> Tried:
        found = trial.variant.dependence
        assert found is not None
        return self.retried(
            trial, replace(found, kernel=replace(found.kernel, lengths=factor * found.kernel.lengths))
        )

    def with_likeness(self, trial: Tried) -> list[Tried]:
        sample, plain = trial.variant.sample, trial.variant.dependence
        assert sample is not None and plain is not None
        found = sample.with_likeness(trial.fits[0].climatology, plain)
        return [self.retried(trial, found)] if found else []

    def retried(self, trial: Tried, found: Dependence) -> Tried:
        """With the same climatology, and another dependence."""
        variant, fits = trial.variant, []
        for fit, series in zip(trial.fits, self.hiding(variant.transform), strict=True):
            new = assemble(series, fit.climatology, found, variant.overrides, self.reduce)
            fits.append(
                replace(
                    fit, kernel=new.kernel, anomalies=new.anomalies, noise=new.noise, likeness=new.likeness
                )
            )
        return self.tried(variant._replace(dependence=found), fits)

    def learnt(self, trial: Tried) -> Tried:
        fits = [*map(self.with_network, trial.fits, self.hiding(trial.variant.transform))]
        return self.tried(trial.variant._replace(learnt=True), fits)

    def tried(self, variant: Variant, fits: list[FieldFit]) -> Tried:
        transform = variant.transform
        filters = [*map(self.filter, fits, self.hiding(transform))]
        pace = Pace(stage_seconds(self.data.series.size, filters[0].scheme), _BLOCK_STAGES)
        chains = [Chain(one, range(one.rounds), pace=pace) for one in filters]
        forward = backward = self.run.collect(chains, name="calibration")
        if self.data.training > 1:
            chains = [
                Chain(smoother(one, trail, one.collectors), range(one.rounds)[::-1], pace=pace)
                for one, trail in zip(filters, forward, strict=True)
            ]
            backward = self.run.collect(chains, name="calibration backwards")
        checks = Checks.of(backward, "analysis")
        is_censored = self.scales.is_crowded and checks.favours_censoring(transform)
        loss = checks.loss(checks.calibration(transform, is_censored), transform)
        return Tried(variant, fits, is_censored, loss, forward, backward)

    def calibrated(self, trial: Tried) -> FieldFit:
        transform, later = trial.variant.transform, [fold[1:] for fold in trial.forward]  # with a forecast
        fit, smoothed = trial.fits[-1], Checks.of(trial.backward, "analysis")
        if trial.is_censored:
            series = self.hiding(transform)[-1]
            piles = Piles.fit(series, sampled_stages(series, self.data.training), transform)
            if smoothed.favours_widening(piles.factors(fit.climatology), transform):
                fit = replace(fit, piles=piles)
        checks = (
            Checks.of(later if any(later) else trial.forward, "analysis"),
            Checks.of(later, "forecast"),
            smoothed,
        )
        found = (one.widened(fit.cell_factors).calibration(transform, trial.is_censored) for one in checks)
        gap, forecast, whole = found
        gap, whole = (
            one._replace(shape=one.shape.with_members(_USUAL_MEMBERS, _MEMBERS)) for one in (gap, whole)
        )
        fit = fit.calibrated(transform, self.data.training, gap, forecast, whole)
        return replace(fit, censored=float(trial.is_censored)) if self.scales.is_crowded else fit

    def filter(self, fit: FieldFit, series: FieldSeries, members: int = _MEMBERS) -> Filter:
        period = series.patches[-1].stages or range(self.data.training)
        model = FieldModel(fit, series, self.data.clock.basis(fit.climatology.waves), period)
        ensemble = FilterOptions(members=members, shard_size=members)
        scheme = choose_scheme(ensemble, is_linear_gaussian=True)
        return Filter(
            model, make_predictive("gaussian", model), scheme, [HiddenValues(model, self.cell_odds, members)]
        )

    def final(self, trial: Tried) -> FieldFit:
        fit = self.calibrated(trial)
        if len(self.folds) == 1:
            return fit
        # So small a data set cannot spare the hidden values.
        whole = self.fit(trial.variant, on_scale(self.data.series, trial.variant.transform))[0]
        return fit.refitted(whole)

    def rehearsed(self, trial: Tried, fit: FieldFit) -> FieldFit:
        """With the coherence that draws need: in the gaps of other steps, or else in the trial's patches."""
        data, fits, folds = self.data, trial.fits, self.hiding(fit.transform)
        basis = data.clock.basis(fit.climatology.waves)[: (self.folds[0].stages or range(data.training)).stop]
        if moved := MovedGaps.of(data.series, basis):
            folds = [on_scale(data.series.hiding(moved), fit.transform)]
            fits = [self.fit(trial.variant, folds[0])[0]]
        records: list[Arrays] = []
        for one, series in zip(fits, folds, strict=True):
            shared = Coherence(leverages=gap_leverages(series, basis, self.reduce))
            records += self.draws(replace(fit.refitted(one), coherence=shared), series)
        whole = on_scale(data.series, fit.transform)
        found = Rehearsal.of(records).coherence(fit.smoothed_shape, fit.transform, whole.points)
        return replace(fit, coherence=replace(found, leverages=gap_leverages(whole, basis, self.reduce)))

    def draws(self, fit: FieldFit, series: FieldSeries) -> list[Arrays]:
        forward = replace(self.filter(fit, series, MEMBERS), collectors=[KeepTrail()])
        assert isinstance(forward.model, FieldModel)
        pace, rounds = Pace(stage_seconds(series.size, forward.scheme), _BLOCK_STAGES), range(forward.rounds)
        (trail,) = self.run.collect([Chain(forward, rounds, pace=pace)], name="rehearsal")
        backward = smoother(forward, trail, [HiddenDraws(DrawScores(forward.model, 0, MEMBERS))])
        return self.run.collect([Chain(backward, rounds[::-1], pace=pace)], name="rehearsal backwards")[0]

    def fit(self, variant: Variant, series: FieldSeries) -> tuple[FieldFit, Variant]:
        """`series` is on the variant's scale."""
        data, (_, overrides, pooling, known, least_gain, learnt, start, _) = self.data, variant
        fit, found, sample = fit_field(
            series, data.clock, data.training, overrides, self.reduce, known, pooling, least_gain, start
        )
        variant = variant._replace(pooling=fit.pooling, dependence=found, sample=sample or variant.sample)
        return self.with_network(fit, series) if learnt else fit, variant

    def with_network(self, fit: FieldFit, series: FieldSeries) -> FieldFit:
        return fit.learnt(
            series, self.data.clock.basis(fit.climatology.waves)[: self.data.training], self.reduce
        )

    def hiding(self, transform: Transform) -> list[FieldSeries]:
        """Each fold on this scale. They are kept, since a small one remembers what it has read."""
        if transform not in self._hiding:
            self._hiding[transform] = [
                on_scale(self.data.series.hiding(one), transform) for one in self.folds
            ]
        return self._hiding[transform]

    @cached_property
    def cell_odds(self) -> np.ndarray:
        return odds_of_gaps(on_scale(self.data.series, self.scales.candidates[0]), self.data.training)

    @cached_property
    def folds(self) -> list[Patches]:
        return calibration_folds(self.data.series, self.data.training)
