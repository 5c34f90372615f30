"""`assimilate` with the field model: fit it, calibrate its spread, and filter."""

import logging
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.api.gridded import GriddedData, finish_gridded, open_gridded
from lenkf_dist.checks import check_choice
from lenkf_dist.errors import InputError
from lenkf_dist.methods.filter_settings import FilterSettings, filter_settings
from lenkf_dist.methods.filtering import LangevinFilter
from lenkf_dist.methods.predictive import MixturePredictive, Predictive
from lenkf_dist.methods.protocol import Arrays
from lenkf_dist.methods.sparse.lanes import WIDTH
from lenkf_dist.models.field.anomalies import MultiscalePredictive
from lenkf_dist.models.field.calibration import NeededFactors, calibration_patches, spread_factors
from lenkf_dist.models.field.fitting import Overrides, fit_field
from lenkf_dist.models.field.model import FieldFit, FieldModel
from lenkf_dist.observations.fields import FieldOptions, input_paths
from lenkf_dist.results.gridded import GriddedRecorder
from lenkf_dist.runtime.options import Cost, RunOptions
from lenkf_dist.runtime.run import Run, open_run

logger = logging.getLogger(__name__)


def assimilate_field(
    inputs: Any,
    reading: FieldOptions,
    options: RunOptions,
    *,
    members: int = 64,
    scheme: str = "calibrated",
    predictive: str | None = None,
    iterations: int | None = None,
    burn_in: int | None = None,
    batch_size: int | None = None,
    step_size: float | None = None,
    step_decay: float | None = None,
    shard_size: int = WIDTH,
    seed: int = 0,
    holdout: float | None = None,
    train_until: Any = None,
    harmonics: int | None = None,
    persistence: float | None = None,
    correlation_length: float | None = None,
    model_error_sd: float | None = None,
    obs_error_sd: float | None = None,
) -> xr.Dataset:
    predictive = check_choice(
        "predictive", predictive or ("mixture" if scheme == "paper" else "gaussian"), ("gaussian", "mixture")
    )
    if scheme == "paper" and predictive != "mixture":
        raise InputError("--scheme paper uses --predictive mixture; leave one of them out")
    mixture = predictive == "mixture"
    settings = filter_settings(
        mixture=mixture,
        members=members,
        shard_size=shard_size,
        scheme=scheme,
        iterations=iterations,
        burn_in=burn_in,
        batch_size=batch_size,
        step_size=step_size,
        step_decay=step_decay,
        seed=seed,
    )
    overrides = Overrides(harmonics, persistence, correlation_length, model_error_sd, obs_error_sd)
    described = {"model": "field", "predictive": predictive} | asdict(settings) | asdict(overrides)
    with open_run(options, input_paths(inputs)) as run:
        data = open_gridded(run, inputs, reading, described, holdout, train_until)
        run.connect(_cost(data, settings, mixture))
        arrays = run.remember("model", lambda: _fit(run, data, overrides, settings.calibrated))
        fit = FieldFit.from_arrays(arrays)
        basis = data.clock.basis(fit.climatology.waves)
        recorder = GriddedRecorder(data.store, data.series, fit.climatology, basis)
        run.lay_out(recorder.layout())
        model = FieldModel(fit, data.series, basis, range(data.store.stages), recorder)
        run.execute(LangevinFilter(model, _predictive(fit, mixture), settings))
        summary = {name: values.tolist() for name, values in arrays.items() if name.startswith("fitted_")}
        return finish_gridded(run, data, summary)


def _predictive(fit: FieldFit, mixture: bool) -> Predictive:
    return MixturePredictive() if mixture else MultiscalePredictive(fit.anomalies)


def _fit(run: Run, data: GriddedData, overrides: Overrides, calibrated: bool) -> Arrays:
    """The model depends on neither the seed nor the filter's settings."""
    logger.info("fitting the model to %d steps of %d cells", data.training, data.series.size)
    # A given model error is the user's statement of the spread, and is left alone.
    calibrating = calibrated and overrides.model_error_sd is None
    patches = calibration_patches(data.series, data.training)
    series = data.series.hiding(patches) if calibrating else data.series
    fit, dependence = fit_field(series, data.clock, data.training, overrides, run.map)
    if calibrating and patches.stages:
        basis = data.clock.basis(fit.climatology.waves)
        trial = FieldModel(fit, series, basis, patches.stages, NeededFactors(series))
        method = LangevinFilter(
            trial, _predictive(fit, False), filter_settings(mixture=False, members=64, shard_size=WIDTH)
        )
        gap, forecast = spread_factors(run.collect(method, name="calibration"))
        fit = replace(fit, gap_factor=gap, forecast_factor=forecast)
    summary = asdict(dependence.kernel) | {"nugget": fit.noise.nugget}
    summary |= {"gap_factor": fit.gap_factor, "forecast_factor": fit.forecast_factor}
    return fit.to_arrays() | {f"fitted_{name}": np.asarray(value) for name, value in summary.items()}


def _cost(data: GriddedData, settings: FilterSettings, mixture: bool) -> Cost:
    cells, shard = data.series.size, min(settings.shard_size, settings.members)
    kept = settings.iterations - settings.burn_in
    solves = data.store.stages * (settings.iterations * settings.members / WIDTH + 2)
    # The factors take about 700 bytes a cell, and the solver a dozen copies of a shard.
    task_bytes = cells * (
        700 + 4 * max(shard, WIDTH) * (12 + 2 * kept) + mixture * 12 * settings.members * kept
    )
    return Cost(
        seconds=1e-6 * cells * solves,
        shards=-(-settings.members // shard),
        shard_bytes=4 * cells * shard * (kept if mixture else 1),
        task_bytes=task_bytes,
        advice="lower --members, --shard-size or --iterations, or take a smaller region with --sel",
    )
