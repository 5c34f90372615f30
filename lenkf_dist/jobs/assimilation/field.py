"""`assimilate` with the field model: fit it, calibrate its spread, and filter."""

import logging
from dataclasses import replace
from typing import Any

import xarray as xr

from lenkf_dist.core.method import Pace
from lenkf_dist.core.reduction import Reduce
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.sparse.vectors import WIDTH
from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.jobs.assimilation.field_responses import check_responses, fit_baselines, response_model
from lenkf_dist.jobs.assimilation.field_scales import (
    check_given_bounds,
    check_scale_options,
    choose_scales,
    tell_of_scale,
)
from lenkf_dist.jobs.assimilation.field_spread import calibrated, rehearsed
from lenkf_dist.jobs.assimilation.field_trials import Trials, Variant
from lenkf_dist.jobs.assimilation.gridded import GriddedData, finish_gridded, open_gridded
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.jobs.assimilation.segments import Segments, segment_length, stage_seconds
from lenkf_dist.jobs.assimilation.smoothing import smooth
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives import make_predictive
from lenkf_dist.methods.smoother import smoother
from lenkf_dist.models.field.baselines import Baselines, DirectionBaselines
from lenkf_dist.models.field.directions import on_scale
from lenkf_dist.models.field.draws import DrawScores
from lenkf_dist.models.field.model import FieldFit, FieldModel
from lenkf_dist.observations.fields.ingestion import check_reading
from lenkf_dist.observations.fields.mask import mask_files
from lenkf_dist.observations.fields.opening import input_paths
from lenkf_dist.options import FieldModelOptions, FitOptions
from lenkf_dist.outputs import is_csv
from lenkf_dist.results.gridded import GriddedResult, gridded_result
from lenkf_dist.results.smoothed import Smoothing
from lenkf_dist.runtime.blocks import is_worth_spreading
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.memory import reuse_freed_memory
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
    # A Gaussian field may keep to bounds too, without being a family.
    response = make_family(
        family, **({"latent_sd": options.latent_sd} if family == "gaussian" else options.law)
    )
    check_scale_options(options)
    if categorical := bool(response and response.per_class):  # a chain of yes-or-no fields
        response = make_family("bernoulli")
    if categorical and options.output and is_csv(options.output):
        raise InputError("the probabilities of classes do not fit a CSV table; let the output end in .nc")
    if options.draws and options.output and is_csv(options.output):
        warn("a CSV table has no place for draws; they are in run/result.zarr, in its checkpoint folder")
    check_reading(options)
    reuse_freed_memory()
    with open_run(
        options, input_paths(inputs), reads=[inputs, options.files, mask_files(options.mask)]
    ) as run:
        data = open_gridded(
            run, inputs, options, settings, lambda cells, stages: _cost(cells, stages, settings, options)
        )
        settings = data.scheme
        model: FieldModel
        if response is None:
            run.connect(_cost(data.series.size, data.store.stages, settings, options))
            model, filtered = _gaussian_model(run, data, options)
        else:
            categories = check_responses(run, data, response, categorical)
            cells = data.series.size * (1 if categories is None else len(categories) - 1)
            run.connect(_cost(cells, data.store.stages, settings, options))
            model, filtered = response_model(
                run, data, response, categories, overrides.replace(obs_error_sd=options.latent_sd)
            )
        forward = Filter(model, make_predictive(predictive, model), settings, filtered.collectors)
        pace = Pace(
            stage_seconds(model.series.size, settings), filtered.layout.stages_per_chunk("analysis_mean")
        )
        memory, cells = model.fit.dynamics.memory(), model.series.size
        segments = Segments.choose(run, data.series.elapsed, memory, cells, pace, may_cut=_forgets(options))
        if options.smooth:
            draws = DrawScores(model, options.seed, options.draws) if options.draws else None
            result = Smoothing.of(filtered, dict.fromkeys(_TRAIL, model.series.size), draws)
            run.lay_out(result.layout)
            trail = run.lay_out_trail(result.trail)
            run.execute(*segments.forward(replace(forward, collectors=result.forward)))
            smooth(run, smoother(forward, trail, result.backward, options.draws or 0), segments)
        else:
            run.lay_out(filtered.layout)
            run.execute(*segments.forward(forward))
        if not settings.calibrated and response is None:
            _warn_if_unmoved(run.written())
        return finish_gridded(run, data, model.fit.summary())


