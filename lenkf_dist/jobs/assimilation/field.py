"""`assimilate` with the field model: fit it, calibrate its spread, and filter."""

import logging
from dataclasses import replace
from typing import Any

import xarray as xr

from lenkf_dist.core.method import Chain, Pace
from lenkf_dist.core.reduction import Reduce
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.sparse.vectors import WIDTH
from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.jobs.assimilation.field_responses import check_responses, response_model
from lenkf_dist.jobs.assimilation.gridded import GriddedData, finish_gridded, open_gridded
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.jobs.assimilation.segments import Segments, segment_length
from lenkf_dist.jobs.assimilation.smoothing import smooth
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives import make_predictive
from lenkf_dist.methods.smoother import smoother
from lenkf_dist.models.field.calibration import NeededFactors, calibration_folds, spread_factors
from lenkf_dist.models.field.fitting import fit_field
from lenkf_dist.models.field.likelihood import Dependence
from lenkf_dist.models.field.model import FieldFit, FieldModel
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.observations.fields.ingestion import check_reading
from lenkf_dist.observations.fields.mask import mask_files
from lenkf_dist.observations.fields.opening import input_paths
from lenkf_dist.options import FieldModelOptions, FilterOptions, FitOptions
from lenkf_dist.results.gridded import gridded_result
from lenkf_dist.results.smoothed import Smoothing
from lenkf_dist.runtime.blocks import is_worth_spreading
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.run import Run, open_run

logger = logging.getLogger(__name__)

_TRAIL = ("centre", "weights", "variance")
_USUAL_MEMORY = 15  # steps; the workers are chosen before the fit tells


def assimilate_field(inputs: Any, options: FieldModelOptions) -> xr.Dataset:
    family, predictive, overrides = options.family, options.predictive, options.only(FitOptions)
    mixture = predictive == "mixture"
    if not (options.calibrated or mixture) and "predictive" in options.given:
        raise InputError(f"{kw('scheme', 'paper')} uses {kw('predictive', 'mixture')}; leave one of them out")
    settings = choose_scheme(options, is_linear_gaussian=family == "gaussian" and not mixture)
    response = make_family(family, **options.law)
    if categorical := bool(response and response.per_class):  # a chain of yes-or-no fields
        response = make_family("bernoulli")
    check_reading(options)
    with open_run(
        options, input_paths(inputs), reads=[inputs, options.grid, mask_files(options.mask)]
    ) as run:
        data = open_gridded(
            run, inputs, options, settings, lambda cells, stages: _cost(cells, stages, settings, options)
        )
        model: FieldModel
        if response is None:
            run.connect(_cost(data.series.size, data.store.stages, settings, options))
            fit = run.fit(
                "model", lambda reduce: _fit(run, data, overrides, settings.calibrated, reduce).to_arrays()
            )
            model = _model(FieldFit.from_arrays(fit), data, data.series, range(data.store.stages))
            layout, collectors = gridded_result(
                options, data.store, data.series, model.fit.climatology, model.basis
            )
        else:
            categories = check_responses(run, data, response, categorical)
            cells = data.series.size * (1 if categories is None else len(categories) - 1)
            run.connect(_cost(cells, data.store.stages, settings, options))
            model, (layout, collectors) = response_model(
                run, data, response, categories, overrides.replace(obs_error_sd=options.latent_sd)
            )
        forward = Filter(model, make_predictive(predictive, model), settings, collectors)
        pace = Pace(_stage_seconds(model.series.size, settings), layout.stages_per_chunk("analysis_mean"))
        memory, cells = model.fit.anomalies.memory(), model.series.size
        segments = Segments.choose(run, data.series.elapsed, memory, cells, pace, may_cut=_forgets(options))
        if options.smooth:
            result = Smoothing.of(layout, collectors, dict.fromkeys(_TRAIL, model.series.size))
            run.lay_out(result.layout)
            trail = run.lay_out_trail(result.trail)
            run.execute(*segments.forward(replace(forward, collectors=result.forward)))
            smooth(run, smoother(forward, trail, result.backward), segments)
        else:
            run.lay_out(layout)
            run.execute(*segments.forward(forward))
        if not settings.calibrated and response is None:
            _warn_if_unmoved(run.written())
        return finish_gridded(run, data, model.fit.summary())


