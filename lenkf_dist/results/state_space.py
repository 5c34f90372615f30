"""The result of filtering a user's model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.stage import Conclusion, Samples
from lenkf_dist.methods.innovations import RANKS
from lenkf_dist.models.state_space.variables import NamedVariables
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.results.collectors import Extras, Frame, ResultCollector, SmoothedMoments, state_collectors
from lenkf_dist.results.layout import Layout, Variable

_INNOVATIONS = {
    "observation_count": "observations used",
    "outlier_count": "observations that are gross outliers",
    "innovation_mean": "mean of observation less forecast, in sds of the observation error",
    "innovation_rms": "root mean square of observation less forecast, in sds of the observation error",
    "innovation_expected_rms": "root mean square innovation that the filter expects",
}
ESTIMATE_ENDS = {
    "": "estimate of",
    "_lower": "lower end of the 95% interval of",
    "_upper": "upper end of the 95% interval of",
}


def state_template(like: xr.DataArray | int) -> xr.DataArray:
    """The state's dimensions, coordinates and units: those of `like`, or numbered components."""
    if isinstance(like, xr.DataArray):
        placeless = [name for name, coord in like.coords.items() if not coord.ndim]
        return xr.DataArray(
            np.zeros(like.shape), like.drop_vars(placeless).coords, like.dims, attrs=like.attrs
        )
    index = xr.Variable("state", np.arange(like), {"long_name": "component of the state", "units": "1"})
    return xr.DataArray(np.zeros(like), {"state": index}, "state")


@dataclass(frozen=True)
class StateFrames:
    """Where the state lies in a result. Each named variable has variables of its own, as u_analysis_mean."""

    time: xr.DataArray
    templates: dict[str, xr.DataArray]  # a state that has no variables is under the name ""

    @property
    def names(self) -> list[str]:
        return [name for name in self.templates if name]

    @cached_property
    def whole(self) -> Frame:
        size = sum(one.size for one in self.templates.values())
        return self._frame(state_template(size) if self.names else self.templates[""])

    def each(self, collectors: Callable[[Frame], list[ResultCollector]]) -> list[ResultCollector]:
        if not self.names:
            return collectors(self.whole)
        slices, frames = NamedVariables(self.templates).slices, map(self._frame, self.templates.values())
        pairs = zip(self.templates, frames, strict=True)
        return [
            _OfVariable(frame, name, slices[name], one) for name, frame in pairs for one in collectors(frame)
        ]

    def parts(self, values: np.ndarray) -> dict[str, xr.DataArray]:
        """One state, with its labels."""
        found = NamedVariables(self.templates).unpack(values)
        return {name: template.copy(data=found[name]) for name, template in self.templates.items()}

    def label(self, states: np.ndarray, dim: str) -> xr.DataArray | xr.Dataset:
        """A copy of (rows, components), with the rows along `dim`."""
        found = NamedVariables(self.templates).unpack(states.copy())
        arrays = {
            name: xr.DataArray(found[name], one.coords, (dim, *one.dims), attrs=one.attrs)
            for name, one in self.templates.items()
        }
        return xr.Dataset(arrays) if self.names else arrays[""]

    def observation_errors(self, variances: np.ndarray) -> dict[str, xr.Variable]:
        long_name = "standard deviation of the observation error"
        return {
            _prefixed(name, "obs_error_sd"): xr.Variable(
                sd.dims, sd.values, self._frame(sd).attrs(long_name, True)
            )
            for name, sd in self.parts(np.sqrt(variances)).items()
        }

    def _frame(self, template: xr.DataArray) -> Frame:
        dim, sizes = str(self.time.dims[0]), {str(dim): size for dim, size in template.sizes.items()}
        return Frame({dim: len(self.time)} | sizes, dim, template.attrs.get("units"))


