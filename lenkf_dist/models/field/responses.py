"""The field model when it is seen through a response family, and its estimates on the response's scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, ndtr

from lenkf_dist.core.laws import ENDS, Law, Summary
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.operators import Selection
from lenkf_dist.core.stage import Linearisable
from lenkf_dist.likelihoods.families import Family, gaussian_mean, gaussian_nodes
from lenkf_dist.likelihoods.latent import LatentLikelihood
from lenkf_dist.likelihoods.linear import Unobserved
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.model import FieldModel
from lenkf_dist.models.field.series import FieldSeries, Observed
from lenkf_dist.models.field.setting import Setting
from lenkf_dist.models.field.spread import Calibration


@dataclass(frozen=True)
class LatentFieldModel(FieldModel):
    family: Family
    categories: int = 0  # how many, if the series is a nested `CategorySeries`

    def likelihood(self, stage: int) -> Linearisable:
        stage, climatology = self.period[stage], self.fit.climatology
        cells, values, *_ = self.series.read(stage)
        if not len(cells):
            return Unobserved()
        mean, sd = climatology.mean(self.basis[stage])[cells], climatology.sd(self.basis[stage])[cells]
        family = self.family.with_sd(sd * np.sqrt(self.fit.noise.variance(sd)))
        return LatentLikelihood(
            Selection(cells, sd.astype(np.float32), self.series.size), values, family, mean
        )

    def law(self, state: Estimate, noise: np.ndarray, shape: ErrorShape, given: Observed) -> Law:
        law = ResponseLaw(self.family, state, noise)
        return CategoryLaw(law, self.categories) if self.categories else law

    def _calibrated(self, setting: Setting, analysis: Estimate, calibration: Calibration) -> Estimate:
        """No latent is ever seen, so none can be hidden to calibrate on."""
        return analysis


@dataclass(frozen=True)
class ResponseLaw(Law):
    """The state is the expected response."""

    family: Family
    latent: Estimate
    latent_noise: np.ndarray

    @property
    def extras(self) -> Arrays:
        return {"latent_mean": self.latent.mean, "latent_sd": np.sqrt(self.latent.variance)}

    @cached_property
    def summary(self) -> Summary:
        family, latent = self.family.with_sd(np.sqrt(self.latent_noise)), self.latent
        mean, total = family.expected(*latent), family.variance(*latent)
        variance = gaussian_mean((family.expected(gaussian_nodes(*latent), 0.0) - mean) ** 2)
        noise = np.maximum(total - variance, 1e-12 * self.latent_noise)
        return Summary(Estimate(mean, variance), noise)

    def predicted(self, scores: np.ndarray, observed: Observed | None = None) -> np.ndarray:
        cells = slice(None) if observed is None else observed.cells
        family = self.family.with_sd(np.sqrt(self.latent_noise[cells]))
        return family.quantiles(self.latent.mean[cells], self.latent.variance[cells], scores)

    def draws(self, scores: np.ndarray) -> np.ndarray:
        family = self.family.with_sd(np.sqrt(self.latent_noise))
        return family.expected(self.latent.mean + scores * np.sqrt(self.latent.variance), 0.0)


@dataclass(frozen=True)
class CategoryLaw(Law):
    """The state is each category's probability. `choices` has its chance given that it is no earlier one."""

    choices: ResponseLaw
    categories: int

    @cached_property
    def summary(self) -> Summary:
        chance, variance = self.choices.summary.estimate
        mean = self._product(chance, 1 - chance)
        variance = np.maximum(
            self._product(chance**2 + variance, (1 - chance) ** 2 + variance) - mean**2, 1e-15
        )
        return Summary(Estimate(mean, variance), np.maximum(mean * (1 - mean) - variance, 1e-15))

    def interval(self) -> np.ndarray:
        """That of the beta law with a probability's mean and variance."""
        (mean, variance), noise = self.summary
        shapes = np.maximum([mean, 1 - mean], 1e-9) * np.maximum(noise / variance, 1e-3)
        return betaincinv(*shapes, ndtr(ENDS))

    def predicted(self, scores: np.ndarray, observed: Observed | None = None) -> np.ndarray:
        """Of whether each category occurs."""
        chance = self.summary.estimate.mean[slice(None) if observed is None else observed.cells]
        return (ndtr(scores) > 1 - chance).astype(float)

    def draws(self, scores: np.ndarray) -> np.ndarray:
        return np.array([self._product(chance, 1 - chance) for chance in self.choices.draws(scores)])

    def _product(self, taken: np.ndarray, passed: np.ndarray) -> np.ndarray:
        taken, passed = (part.reshape(-1, self.categories - 1) for part in (taken, passed))
        ones = np.ones((len(taken), 1))
        return (np.hstack([taken, ones]) * np.hstack([ones, passed.cumprod(axis=1)])).ravel()


@dataclass(frozen=True, kw_only=True)
class CategorySeries(FieldSeries):
    """A field of categories as one yes-or-no field for each, with a cell's answers next to each other.

    If `nested`, a category is asked about only where no earlier one occurred, and the last never.
    The answers are then independent Bernoulli responses.
    """

    base: FieldSeries
    categories: np.ndarray
    nested: bool

    @classmethod
    def of(cls, base: FieldSeries, categories: np.ndarray, *, nested: bool) -> "CategorySeries":
        layers = base.in_layers(len(categories) - nested)
        return cls(**vars(layers), base=base, categories=categories, nested=nested)

    def split(self, stage: int) -> tuple[Observed, Observed]:
        visible, hidden = self.base.split(stage)
        return self._answers(visible), self._answers(hidden)

    def _answers(self, observed: Observed) -> Observed:
        layers = np.arange(len(self.categories) - self.nested)
        codes = np.searchsorted(self.categories, observed.values)[:, None]
        rows, asked = np.nonzero((codes >= layers) | (not self.nested))
        answers = (codes[rows, 0] == asked).astype(float)
        return observed.where(rows)._replace(cells=observed.cells[rows] * len(layers) + asked, values=answers)
