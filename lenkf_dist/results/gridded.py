"""The result for a gridded field: maps on the input's grid, and scores beside two baselines."""

from dataclasses import dataclass, replace

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.methods.filters.filtering import Estimate
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.series import WILD, Series
from lenkf_dist.observations.fields import FieldStore
from lenkf_dist.results.assimilation import STATE_VARIABLES, assimilation_layout, state_record
from lenkf_dist.results.layout import Layout, Variable
from lenkf_dist.results.scores import ESTIMATES, SCORES, TARGETS, gaussian_scores

_PERSISTENCE_LOOKS_BACK = 3
# Storms reach WILD now and then. Twice as far is more likely a fault, and is worth a warning.
SUSPECT = 2 * WILD


@dataclass(frozen=True)
class GriddedRecorder:
    """Turns a stage's estimates over the modelled cells, in the data's units, into its record."""

    store: FieldStore
    series: Series
    climatology: Climatology
    basis: np.ndarray
    categories: np.ndarray | None = None  # if given, each cell has a value for each

    @property
    def targets(self) -> list[str]:
        return list(TARGETS)[: 1 + bool(self.series.patches)]

    def layout(self) -> Layout:
        store, units = self.store, self.store.attrs.get("units")
        sizes = {store.time_dim: store.stages} | dict(zip(store.space_dims, store.space_shape, strict=True))
        maps = STATE_VARIABLES | {
            "obs_error_sd": ("standard deviation of the observation error", True),
            "observed": ("assimilated observations", True),
        }
        if self.series.patches:
            maps["held_out"] = ("observations hidden from the model", True)
        sizes = {dim: sizes[dim] for dim in store.input_dims}
        labels = ("estimate", list(ESTIMATES), {"long_name": "estimate that is scored"})
        fixed = store.coordinates().assign_coords(estimate=labels)
        if self.categories is not None:
            sizes["category"], units = len(self.categories), "1"
            fixed.coords["category"] = ("category", self.categories, {"long_name": f"value of {store.name}"})
            fixed["category"].encoding["_FillValue"] = None
        layout = assimilation_layout(
            fixed,
            sizes,
            store.time_dim,
            maps=maps,
            series={f"{name}_count": (f"number of {TARGETS[name]}", False) for name in self.targets}
            | {
                "wild_count": (
                    f"number of observations over {SUSPECT:g} standard deviations from climatology",
                    False,
                )
            },
            units=units,
            dtype=store.dtype,
        )
        for target in self.targets:
            for score, (long_name, in_units) in SCORES.items():
                attrs = {
                    "long_name": f"{long_name} on {TARGETS[target]}",
                    "units": units if in_units else "1",
                }
                attrs = {key: value for key, value in attrs.items() if value}
                layout.variables[f"{target}_{score}"] = Variable(("estimate", store.time_dim), attrs)
        layout.fixed.attrs["variable"] = store.name
        return replace(layout, sizes=layout.sizes | {"estimate": len(ESTIMATES)})

    def __call__(
        self,
        stage: int,
        forecast: Estimate,
        analysis: Estimate,
        noise: np.ndarray,
        forecast_noise: np.ndarray | None = None,
    ) -> Arrays:
        """`noise` is the variance of each cell's observation error, which may differ about the forecast."""
        noises = noise, noise if forecast_noise is None else forecast_noise
        visible, hidden = self.series.split(stage)
        maps = state_record(forecast, analysis) | {"obs_error_sd": np.sqrt(noise)}
        record: Arrays = {}
        baselines = self._baselines(stage)
        usual = baselines[0]
        is_wild = (visible.values - usual.mean[visible.cells]) ** 2 > SUSPECT**2 * (
            usual.variance[visible.cells] + visible.known
        )
        record["wild_count"] = np.array(is_wild.sum())
        for target, name, seen in zip(
            self.targets, ("observed", "held_out"), (visible, hidden), strict=False
        ):
            maps[name], cells = seen.spread_over(self.series.size), seen.cells
            errors = [seen.known + seen.share * variance[cells] for variance in noises]
            maps["obs_error_sd"][cells] = np.sqrt(errors[0])
            predictions = [
                (e.mean[cells], e.variance[cells] + error)
                for e, error in zip((analysis, forecast), errors, strict=True)
            ]
            predictions += [(e.mean[cells], e.variance[cells]) for e in baselines]
            scores = np.array([gaussian_scores(seen.values, *prediction) for prediction in predictions])
            record |= {f"{target}_{score}": scores[:, i] for i, score in enumerate(SCORES)}
            record[f"{target}_count"] = np.array(len(cells))
        return record | {name: self.on_grid(values) for name, values in maps.items()}

    def _baselines(self, stage: int) -> list[Estimate]:
        """Climatology, and persistence of the latest visible anomaly, which falls back on climatology."""
        climatology, size = self.climatology, self.series.size
        mean, variance = climatology.mean(self.basis[stage]), climatology.sd(self.basis[stage]) ** 2
        anomaly, share = np.zeros(size), np.ones(size)
        for earlier in range(max(stage - _PERSISTENCE_LOOKS_BACK, 0), stage):
            cells, values, *_ = self.series.read(earlier)
            anomaly[cells] = values - climatology.mean(self.basis[earlier])[cells]
            steps = self.series.elapsed[stage] - self.series.elapsed[earlier]
            share[cells] = 2 * (1 - climatology.memory[cells] ** steps)
        return [Estimate(mean, variance), Estimate(mean + anomaly, variance * share)]

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Values over the modelled cells, in the order of the result's dimensions."""
        store, layers = self.store, 1 if self.categories is None else len(self.categories)
        grid = np.full(store.cells * layers, np.nan, store.dtype)
        grid[self.series.cells] = values
        order = [store.space_dims.index(dim) for dim in store.input_dims if dim != store.time_dim]
        return grid.reshape(*store.space_shape, layers).transpose(*order, len(order))
