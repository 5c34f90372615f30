"""What the backward pass adds to a result, and what the forward pass keeps for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.stage import Conclusion, Samples
from lenkf_dist.models.field.draws import DrawScores
from lenkf_dist.results.collectors import ResultCollector, SmoothedMoments
from lenkf_dist.results.gridded import GriddedResult, GriddedScores
from lenkf_dist.results.layout import Layout, Variable
from lenkf_dist.results.scores import ESTIMATES, SCORES


@dataclass(frozen=True)
class SmoothedDraws(ResultCollector):
    """The members themselves, with each cell's spread and shape made those of its calibrated law."""

    scores: DrawScores

    def variables(self) -> dict[str, Variable]:
        return {"smoothed_draws": self.frame.maps("member", "draws of the field given all the observations")}

    def collect(self, samples: Samples) -> np.ndarray:
        return samples[-1]

    def record(self, conclusion: Conclusion, parts: Sequence[np.ndarray]) -> Arrays:
        assert conclusion.law is not None
        scores = self.scores.mixed(conclusion, parts)
        return {"smoothed_draws": self.frame.place(conclusion.law.draws(scores))}


@dataclass(frozen=True)
class SmoothedScores(ResultCollector):
    """Completes the filter's scores, whose last estimate is the smoothed one."""

    scores: GriddedScores

    def variables(self) -> dict[str, Variable]:
        return {}

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        assert conclusion.filtered is not None and conclusion.law is not None
        record, split = {}, self.scores.series.split(conclusion.stage)
        interpolated = self.scores.interpolated(conclusion, *split)  # here, since new steps revise it too
        for target, observed in zip(self.scores.targets, split, strict=False):
            rows = [*interpolated[target], conclusion.law.scores(self.scores.shown(observed))]
            for score, value in zip(SCORES, np.transpose(rows), strict=True):
                record[f"{target}_{score}"] = np.append(
                    conclusion.filtered[f"filtered_{target}_{score}"], value
                )
        return record


@dataclass(frozen=True)
class LeaveTrail(ResultCollector):
    """The filter's scores wait in the trail too, so that only one pass writes each variable."""

    scores: GriddedScores

    @property
    def deferred(self) -> list[str]:
        return [f"{target}_{score}" for target in self.scores.targets for score in SCORES]

    def variables(self) -> dict[str, Variable]:
        return self.scores.variables()

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        record = self.scores.record(conclusion, parts)
        deferred = {f"filtered_{name}": record.pop(name) for name in self.deferred}
        return record | deferred | conclusion.trail

    def layout(self, vectors: dict[str, int], estimates: int) -> Layout:
        """The trail's, for `vectors` of these lengths. It is cut in time as the result's maps are."""
        stages, lengths = self.frame.sizes[self.frame.time_dim], vectors.copy()
        lengths |= {f"filtered_{name}": estimates for name in self.deferred}
        variables = {
            name: Variable(("stage", f"{name}_entry"), dtype=np.float32 if name in vectors else np.float64)
            for name in lengths
        }
        sizes = {"stage": stages} | {f"{name}_entry": length for name, length in lengths.items()}
        return Layout(xr.Dataset(), variables, sizes, "stage", prod(self.frame.sizes.values()) // stages)


@dataclass(frozen=True)
class Smoothing:
    """A result that a backward pass completes."""

    layout: Layout
    forward: Sequence[ResultCollector]
    backward: Sequence[ResultCollector]
    trail: Layout

    @classmethod
    def of(cls, filtered: GriddedResult, vectors: dict[str, int], draws: DrawScores | None) -> "Smoothing":
        """From the filter's result and the lengths of its trail's vectors."""
        layout, scores = filtered.layout, filtered.scores
        frame, labels = scores.frame, layout.fixed["estimate"]
        leave = LeaveTrail(frame, replace(scores, interpolates=False))
        forward = [*filtered.maps, leave]
        # Quantiles are given all the data that the run uses.
        backward = [SmoothedMoments(frame), SmoothedScores(frame, scores), *filtered.quantiles]
        sizes = layout.sizes | {"estimate": len(labels) + 1}
        if draws:
            backward.append(SmoothedDraws(frame, draws))
            sizes["member"] = draws.count
        # Last, so that the others keep the places that they have without it.
        fixed = layout.fixed.assign_coords(estimate=("estimate", [*labels.values, "smoothed"], labels.attrs))
        whole = frame.layout(fixed, [*backward, *forward], **sizes)
        return cls(whole, forward, backward, leave.layout(vectors, len(ESTIMATES)))
