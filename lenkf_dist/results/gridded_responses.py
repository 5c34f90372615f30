"""The result for a gridded field of counts, categories or censored values."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.methods.filters.filtering import Estimate
from lenkf_dist.models.field.responses import Expectation, category_probabilities, expectation
from lenkf_dist.results.gridded import GriddedRecorder
from lenkf_dist.results.layout import Layout, Variable


@dataclass(frozen=True)
class ResponseRecorder:
    """Takes latent estimates, and records those of the expected response in the data's units."""

    gridded: GriddedRecorder
    family: Family

    def layout(self) -> Layout:
        layout = self.gridded.layout()
        del layout.variables["wild_count"]  # a long tail is no fault in a count
        if self.gridded.categories is None:
            like = layout.variables["analysis_mean"]
            for name, what in (("latent_mean", "mean"), ("latent_sd", "standard deviation")):
                layout.variables[name] = Variable(
                    like.dims, {"long_name": f"{what} of the latent analysis"}, like.dtype
                )
        return layout

    def __call__(self, stage: int, forecast: Estimate, analysis: Estimate, noise: np.ndarray) -> Arrays:
        before, after = self._expectation(forecast, noise), self._expectation(analysis, noise)
        maps = {"analysis_lower": after.lower, "analysis_upper": after.upper}
        if self.gridded.categories is None:
            maps |= {"latent_mean": analysis.mean, "latent_sd": np.sqrt(analysis.variance)}
        record = self.gridded(stage, before.estimate, after.estimate, after.noise, before.noise)
        return record | {name: self.gridded.on_grid(values) for name, values in maps.items()}

    def _expectation(self, latent: Estimate, noise: np.ndarray) -> Expectation:
        found, categories = expectation(self.family, latent, noise), self.gridded.categories
        return found if categories is None else category_probabilities(found, len(categories))
