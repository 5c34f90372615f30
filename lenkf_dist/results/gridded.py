"""The result for a gridded field: maps on the input's grid, and scores beside baselines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.stage import Conclusion
from lenkf_dist.models.field.baselines import Baselines
from lenkf_dist.models.field.interpolation import sample_of
from lenkf_dist.models.field.series import WILD, FieldSeries, Observed
from lenkf_dist.observations.fields.store import FieldStore
from lenkf_dist.options.declaring import Options
from lenkf_dist.results.collectors import Extras, Frame, ResultCollector, state_collectors
from lenkf_dist.results.layout import Layout, Variable
from lenkf_dist.results.scores import ESTIMATES, INTERPOLATIONS, SCORES, TARGETS, gaussian_scores

# Storms reach WILD now and then. Twice as far is more likely a fault, and is worth a warning.
SUSPECT = 2 * WILD


class GriddedResult(NamedTuple):
    layout: Layout
    maps: list[ResultCollector]
    scores: "GriddedScores"
    quantiles: list[ResultCollector]

    @property
    def collectors(self) -> list[ResultCollector]:
        return [*self.maps, self.scores, *self.quantiles]


def gridded_result(
    options: Options,
    store: FieldStore,
    series: FieldSeries,
    baselines: Baselines,
    *,
    scaled: Baselines | None = None,
    latent: bool = False,
    interpolates: bool = False,
    categories: np.ndarray | None = None,
) -> GriddedResult:
    """`scaled` is on the model's scale, if that is another, and `latent` is for a response family.

    With `categories`, a cell has a value for each.
    """
    sizes = {store.time_dim: store.stages} | dict(zip(store.space_dims, store.space_shape, strict=True))
    sizes, units = {dim: sizes[dim] for dim in store.input_dims}, store.attrs.get("units")
    estimates = [*ESTIMATES, *INTERPOLATIONS * interpolates]
    labels = ("estimate", estimates, {"long_name": "estimate that is scored"})
    fixed = store.coordinates().assign_coords(estimate=labels).assign_attrs(variable=store.name)
    if categories is not None:
        sizes["category"], units = len(categories), "1"
        fixed.coords["category"] = ("category", categories, {"long_name": f"value of {store.name}"})
        fixed["category"].encoding["_FillValue"] = None
    place = partial(_on_grid, store, series, 1 if categories is None else len(categories))
    frame = Frame(sizes, store.time_dim, units, store.dtype, place)
    # A long tail is no fault in a count, nor where a transform takes it in.
    scores = GriddedScores(frame, series, baselines, None if latent else scaled or baselines, interpolates)
    collectors, quantiles = state_collectors(frame, options), list[ResultCollector]()
    if latent and categories is None:
        names = {"latent_mean": "mean", "latent_sd": "standard deviation"}
        maps = {
            name: Variable(tuple(sizes), {"long_name": f"{what} of the latent analysis"}, store.dtype)
            for name, what in names.items()
        }
        collectors.append(Extras(frame, maps))
    more = {"estimate": len(estimates)}
    if levels := getattr(options, "quantiles", None):
        quantiles.append(PredictedQuantiles(frame, np.array(levels)))
        fixed.coords["quantile"] = (
            "quantile",
            list(levels),
            {"long_name": "probability level", "units": "1"},
        )
        fixed["quantile"].encoding["_FillValue"] = None
        more["quantile"] = len(levels)
    layout = frame.layout(fixed, [*collectors, scores, *quantiles], **more)
    return GriddedResult(layout, collectors, scores, quantiles)


def _on_grid(store: FieldStore, series: FieldSeries, layers: int, values: np.ndarray) -> np.ndarray:
    """Values over the modelled cells, in the order of the result's dimensions."""
    *rows, _ = values.shape  # such as quantiles or draws, which stay first
    grid = np.full((*rows, store.cells * layers), np.nan, store.dtype)
    grid[..., series.cells] = values if series.wanted is None else np.where(series.wanted, values, np.nan)
    order = [len(rows) + store.space_dims.index(dim) for dim in store.input_dims if dim != store.time_dim]
    return grid.reshape(*rows, *store.space_shape, layers).transpose(*range(len(rows)), *order, -1)


