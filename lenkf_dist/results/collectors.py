"""The collectors that any model's result may have. Each declares its variables, and fills them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.stage import Collector, Conclusion, Samples
from lenkf_dist.observations.fields.grid import is_projection
from lenkf_dist.results.layout import Layout, Variable


@dataclass(frozen=True)
class Frame:
    """Where an assimilation's variables lie."""

    sizes: dict[str, int]  # of a map, time included, in its order
    time_dim: str
    units: str | None = None
    dtype: DTypeLike = np.float64
    place: Callable[[np.ndarray], np.ndarray] = np.asarray  # takes (components,) to one stage of a map

    def attrs(self, long_name: str, in_units: bool) -> dict[str, Any]:
        unit = self.units if in_units else "1"
        return {"long_name": long_name} | ({"units": unit} if unit else {})

    def map(self, long_name: str) -> Variable:
        """One value for each component and stage, in the data's units."""
        return Variable(tuple(self.sizes), self.attrs(long_name, True), self.dtype)

    def maps(self, dim: str, long_name: str) -> Variable:
        """A map for each entry along `dim`."""
        return Variable((dim, *self.sizes), self.attrs(long_name, True), self.dtype)

    def series(self, long_name: str) -> Variable:
        """One pure number for each stage."""
        return Variable((self.time_dim,), self.attrs(long_name, False))

    def layout(self, fixed: xr.Dataset, collectors: Sequence["ResultCollector"], **sizes: int) -> Layout:
        """`sizes` are those of further dimensions."""
        variables = {name: one for collector in collectors for name, one in collector.variables().items()}
        for projection in (
            str(name) for name, coord in fixed.coords.items() if is_projection(coord.variable)
        ):
            maps = (name for name, one in variables.items() if self.sizes.keys() <= {*one.dims})
            link = {"grid_mapping": projection}
            variables |= {name: replace(variables[name], attrs=variables[name].attrs | link) for name in maps}
        return Layout(fixed, variables, self.sizes | sizes, self.time_dim)


@dataclass(frozen=True)
class ResultCollector(Collector):
    frame: Frame

    def variables(self) -> dict[str, Variable]:
        raise NotImplementedError


def state_collectors(frame: Frame, options: Any = None, *, quantiles: bool = False) -> list[ResultCollector]:
    """Those that these options call for, under any model. A later one's record replaces an earlier one's."""
    wanted = {
        StateMoments: True,
        SampleInterval: quantiles,
        Draws: getattr(options, "keep_draws", False),
    }
    return [kind(frame) for kind, is_wanted in wanted.items() if is_wanted]


STATE_VARIABLES = {
    "analysis_mean": "mean given the observations up to this time",
    "analysis_sd": "standard deviation of the analysis",
    "analysis_lower": "lower end of the 95% interval of the analysis",
    "analysis_upper": "upper end of the 95% interval of the analysis",
    "forecast_mean": "mean given the observations before this time",
    "forecast_sd": "standard deviation of the forecast",
}
SMOOTHED_VARIABLES = {
    "smoothed_mean": "mean given all the observations",
    "smoothed_sd": "standard deviation given all the observations",
    "smoothed_lower": "lower end of the 95% interval given all the observations",
    "smoothed_upper": "upper end of the 95% interval given all the observations",
}


class StateMoments(ResultCollector):
    def variables(self) -> dict[str, Variable]:
        return {name: self.frame.map(long_name) for name, long_name in STATE_VARIABLES.items()}

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        mean, sd, place = conclusion.analysis.mean, np.sqrt(conclusion.analysis.variance), self.frame.place
        lower, upper = conclusion.interval(sd)
        return {
            "analysis_mean": place(mean),
            "analysis_sd": place(sd),
            "analysis_lower": place(lower),
            "analysis_upper": place(upper),
            "forecast_mean": place(conclusion.forecast.mean),
            "forecast_sd": place(np.sqrt(conclusion.forecast.variance)),
        }


class SampleInterval(ResultCollector):
    """Quantiles that give a further draw a 95% chance of falling inside, however few the samples.

    Of n independent draws the k-th smallest leaves k/(n + 1) below it. A member's iterations count as
    fewer draws the more alike they are.
    """

    def variables(self) -> dict[str, Variable]:
        return {}

    def collect(self, samples: Samples) -> np.ndarray:
        return np.array(samples)

    def record(self, conclusion: Conclusion, parts: Sequence[np.ndarray]) -> Arrays:
        samples = np.concatenate(parts, axis=1)[..., : len(conclusion.analysis.mean)]
        kept, members, size = samples.shape
        pooled = samples.reshape(-1, size)
        alike = np.mean(samples.mean(axis=0).var(axis=0) / (pooled.var(axis=0) + 1e-300))
        count = members / np.clip(alike, 1 / kept, 1)
        tail = max((0.025 * (count + 1) - 0.5) / count, 0)
        lower, upper = np.quantile(pooled, [tail, 1 - tail], axis=0, method="hazen")
        return {"analysis_lower": lower, "analysis_upper": upper}


class SmoothedMoments(ResultCollector):
    def variables(self) -> dict[str, Variable]:
        return {name: self.frame.map(long_name) for name, long_name in SMOOTHED_VARIABLES.items()}

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        mean, sd = conclusion.analysis.mean, np.sqrt(conclusion.analysis.variance)
        interval = conclusion.interval(sd)
        return dict(zip(SMOOTHED_VARIABLES, map(self.frame.place, (mean, sd, *interval)), strict=True))


class Draws(ResultCollector):
    def variables(self) -> dict[str, Variable]:
        time, *rest = self.frame.sizes
        return {"draws": Variable((time, "member", *rest), self.frame.attrs("members of the analysis", True))}

    def collect(self, samples: Samples) -> np.ndarray:
        return samples[-1]

    def record(self, conclusion: Conclusion, parts: Sequence[np.ndarray]) -> Arrays:
        return {"draws": np.concatenate(parts)[:, : len(conclusion.analysis.mean)]}


@dataclass(frozen=True)
class Extras(ResultCollector):
    """Maps and series that the model or the predictive gives ready."""

    wanted: dict[str, Variable]

    def variables(self) -> dict[str, Variable]:
        return self.wanted

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        extras, place = conclusion.extras, self.frame.place
        return {
            name: place(part) if part.ndim else part for name, part in extras.items() if name in self.wanted
        }
