"""`assimilate` with a user's own `StateSpaceModel`."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import xarray as xr

from lenkf_dist.core.method import Chain
from lenkf_dist.core.stage import Predictive, Trail
from lenkf_dist.core.unknowns import OBSERVATION_NOISE
from lenkf_dist.jobs.assimilation import state_space_warnings as warnings
from lenkf_dist.jobs.assimilation.state_space_cost import state_space_cost
from lenkf_dist.jobs.assimilation.state_space_setup import Setup, build_system
from lenkf_dist.methods.ensemble_smoother import EnsembleSmoother
from lenkf_dist.methods.estimation.estimators import distance_to_maximum
from lenkf_dist.models.state_space.fingerprint import Trial, all_digests
from lenkf_dist.models.state_space.loading import load_model
from lenkf_dist.models.state_space.system import System
from lenkf_dist.observations.series import open_series
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.results.state_space import LeaveMembers, smoothed_collectors
from lenkf_dist.runtime.run import Run, open_run
from lenkf_dist.zarr_names import check_zarr_names


def assimilate_state_space(inputs: Any, options: OwnModelOptions) -> xr.Dataset:
    if isinstance(options.model, str):
        options = options.replace(model=load_model(options.model))
    system, options = build_system(options)
    model, variables = system.model, system.start.variables
    series = open_series(inputs, options.var, variables)
    system = system.fitted_to(series.stages, series.variables)
    survey = system.survey(series.is_regular)
    # A response with several classes has several components, and so no place in a map.
    is_map = series.is_regular and model.observe is None and survey.most == system.size
    system = replace(system, keeps_observed=is_map and model.log_likelihood is None)
    setup = Setup.of(system, series, survey, options)
    estimation, choice, frames, collectors = setup.estimation, setup.choice, setup.frames, setup.collectors
    if options.output is not None:
        traces = (f"{name}_trace_lower" for name in estimation.names)
        check_zarr_names(
            [*setup.layout.fixed.variables, *traces, *(f"{name}_analysis_upper" for name in frames.names)]
        )

    with open_run(options, series.paths, reads=[inputs, model]) as run:
        copies = len(estimation.nudged) + 1
        run.connect(cost := state_space_cost(system, choice, survey.most, copies, estimation.passes, options))
        run.describe(
            "assimilation",
            setup.chosen,
            lambda: all_digests(system, series.time.values, next(run.map(Trial(system).digests, [None]))),
            None if variables else lambda stage: frames.parts(series.stages[stage].values)[""].variable,
        )
        run.lay_out(setup.layout)
        if options.smooth:
            collectors = [*collectors, leave := LeaveMembers(frames.whole)]
            trail = run.lay_out_trail(leave.layout(options.members))
        # Tiles take from one to a hundred times their least cost, by the radius that they learn.
        may_be_long = choice.is_tiled and not estimation.nudged
        with run.moving_if_long(cost, Trial(system).repeatable_digests) if may_be_long else nullcontext():
            closing, state = estimation.execute(run, system, choice, collectors)
        found = {name: float(closing[f"{name}_estimate"]) for name in estimation.names}
        if options.smooth:
            _smooth(run, system.at(found), setup, trail, state[-1])
        if system.keeps_observed and system.family is None:
            noise = {name: found[name] for name in found.keys() & {OBSERVATION_NOISE}}
            closing.update(frames.observation_errors(system.at(noise).observation_variances))
        nudged, distance = estimation.nudged if estimation.traced else (), None
        if nudged and estimation.passes > 1:
            distance = run.executor.result(run.executor.submit(distance_to_maximum, state[-1]))
        result = run.finish(closing)
    statistics = warnings.statistics_of(result)
    warnings.warn_of(warnings.about_outliers(statistics, options))
    warnings.warn_of(warnings.about_failures(statistics))
    warnings.warn_of(warnings.about_members(system, options))
    warnings.warn_of(warnings.about_confidence(statistics, system, options))
    warnings.warn_of(warnings.about_settling(result, nudged, distance))
    return result


def _smooth(run: Run, system: System, setup: Setup, trail: Trail, memory: Any) -> None:
    """A user's model need not forget, so new stages revise all the earlier ones."""
    choice = setup.choice
    learns = choice.method == "lenkf" and choice.predictive != "mixture"
    backward = EnsembleSmoother(
        system,
        Predictive(),
        choice.settings,
        smoothed_collectors(setup.frames),
        trail=trail,
        taper=choice.taper if choice.predictive != "mixture" else None,
        learnt=run.executor.result(memory) if learns else {},
    )
    _held = run.executor.share(backward)
    backward = backward.with_best_taper([*map(run.executor.result, backward.trials(run.executor.submit))])
    del _held
    run.execute(Chain(backward, range(system.stages - 1, -1, -1)), name="smoothing")
