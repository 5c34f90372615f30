"""Calibrating the field model's spread on its best trial, and rehearsing its draws."""

from dataclasses import replace

import numpy as np

from lenkf_dist.core.method import Arrays, Chain
from lenkf_dist.jobs.assimilation.field_trials import TRIAL_MEMBERS, Trials, Tried
from lenkf_dist.methods.smoother import smoother
from lenkf_dist.models.field.calibration import sampled_stages
from lenkf_dist.models.field.checks import Checks
from lenkf_dist.models.field.directions import on_scale
from lenkf_dist.models.field.draws import DrawScores, gap_leverages
from lenkf_dist.models.field.model import FieldFit, FieldModel
from lenkf_dist.models.field.piles import Piles
from lenkf_dist.models.field.rehearsal import MEMBERS, HiddenDraws, KeepTrail, MovedGaps, Rehearsal
from lenkf_dist.models.field.roughness import Roughness
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.models.field.spread import Calibration, Coherence

_USUAL_MEMBERS = 64  # of the run that a trial speaks for


def calibrated(trials: Trials, trial: Tried) -> FieldFit:
    transform, training = trial.variant.transform, trials.data.training
    folds, whole = trials.hiding(transform), on_scale(trials.data.series, transform)
    fits = [_with_roughness(trials, *one) for one in zip(trial.fits, folds, strict=True)]
    fit = fits[-1]
    if trial.is_censored:
        piles = Piles.fit(folds[-1], sampled_stages(whole, training), transform)
        if Checks.of(trial.backward, "analysis").favours_widening(piles.factors(fit.climatology), transform):
            fit = replace(fit, piles=piles)
    fit = fit.calibrated(transform, training, *_calibrations(trials, trial, fits, fit.cell_factors))
    if trials.scales.is_crowded:
        fit = replace(fit, censored=float(trial.is_censored))
    if len(folds) == 1:
        return fit
    # So small a data set cannot spare the hidden values.
    return fit.refitted(_with_roughness(trials, trials.fit(trial.variant, whole)[0], whole))


def rehearsed(trials: Trials, trial: Tried, fit: FieldFit) -> FieldFit:
    """With the coherence that draws need: in the gaps of other steps, or else in the trial's patches."""
    data, fits, folds = trials.data, trial.fits, trials.hiding(fit.transform)
    basis = data.clock.basis(fit.climatology.waves)[: trials.period.stop]
    if moved := MovedGaps.of(data.series, basis):
        folds = [on_scale(data.series.hiding(moved), fit.transform)]
        fits = [trials.fit(trial.variant, folds[0])[0]]
    records: list[Arrays] = []
    for one, series in zip(fits, folds, strict=True):
        shared = Coherence(leverages=gap_leverages(series, basis, trials.reduce))
        refit = fit.refitted(_with_roughness(trials, one, series))
        records += _draws(trials, replace(refit, coherence=shared), series)
    whole = on_scale(data.series, fit.transform)
    found = Rehearsal.of(records).coherence(fit.smoothed_shape, fit.transform, whole.points)
    return replace(fit, coherence=replace(found, leverages=gap_leverages(whole, basis, trials.reduce)))


def _calibrations(
    trials: Trials, trial: Tried, fits: list[FieldFit], factors: np.ndarray
) -> list[Calibration]:
    """Of gaps, of forecasts and of smoothed gaps, once the cells are widened by their `factors`."""
    transform, is_censored = trial.variant.transform, trial.is_censored
    seen = [_roughness_of_stages(trials, *one) for one in zip(fits, trials.hiding(transform), strict=True)]
    unseen = [np.ones(len(trials.period))] * len(fits)

    def checks(folds: list[list[Arrays]], estimate: str, of_stages: list[np.ndarray]) -> Checks:
        return Checks.joined(
            Checks.of([fold], estimate).roughened(fit.roughness.cells, stages)
            for fold, fit, stages in zip(folds, fits, of_stages, strict=True)
        ).widened(factors)

    ahead = checks(trial.forward, "forecast", unseen)
    has_forecast = ahead.stages > 0
    forecast = ahead.where(has_forecast).calibration(transform, is_censored)
    filtered = checks(trial.forward, "analysis", seen).under(ahead, forecast)
    gap = filtered.where(has_forecast | ~has_forecast.any()).calibration(transform, is_censored)
    smoothed = checks([fold[::-1] for fold in trial.backward], "analysis", seen).under(filtered, gap)
    return [
        _for_usual_members(gap),
        forecast,
        _for_usual_members(smoothed.calibration(transform, is_censored)),
    ]


def _for_usual_members(found: Calibration) -> Calibration:
    return found._replace(shape=found.shape.with_members(_USUAL_MEMBERS, TRIAL_MEMBERS))


def _with_roughness(trials: Trials, fit: FieldFit, series: FieldSeries) -> FieldFit:
    basis = trials.data.clock.basis(fit.climatology.waves)
    stages = sampled_stages(series, trials.data.training)
    return replace(fit, roughness=Roughness.fit(series, basis, fit.climatology, stages, trials.reduce))


def _roughness_of_stages(trials: Trials, fit: FieldFit, series: FieldSeries) -> np.ndarray:
    """Of each stage of a trial."""
    climatology, basis = fit.climatology, trials.data.clock.basis(fit.climatology.waves)
    return np.array(
        [
            fit.roughness.of_stage(series.read(s), climatology.mean(basis[s]), climatology.sd(basis[s]))
            for s in trials.period
        ]
    )


def _draws(trials: Trials, fit: FieldFit, series: FieldSeries) -> list[Arrays]:
    forward = replace(trials.filter(fit, series, MEMBERS), collectors=[KeepTrail()])
    assert isinstance(forward.model, FieldModel)
    pace, rounds = trials.pace(forward), range(forward.rounds)
    (trail,) = trials.run.collect([Chain(forward, rounds, pace=pace)], name="rehearsal")
    backward = smoother(forward, trail, [HiddenDraws(DrawScores(forward.model, 0, MEMBERS))])
    return trials.run.collect([Chain(backward, rounds[::-1], pace=pace)], name="rehearsal backwards")[0]