def _gaussian_model(
    run: Run, data: GriddedData, options: FieldModelOptions
) -> tuple[FieldModel, GriddedResult]:
    check_given_bounds(data, options)
    fit = FieldFit.from_arrays(
        run.fit("model", lambda reduce: _fit_gaussian(run, data, options, reduce).to_arrays())
    )
    tell_of_scale(data, fit)
    series, basis = on_scale(data.series, fit.transform), data.clock.basis(fit.climatology.waves)
    baselines = scaled = Baselines(series, fit.climatology, basis)
    if fit.transform.name == "circular":
        baselines = DirectionBaselines(series, fit.climatology, basis, fit.transform)
    elif fit.transform.bends:
        baselines = fit_baselines(run, data, data.series, options.harmonics)
    result = gridded_result(
        options, data.store, data.series, baselines, scaled=scaled, interpolates=data.interpolates
    )
    return FieldModel(fit, series, basis, range(data.store.stages)), result


def _fit_gaussian(run: Run, data: GriddedData, options: FieldModelOptions, reduce: Reduce) -> FieldFit:
    """The model depends on neither the seed nor the size of the ensemble."""
    steps = "1 step" if data.training == 1 else f"{data.training} steps"
    logger.info("fitting the model to %s of %d cells", steps, data.series.size)
    trials = Trials(run, data, choose_scales(data, options), reduce)
    first = Variant(trials.scales.candidates[0], options.only(FitOptions), data.pooling)
    # A given model error is the user's statement of the spread, and is left alone.
    if not options.calibrated or options.model_error_sd is not None:
        fit = trials.fit(first, on_scale(data.series, first.transform))[0]
        return replace(fit, transform=first.transform)
    fit = calibrated(trials, best := trials.best(first))
    if options.draws:
        fit = rehearsed(trials, best, fit)
    basis = data.clock.basis(fit.climatology.waves)[: data.training]
    return fit.shifted(on_scale(data.series, fit.transform), basis) if options.gap_shift else fit


def _warn_if_unmoved(result: xr.Dataset) -> None:
    errors = result["observed_rmse"]
    if errors.sel(estimate="analysis").mean() > 0.75 * errors.sel(estimate="forecast").mean():
        warn(
            f"{kw('scheme', 'paper')} has hardly moved towards the observations, because its stable "
            "step is tiny "
            f"for a smooth field; raise {kw.iterations} with {kw('step_decay', 0)}, or use the default scheme"
        )


def _forgets(options: FieldModelOptions) -> bool:
    """Whether members that share their noise come together, as they do not when they are resampled."""
    return options.calibrated and options.predictive != "mixture"


def _cost(cells: int, stages: int, settings: Scheme, options: FieldModelOptions) -> Cost:
    mixture, smooths = options.predictive == "mixture", options.smooth
    shard = min(settings.shard_size, settings.members)
    shards = -(-settings.members // shard)
    kept = settings.iterations - settings.burn_in
    seconds = stage_seconds(cells, settings)
    backward = (
        stage_seconds(cells, settings.one_full_step)
        * smooths
        * max((options.draws or 0) / settings.members, 1)
    )
    chains = max(stages // segment_length(_USUAL_MEMORY, cells), 1) if _forgets(options) else 1
    spreads = is_worth_spreading(seconds, chains)
    # The factors take about 1,600 bytes a cell, and the solver a dozen blocks of members.
    task_bytes = cells * (
        1600 + 48 * WIDTH + 4 * shard * (4 + 2 * kept) + mixture * 12 * settings.members * kept
    )
    task_bytes += 48 * cells * ((options.draws or 0) + len(options.quantiles or ()))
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
