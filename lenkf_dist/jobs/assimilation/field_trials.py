"""Trying the field model on hidden patches, to choose its parts."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.method import Arrays, Chain, Pace
from lenkf_dist.core.reduction import Reduce
from lenkf_dist.core.sparse.vectors import WIDTH
from lenkf_dist.jobs.assimilation.field_scales import Scales
from lenkf_dist.jobs.assimilation.gridded import GriddedData
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.jobs.assimilation.segments import stage_seconds
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives import make_predictive
from lenkf_dist.methods.smoother import smoother
from lenkf_dist.models.field.calibration import calibration_folds, odds_of_gaps
from lenkf_dist.models.field.checks import CLEARLY, Checks, HiddenValues
from lenkf_dist.models.field.dependence import DependenceSample
from lenkf_dist.models.field.directions import on_scale
from lenkf_dist.models.field.drift import Drift
from lenkf_dist.models.field.fitting import assemble, fit_field
from lenkf_dist.models.field.likelihood import Dependence
from lenkf_dist.models.field.model import FieldFit, FieldModel
from lenkf_dist.models.field.network import is_learnable
from lenkf_dist.models.field.patches import Patches
from lenkf_dist.models.field.pooling import Pooling
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.models.field.transforms import Transform
from lenkf_dist.options import FilterOptions, FitOptions
from lenkf_dist.runtime.run import Run

TRIAL_MEMBERS = WIDTH
_SURE_GAIN = 0.25  # a drift that explains so much needs no trial without it
_BLOCK_STAGES = 64  # of a trial run in one task
_HOPELESS = 1.03  # times the rival's loss in the forward pass. Smoothing keeps such an order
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


class Candidate(NamedTuple):
    variant: Variant
    fits: list[FieldFit]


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


@dataclass(frozen=True)
class Trials:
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
        best = self.tried(self.fitted(first))
        if best.drift and not best.fits[0].pooling.is_whole and self.data.training < _AMPLE_STAGES:
            # The tracks of a few storms are no climate, and would distort what is carried across them.
            best = self.climb(best, [self.fitted(best.variant.changing(pooling=Pooling(1, 1)))])
        plain = best.variant
        best = self.climb(
            best, (self.fitted(plain.changing(transform=one)) for one in self.scales.candidates[1:])
        )
        if best.drift and first.overrides.correlation_length is None:
            # The likelihood sees few neighbours, and trusts a smooth field further into a gap than its track.
            best = self.climb(best, map(partial(self.shortened, best), _SHORTENINGS))
        if best.drift and best.drift.gain < _SURE_GAIN:
            overrides = first.overrides.replace(advection=False)
            still = self.tried(
                self.fitted(first._replace(transform=best.variant.transform, overrides=overrides))
            )
            best = best if best.loss < CLEARLY * still.loss else still
        if is_free and not best.drift and len(self.folds) == 1:  # patterns would know other folds' values
            best = self.climb(best, self.with_likeness(best))
        if may_learn:
            best = self.climb(best, [self.learnt(best)])
        return best

    def climb(self, best: Tried, others: Iterable[Candidate]) -> Tried:
        """Take each in turn, for as long as they improve."""
        for candidate in others:
            if (other := self.tried(candidate, rival=best)).loss >= CLEARLY * best.loss:
                break
            best = other
        return best

    def fitted(self, variant: Variant) -> Candidate:
        fits = []
        for series in self.hiding(variant.transform):
            fit, variant = self.fit(variant, series)
            fits.append(fit)
        return Candidate(variant, fits)

    def shortened(self, trial: Tried, factor: float) -> Candidate:
        found = trial.variant.dependence
        assert found is not None
        return self.retried(
            trial, replace(found, kernel=replace(found.kernel, lengths=factor * found.kernel.lengths))
        )

    def with_likeness(self, trial: Tried) -> list[Candidate]:
        sample, plain = trial.variant.sample, trial.variant.dependence
        assert sample is not None and plain is not None
        found = sample.with_likeness(trial.fits[0].climatology, plain)
        return [self.retried(trial, found)] if found else []

    def retried(self, trial: Tried, found: Dependence) -> Candidate:
        """With the same climatology, and another dependence."""
        variant, fits = trial.variant, []
        for fit, series in zip(trial.fits, self.hiding(variant.transform), strict=True):
            new = assemble(series, fit.climatology, found, variant.overrides, self.reduce)
            fits.append(
                replace(
                    fit, kernel=new.kernel, anomalies=new.anomalies, noise=new.noise, likeness=new.likeness
                )
            )
        return Candidate(variant._replace(dependence=found), fits)

    def learnt(self, trial: Tried) -> Candidate:
        fits = [*map(self.with_network, trial.fits, self.hiding(trial.variant.transform))]
        return Candidate(trial.variant._replace(learnt=True), fits)

    def tried(self, candidate: Candidate, rival: Tried | None = None) -> Tried:
        (variant, fits), transform = candidate, candidate.variant.transform
        filters = [*map(self.filter, fits, self.hiding(transform))]
        pace = self.pace(filters[0])
        chains = [Chain(one, range(one.rounds), pace=pace) for one in filters]
        forward = backward = self.run.collect(chains, name="calibration")
        if rival and rival.drift and _is_behind(forward, transform, rival):  # a drift's backward pass is slow
            return Tried(variant, fits, rival.is_censored, np.inf, forward, [])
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

    def filter(self, fit: FieldFit, series: FieldSeries, members: int = TRIAL_MEMBERS) -> Filter:
        period = series.patches[-1].stages or range(self.data.training)
        model = FieldModel(fit, series, self.data.clock.basis(fit.climatology.waves), period)
        ensemble = FilterOptions(members=members, shard_size=members)
        scheme = choose_scheme(ensemble, is_linear_gaussian=True)
        return Filter(
            model, make_predictive("gaussian", model), scheme, [HiddenValues(model, self.cell_odds, members)]
        )

    def pace(self, forward: Filter) -> Pace:
        return Pace(stage_seconds(self.data.series.size, forward.scheme), _BLOCK_STAGES)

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

    @property
    def period(self) -> range:
        return self.folds[0].stages or range(self.data.training)


def _is_behind(forward: list[list[Arrays]], transform: Transform, rival: Tried) -> bool:
    def loss(records: list[list[Arrays]], transform: Transform) -> float:
        checks = Checks.of(records, "analysis").thinned()
        return checks.loss(checks.calibration(transform, rival.is_censored), transform)

    return loss(forward, transform) > _HOPELESS * loss(rival.forward, rival.variant.transform)