def _warn_if_unmoved(result: xr.Dataset) -> None:
    errors = result["observed_rmse"]
    if errors.sel(estimate="analysis").mean() > 0.75 * errors.sel(estimate="forecast").mean():
        warn(
            f"{kw('scheme', 'paper')} has hardly moved towards the observations, because its stable "
            "step is tiny "
            f"for a smooth field; raise {kw.iterations} with {kw('step_decay', 0)}, or use the default scheme"
        )


def _model(fit: FieldFit, data: GriddedData, series: FieldSeries, period: range) -> FieldModel:
    return FieldModel(fit, series, data.clock.basis(fit.climatology.waves), period)


def _fit(run: Run, data: GriddedData, overrides: FitOptions, calibrated: bool, reduce: Reduce) -> FieldFit:
    """The model depends on neither the seed nor the size of the ensemble."""
    logger.info("fitting the model to %d steps of %d cells", data.training, data.series.size)

    pooling = data.pooling

    def fit_to(series: FieldSeries, known: Dependence | None = None) -> tuple[FieldFit, Dependence]:
        return fit_field(series, data.clock, data.training, overrides, reduce, known, pooling)

    # A given model error is the user's statement of the spread, and is left alone.
    if not calibrated or overrides.model_error_sd is not None:
        return fit_to(data.series)[0]
    folds, trials, dependence = calibration_folds(data.series, data.training), [], None
    ensemble = FilterOptions(members=64, shard_size=WIDTH if data.series.size > 5000 else 64)
    settings = choose_scheme(ensemble, is_linear_gaussian=True)
    for patches in folds:
        series, period = data.series.hiding(patches), patches.stages or range(data.training)
        fit, dependence = fit_to(series, dependence)
        pooling = fit.pooling
        trial, needed = _model(fit, data, series, period), NeededFactors(series, fit.climatology.varies)
        trials.append(Filter(trial, make_predictive("gaussian", trial), settings, [needed]))
    forward = run.collect(trials, name="calibration")
    chains = [
        Chain(smoother(trial, trail, trial.collectors), range(trial.rounds)[::-1])
        for trial, trail in zip(trials, forward, strict=True)
    ]
    smoothed = [record for fold in run.collect(chains, name="calibration backwards") for record in fold]
    records = [record for fold in forward for record in fold[1:]]  # the first stage has no forecast
    if len(folds) > 1:  # so small a data set cannot spare the hidden values
        fit = fit_to(data.series, dependence)[0]
    gap, forecast = spread_factors(records or smoothed)  # one image is smoothed as it is filtered
    return replace(
        fit,
        gap_factor=gap,
        forecast_factor=forecast,
        smoothed_factor=spread_factors(smoothed)[0],
        training=data.training,
    )


def _forgets(options: FieldModelOptions) -> bool:
    """Whether members that share their noise come together, as they do not when they are resampled."""
    return options.calibrated and options.predictive != "mixture"


def _stage_seconds(cells: int, settings: Scheme) -> float:
    """Of the filter, on one core."""
    return 2e-3 + 6e-7 * cells * (settings.iterations * settings.members / WIDTH + 2)


def _cost(cells: int, stages: int, settings: Scheme, options: FieldModelOptions) -> Cost:
    mixture, smooths = options.predictive == "mixture", options.smooth
    shard = min(settings.shard_size, settings.members)
    shards = -(-settings.members // shard)
    kept = settings.iterations - settings.burn_in
    seconds = _stage_seconds(cells, settings)
    backward = _stage_seconds(cells, settings.one_full_step) * smooths
    chains = -(-stages // segment_length(_USUAL_MEMORY, cells)) if _forgets(options) else 1
    spreads = is_worth_spreading(seconds, chains)
    # The factors take about 1,500 bytes a cell, and the solver a dozen blocks of members.
    task_bytes = cells * (
        1500 + 48 * WIDTH + 4 * shard * (4 + 2 * kept) + mixture * 12 * settings.members * kept
    )
    return Cost(
        seconds=stages * (seconds + backward),
        shards=shards,
        chains=chains,
        spreads=spreads,
        tasks=stages * (4 * shards + 3) * (1 + smooths) * (chains == 1),
        shard_bytes=cells * (6 * shard * (kept if mixture else 1) + 32),  # with its forecast and moments
        task_bytes=task_bytes,
        advice=f"lower {kw.members}, {kw.shard_size} or {kw.iterations}, or take fewer cells with "
        f"{kw.sel} or {kw.grid}",
    )
