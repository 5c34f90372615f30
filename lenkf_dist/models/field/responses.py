"""The field model when it is seen through a response family, and its estimates on the response's scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri

from lenkf_dist.core.moments import Estimate
from lenkf_dist.core.operators import Selection
from lenkf_dist.core.stage import Conclusion, Likelihood
from lenkf_dist.likelihoods.families import Family, gaussian_mean, gaussian_nodes
from lenkf_dist.likelihoods.latent import LatentLikelihood
from lenkf_dist.likelihoods.linear import Unobserved
from lenkf_dist.models.field.geometry import extent
from lenkf_dist.models.field.model import FieldModel
from lenkf_dist.models.field.series import FieldSeries, Observed


@dataclass(frozen=True)
class LatentFieldModel(FieldModel):
    family: Family
    categories: int = 0  # how many, if the series is a nested `CategorySeries`

    def likelihood(self, stage: int) -> Likelihood:
        stage, climatology = self.period[stage], self.fit.climatology
        cells, values, *_ = self.series.read(stage)
        if not len(cells):
            return Unobserved()
        mean, sd = climatology.mean(self.basis[stage])[cells], climatology.sd(self.basis[stage])[cells]
        family = self.family.with_sd(sd * np.sqrt(self.fit.noise.variance(sd)))
        return LatentLikelihood(
            Selection(cells, sd.astype(np.float32), self.series.size), values, family, mean
        )

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        """The estimates become those of the expected response."""
        latent = super().interpret(conclusion)
        before, after = (
            expectation(self.family, one, latent.noise) for one in (latent.forecast, latent.analysis)
        )
        if self.categories:
            before, after = (category_probabilities(one, self.categories) for one in (before, after))
        extras = {"latent_mean": latent.analysis.mean, "latent_sd": np.sqrt(latent.analysis.variance)}
        return Conclusion(
            latent.stage,
            before.estimate,
            after.estimate,
            extras,
            after.noise,
            before.noise,
            (after.lower, after.upper),
            trail=latent.trail,
            filtered=latent.filtered,
        )

    def _calibrated(
        self, terms: np.ndarray, observed: Observed, analysis: Estimate, factor: float, mean_error: np.ndarray
    ) -> Estimate:
        """No latent is ever seen, so none can be hidden to calibrate on."""
        return analysis


class Expectation(NamedTuple):
    """The law of the expected response, and the variance of a response about it."""

    estimate: Estimate
    lower: np.ndarray
    upper: np.ndarray
    noise: np.ndarray


def expectation(family: Family, latent: Estimate, latent_noise: np.ndarray) -> Expectation:
    family, sd = family.with_sd(np.sqrt(latent_noise)), np.sqrt(latent.variance)
    mean, total = family.expected(*latent), family.variance(*latent)
    variance = gaussian_mean((family.expected(gaussian_nodes(*latent), 0.0) - mean) ** 2)
    lower, upper = (family.expected(latent.mean + ndtri(level) * sd, 0.0) for level in (0.025, 0.975))
    return Expectation(
        Estimate(mean, variance), lower, upper, np.maximum(total - variance, 1e-12 * latent_noise)
    )


def category_probabilities(choices: Expectation, categories: int) -> Expectation:
    """From the chance of each category given that it is none of the earlier ones."""
    chance, variance = (part.reshape(-1, categories - 1) for part in choices.estimate)

    def product(taken: np.ndarray, passed: np.ndarray) -> np.ndarray:
        ones = np.ones((len(taken), 1))
        return (np.hstack([taken, ones]) * np.hstack([ones, passed.cumprod(axis=1)])).ravel()

    mean = product(chance, 1 - chance)
    variance = np.maximum(product(chance**2 + variance, (1 - chance) ** 2 + variance) - mean**2, 1e-15)
    # A probability's interval is that of the beta law with its mean and variance.
    noise = np.maximum(mean * (1 - mean) - variance, 1e-15)
    shapes = np.maximum([mean, 1 - mean], 1e-9) * np.maximum(noise / variance, 1e-3)
    return Expectation(
        Estimate(mean, variance), betaincinv(*shapes, 0.025), betaincinv(*shapes, 0.975), noise
    )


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
        layers = np.arange(len(categories) - nested)
        cells = (base.cells[:, None] * len(layers) + layers).ravel()
        # An extra axis keeps the categories' fields far apart, under one kernel.
        apart = np.tile(layers * 2 * extent(base.points), base.size)
        points = np.column_stack([base.points.repeat(len(layers), axis=0), apart])
        return cls(
            base.source,
            cells,
            points,
            base.elapsed,
            base.patches,
            wanted=None if base.wanted is None else base.wanted.repeat(len(layers)),
            has_data=base.has_data,
            base=base,
            categories=categories,
            nested=nested,
        )

    def split(self, stage: int) -> tuple[Observed, Observed]:
        visible, hidden = self.base.split(stage)
        return self._answers(visible), self._answers(hidden)

    def _answers(self, observed: Observed) -> Observed:
        layers = np.arange(len(self.categories) - self.nested)
        codes = np.searchsorted(self.categories, observed.values)[:, None]
        rows, asked = np.nonzero((codes >= layers) | (not self.nested))
        answers = (codes[rows, 0] == asked).astype(float)
        return observed.where(rows)._replace(cells=observed.cells[rows] * len(layers) + asked, values=answers)
