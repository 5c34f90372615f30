"""From a user's model, observations and options to a filter and the shape of its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.jobs.assimilation.state_space_choices import FilterChoice, choose_filter
from lenkf_dist.jobs.assimilation.state_space_estimation import Estimation
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.models.state_space.definition import Observation, StateSpaceModel
from lenkf_dist.models.state_space.functions import Calling
from lenkf_dist.models.state_space.system import Survey, System
from lenkf_dist.models.state_space.variables import check_aligned
from lenkf_dist.observations.series import Series
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.results.collectors import ResultCollector
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.state_space import StateFrames, state_space_result, state_template


def build_system(
    options: OwnModelOptions, stages: Sequence[Observation] = ()
) -> tuple[System, OwnModelOptions]:
    """The checked model, and the options with as many members as it brings."""
    model = options.model
    assert isinstance(model, StateSpaceModel)
    calling = Calling(bool(model.vectorised), options.timeout, options.seed, options.replace_failed)
    system = System.build(model, stages, make_family(options.family, **options.law), calling)
    if (ensemble := system.start.ensemble) is None:
        return system, options
    if options.given.get("members", len(ensemble)) != len(ensemble):
        raise InputError(f"initial_ensemble has {len(ensemble)} members; leave {kw.members} out")
    return system, options.replace(members=len(ensemble))


@dataclass(frozen=True)
class Setup:
    estimation: Estimation
    choice: FilterChoice
    frames: StateFrames
    layout: Layout
    collectors: list[ResultCollector]

    @classmethod
    def of(cls, system: System, series: Series, survey: Survey, options: OwnModelOptions) -> "Setup":
        estimation = Estimation.choose(system, options)
        choice = choose_filter(system, survey, len(estimation.augmented), options)
        estimation.check(choice, options)
        innovations = choice.screen is not None and system.has_gaussian_noise
        frames = StateFrames(series.time, _templates(system, series, innovations))
        layout, collectors = state_space_result(
            options,
            frames,
            observed=system.keeps_observed,
            misfit=choice.is_gaussian and options.method == "lenkf",
            innovations=innovations,
            log_likelihood=bool(choice.screen and choice.screen.scores),
            quantiles=not choice.is_gaussian,
            traced=estimation.traced,
        )
        return cls(estimation, choice, frames, layout, collectors)

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings that a result stores in place of those given."""
        scheme = self.choice.settings
        chosen = {"model": "own", "predictive": self.choice.predictive, "members": scheme.members}
        return chosen | scheme.chosen | self.estimation.settings


def _templates(system: System, series: Series, has_ranks: bool) -> dict[str, xr.DataArray]:
    """Of each variable of the state, or of the whole under no name."""
    if variables := system.start.variables:
        templates = {name: state_template(array) for name, array in variables.templates.items()}
    else:
        like = system.start.like
        if system.keeps_observed and series.labelled is not None:
            if isinstance(like, xr.DataArray):
                check_aligned(like, series.labelled[0])
            else:
                like = series.labelled[0]
        templates = {
            "": state_template(like if isinstance(like, xr.DataArray) and like.ndim else system.size)
        }
    for template in templates.values():
        for taken in {series.time.dims[0], "member", "passes", *["decile"] * has_ranks}.intersection(
            template.dims
        ):
            raise InputError(f"the state has a dimension called {taken}, which the result needs; rename it")
    return templates
