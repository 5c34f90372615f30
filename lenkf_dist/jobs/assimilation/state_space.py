"""`assimilate` with a user's own `StateSpaceModel`."""

from dataclasses import replace
from typing import Any

import xarray as xr

from lenkf_dist.core.unknowns import OBSERVATION_NOISE
from lenkf_dist.errors import InputError
from lenkf_dist.jobs.assimilation.state_space_choices import choose_filter
from lenkf_dist.jobs.assimilation.state_space_cost import state_space_cost
from lenkf_dist.jobs.assimilation.state_space_estimation import Estimation
from lenkf_dist.jobs.assimilation.state_space_warnings import (
    about_confidence,
    about_outliers,
    statistics_of,
    warn_of,
)
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.models.state_space.definition import StateSpaceModel
from lenkf_dist.models.state_space.fingerprint import Trial, all_digests
from lenkf_dist.models.state_space.system import System
from lenkf_dist.observations.series import Series, open_series
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.results.state_space import error_variable, state_space_result, state_template
from lenkf_dist.runtime.run import open_run
from lenkf_dist.zarr_names import check_zarr_names


def assimilate_state_space(inputs: Any, options: OwnModelOptions) -> xr.Dataset:
    model, series = options.model, open_series(inputs, options.var)
    assert isinstance(model, StateSpaceModel)
    responses = make_family(options.family, **options.law)
    system = System.build(model, series.stages, responses, options.timeout)
    survey = system.survey(series.is_regular)
    # A response with several classes has several components, and so no place in a map.
    is_map = series.is_regular and model.observe is None and survey.most == system.size
    system = replace(system, keeps_observed=is_map)
    estimation = Estimation.choose(system, options)
    choice = choose_filter(system, survey, len(estimation.augmented), options)
    estimation.check(choice)
    chosen = {"model": "own", "predictive": choice.predictive} | choice.settings.chosen | estimation.settings
    has_misfit = choice.is_gaussian and options.method == "lenkf"
    layout, collectors = state_space_result(
        options,
        series.time,
        state := _state(system, series),
        observed=system.keeps_observed,
        misfit=has_misfit,
        innovations=choice.screen is not None,
        log_likelihood=bool(choice.screen and choice.screen.scores),
        quantiles=not choice.is_gaussian,
        traced=estimation.traced,
    )
    if options.output is not None:
        check_zarr_names([*layout.fixed.variables, *(f"{name}_trace_lower" for name in estimation.names)])

    with open_run(options, series.paths, reads=[inputs, model]) as run:
        copies = len(estimation.nudged) + 1
        run.connect(state_space_cost(system, choice, survey.most, copies, estimation.passes, options))
        run.describe(
            "assimilation",
            chosen,
            lambda: all_digests(system, series.time.values, next(run.map(Trial(system).digests, [None]))),
            lambda stage: state.variable.copy(data=series.stages[stage].values.reshape(state.shape)),
        )
        run.lay_out(layout)
        closing = estimation.execute(run, system, choice, collectors)
        if system.keeps_observed and responses is None:
            estimated = (
                {OBSERVATION_NOISE: float(closing[name])}
                if (name := f"{OBSERVATION_NOISE}_estimate") in closing
                else {}
            )
            closing["obs_error_sd"] = error_variable(state, system.at(estimated).observation_variances)
        result = run.finish(closing)
    found = statistics_of(result)
    warn_of(about_outliers(found, options))
    warn_of(about_confidence(found, system, options))
    return result


def _state(system: System, series: Series) -> xr.DataArray:
    like = system.model.initial_mean
    if system.keeps_observed and series.labelled is not None and not isinstance(like, xr.DataArray):
        like = series.labelled[0]
    state = state_template(like, system.size)
    for taken in {series.time.dims[0], "member", "passes", "decile"}.intersection(state.dims):
        raise InputError(f"the state has a dimension called {taken}, which the result needs; rename it")
    if system.keeps_observed and series.labelled is not None and isinstance(like, xr.DataArray):
        _check_aligned(like, series.labelled[0])
    return state


def _check_aligned(state: xr.DataArray, observed: xr.DataArray) -> None:
    """Both are flattened as they are, so like-named axes in another order would be misread."""
    if set(state.dims) == set(observed.dims) and (
        state.dims != observed.dims
        or any(
            dim in observed.indexes and not index.equals(observed.indexes[dim])
            for dim, index in state.indexes.items()
        )
    ):
        raise InputError(
            "initial_mean and the observations differ in their coordinates or the order of their "
            "dimensions; align them"
        )