@dataclass(frozen=True)
class _OfVariable(ResultCollector):
    """A collector that sees one variable's components, and puts that variable's name first."""

    name: str
    components: slice
    inner: ResultCollector

    @property
    def needs_members(self) -> bool:
        return self.inner.needs_members

    def variables(self) -> dict[str, Variable]:
        return {_prefixed(self.name, name): one for name, one in self.inner.variables().items()}

    def collect(self, samples: Samples) -> Any:
        return self.inner.collect([states[:, self.components] for states in samples])

    def record(self, conclusion: Conclusion, parts: Sequence[Any]) -> Arrays:
        own, extras = self.components, conclusion.extras
        forecast, analysis = (
            Estimate(mean[own], variance[own])
            for mean, variance in (conclusion.forecast, conclusion.analysis)
        )
        observed = {"observed": extras["observed"][own]} if "observed" in extras else {}
        bounds = conclusion.bounds and (conclusion.bounds[0][own], conclusion.bounds[1][own])
        found = self.inner.record(
            Conclusion(conclusion.stage, forecast, analysis, observed, bounds=bounds), parts
        )
        return {_prefixed(self.name, name): values for name, values in found.items()}


def _prefixed(variable: str, name: str) -> str:
    return f"{variable}_{name}" if variable else name


class LeaveMembers(ResultCollector):
    """The trail that an `EnsembleSmoother` reads."""

    def variables(self) -> dict[str, Variable]:
        return {}

    def collect(self, samples: Samples) -> np.ndarray:
        return samples[-1]

    def record(self, conclusion: Conclusion, parts: Sequence[np.ndarray]) -> Arrays:
        return {"members": np.concatenate(parts), "forecast_variance": conclusion.forecast.variance}

    def layout(self, members: int) -> Layout:
        stages = self.frame.sizes[self.frame.time_dim]
        size = prod(self.frame.sizes.values()) // stages
        variables = {
            "members": Variable(("stage", "member", "state")),
            "forecast_variance": Variable(("stage", "state")),
        }
        return Layout(
            xr.Dataset(),
            variables,
            {"stage": stages, "member": members, "state": size},
            "stage",
            members * size,
        )


def smoothed_collectors(frames: StateFrames) -> list[ResultCollector]:
    return frames.each(lambda frame: [SmoothedMoments(frame)])


def state_space_result(
    options: OwnModelOptions,
    frames: StateFrames,
    *,
    observed: bool,
    misfit: bool,
    innovations: bool,
    log_likelihood: bool,
    quantiles: bool,
    traced: list[str],
) -> tuple[Layout, list[ResultCollector]]:
    frame, time_dim = frames.whole, frames.whole.time_dim
    extras = {"failed_members": frame.series("members that were replaced")} if options.replace_failed else {}
    extras |= {"misfit": frame.series("squared forecast error over its expected size")} if misfit else {}
    if innovations:
        extras |= {name: frame.series(long_name) for name, long_name in _INNOVATIONS.items()}
        extras["rank_histogram"] = Variable(
            (time_dim, "decile"),
            frame.attrs("observations in each tenth of their forecast's distribution", False),
        )
    if log_likelihood:
        extras["log_likelihood"] = frame.series("log density of the observations given the earlier ones")
    extras |= {
        f"{name}_trace{end}": Variable((time_dim,), {"long_name": f"{text} {name} up to this time"})
        for name in traced
        for end, text in ESTIMATE_ENDS.items()
    }

    def of_state(own: Frame) -> list[ResultCollector]:
        given = [Extras(own, {"observed": own.map("observed value")})] if observed else []
        return [*state_collectors(own, options, quantiles=quantiles), *given]

    collectors, sizes = [*frames.each(of_state), Extras(frame, extras)], {time_dim: len(frames.time)}
    fixed = xr.Dataset()
    for template in frames.templates.values():
        fixed = fixed.assign_coords(template.coords)
        sizes |= {str(dim): size for dim, size in template.sizes.items()}
    sizes |= ({"member": options.members} if options.keep_draws else {}) | (
        {"decile": RANKS} if innovations else {}
    )
    fixed = fixed.assign_coords({time_dim: frames.time.variable}).compute()
    declared = [*collectors, *(smoothed_collectors(frames) if options.smooth else [])]
    return replace(frame, sizes=sizes).layout(fixed, declared), collectors


def final_estimates(names: list[str], last: Any) -> xr.Dataset:
    """`last` maps the names of the traces to their final values."""
    return xr.Dataset(
        {
            f"{name}{end or '_estimate'}": (
                (),
                float(last[f"{name}_trace{end}"]),
                {"long_name": f"{text} {name}"},
            )
            for name in names
            for end, text in ESTIMATE_ENDS.items()
        }
    )