@dataclass(frozen=True)
class PredictedQuantiles(ResultCollector):
    levels: np.ndarray

    def variables(self) -> dict[str, Variable]:
        return {
            "predicted_quantile": self.frame.maps("quantile", "quantiles of what would have been observed")
        }

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        assert conclusion.law is not None
        quantiles = conclusion.law.predicted(ndtri(self.levels)[:, None])
        return {"predicted_quantile": self.frame.place(quantiles)}


@dataclass(frozen=True)
class GriddedScores(ResultCollector):
    """The observations, their errors, and how well each of `ESTIMATES` predicts them."""

    series: FieldSeries
    baselines: Baselines
    judge: Baselines | None  # of wild values, if they are counted
    interpolates: bool

    @property
    def targets(self) -> list[str]:
        return list(TARGETS)[: 1 + bool(self.series.patches)]

    def variables(self) -> dict[str, Variable]:
        frame = self.frame
        variables = {
            "obs_error_sd": frame.map("standard deviation of the observation error"),
            "observed": frame.map("assimilated observations"),
        }
        if self.series.patches:
            variables["held_out"] = frame.map("observations hidden from the model")
        if self.judge:
            variables["wild_count"] = frame.series(
                f"number of observations over {SUSPECT:g} standard deviations from climatology"
            )
        for target in self.targets:
            variables[f"{target}_count"] = frame.series(f"number of {TARGETS[target]}")
            for score, (long_name, in_units) in SCORES.items():
                attrs = frame.attrs(f"{long_name} on {TARGETS[target]}", in_units)
                variables[f"{target}_{score}"] = Variable(("estimate", frame.time_dim), attrs)
        return variables

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        stage, noise, period = (
            conclusion.stage,
            conclusion.noise,
            conclusion.law.period if conclusion.law else None,
        )
        (visible, hidden), baselines = self.series.split(stage), self.baselines.forecasts(stage)
        wild = self.judge.count_beyond(stage, SUSPECT) if self.judge else 0
        record, maps = {"wild_count": np.array(wild)}, {"obs_error_sd": np.sqrt(noise)}
        interpolated = self.interpolated(conclusion, visible, hidden)
        for target, name, observed in zip(
            self.targets, ("observed", "held_out"), (visible, hidden), strict=False
        ):
            observed = self.shown(observed)
            maps[name], cells = observed.spread_over(self.series.size), observed.cells
            errors = observed.known + observed.share * noise[cells]
            maps["obs_error_sd"][cells] = np.sqrt(errors)
            own = (conclusion.analysis, conclusion.law), (conclusion.forecast, conclusion.forecast_law)
            rows = [
                law.scores(observed)
                if law
                else gaussian_scores(observed.values, e.mean[cells], e.variance[cells] + errors)
                for e, law in own
            ]
            rows += [
                gaussian_scores(observed.values, e.mean[cells], e.variance[cells], period) for e in baselines
            ]
            scores = np.array(rows + interpolated[target])
            record |= {f"{target}_{score}": scores[:, i] for i, score in enumerate(SCORES)}
            record[f"{target}_count"] = np.array(len(cells))
        return record | {name: self.frame.place(values) for name, values in maps.items()}

    def interpolated(
        self, conclusion: Conclusion, visible: Observed, hidden: Observed
    ) -> dict[str, list[np.ndarray]]:
        """For each target, the scores of `INTERPOLATIONS`. A sample stands for the visible values."""
        if not self.interpolates:
            return {target: [] for target in TARGETS}
        scored = sample_of(self.shown(visible)), self.shown(hidden)
        estimates = self.baselines.interpolations(
            conclusion.stage, np.concatenate([one.cells for one in scored])
        )
        period, cut = conclusion.law.period if conclusion.law else None, len(scored[0].cells)
        return {
            target: [gaussian_scores(one.values, e.mean[part], e.variance[part], period) for e in estimates]
            for target, one, part in zip(TARGETS, scored, (slice(cut), slice(cut, None)), strict=True)
        }

    def shown(self, observed: Observed) -> Observed:
        return observed if self.series.wanted is None else observed.where(self.series.wanted[observed.cells])
