"""`Filter`: a user's model, cycled by hand one stage at a time."""

from typing import Any, Self

import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.jobs.assimilation.state_space_cycle import Cycle
from lenkf_dist.models.state_space.definition import StateSpaceModel
from lenkf_dist.options import OwnModelOptions, RunOptions
from lenkf_dist.options.commands import COMMANDS, OWN
from lenkf_dist.options.kinds import instance_of, whole
from lenkf_dist.outputs import PathLike

_OF_WHOLE_RUNS = {*RunOptions.declared, "var", "smooth", "passes", "estimator"}


class CyclingFilter:
    """The filter of `assimilate`, with its settings and its numbers, a stage at a time in this process.

    The first `step` observes the initial state, and each later one propagates first. A step that fails leaves
    the filter as it was. `estimate` may name parameters of the propagator, which are carried in the state.
    """

    def __init__(self, model: StateSpaceModel, **settings: Any) -> None:
        self._cycle = Cycle(_options(model, settings))

    @property
    def stage(self) -> int:
        """The index of the next stage, which is how many have been taken."""
        return self._cycle.stage

    @property
    def members(self) -> xr.DataArray | xr.Dataset:
        """A copy of the latest analysis's members, along `member`. Before any step, those of the prior."""
        return self._cycle.members()

    def step(self, values: Any = None) -> xr.Dataset:
        """Take in one stage: a vector with NaN for gaps, a Dataset, an `Observation`, or None for no data."""
        return self._cycle.step(values)

    def forecast(self, stages: int = 1) -> xr.Dataset:
        """The next stages without observations, along `time`. The filter itself does not move."""
        return self._cycle.forecast(whole(1).check("the number of stages", stages))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the members, the settings and what has been learnt to one file. It holds no code."""
        self._cycle.save(path, overwrite)

    @classmethod
    def load(cls, path: PathLike, model: StateSpaceModel) -> Self:
        """A saved filter, which goes on as it would have. `model` must be the one that it had."""
        loaded = cls.__new__(cls)
        loaded._cycle = Cycle.load(path, lambda settings, chosen: _options(model, settings, chosen))
        return loaded


def _options(model: Any, settings: dict[str, Any], chosen: dict[str, Any] | None = None) -> OwnModelOptions:
    if not instance_of("StateSpaceModel")(model):
        raise InputError(f"a Filter needs a StateSpaceModel, not {model!r:.60}")
    given = COMMANDS["assimilate"].applicable(OWN, settings)
    for name in sorted(_OF_WHOLE_RUNS.intersection(given)):
        raise InputError(f"{kw(name)} is a setting of assimilate; a Filter takes one stage at a time, here")
    return OwnModelOptions(chosen, model=model, **given)


Filter = CyclingFilter
