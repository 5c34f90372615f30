"""A Gaussian approximation of the posterior, which is both the metric and the control variate.

The calibrated scheme samples in its coordinates u, where θ = anchor + R u. There the metric is I
whatever the table's units and correlations, and the curvatures of likelihood and prior are diagonal.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from lenkf_dist.methods.sampler.dispersion import DispersionSums
from lenkf_dist.methods.sampler.passes import Expansion

# An eigenvalue this small of a matrix with a unit diagonal is lost in rounding.
_SINGULAR = 1e-13


@dataclass(frozen=True)
class Approximation:
    anchor: np.ndarray
    root: np.ndarray  # R: a matrix, or its diagonal
    sd: np.ndarray  # the noise sd that the rest is for
    misfit: np.ndarray  # at the anchor
    slope: np.ndarray  # the log-likelihood's gradient in u at the anchor
    share: np.ndarray  # its curvature in u
    prior_slope: np.ndarray
    undetermined: np.ndarray  # how many directions neither data nor prior constrain
    aliased: np.ndarray  # which parameters have a part in those
    # Where the latent sd of counts is estimated: the `DispersionSums`, and how the best u moves with σ².
    dispersion: np.ndarray = field(default_factory=lambda: np.empty(0))
    shear: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def dense(cls, fit: Expansion, prior_gradient: np.ndarray, prior: np.ndarray) -> "Approximation":
        root, null = inverse_root(fit.curvature / fit.sd**2 + as_matrix(prior))
        share = np.ones(len(root))
        if prior.any():
            values, vectors = np.linalg.eigh(
                root.T @ (prior @ root if prior.ndim == 2 else (root.T * prior).T)
            )
            root, share = root @ vectors, np.clip(1 - values, 0, 1)
        slope, aliased = fit.gradient @ root / fit.sd**2, np.square(null).sum(axis=1) > 1e-6
        parts = fit.sd, fit.misfit, slope, share, prior_gradient @ root, null.shape[1], aliased
        shear = fit.cross @ root if fit.cross.size else fit.cross
        return cls(fit.anchor, root, *map(np.asarray, (*parts, fit.dispersion, shear)))

    @classmethod
    def diagonal(
        cls, fit: Expansion, prior_gradient: np.ndarray, prior: np.ndarray, fraction: float
    ) -> "Approximation":
        """The gain handles a batch's curvature, so the metric need allow only for the rows left out."""
        likelihood = fit.curvature / fit.sd**2
        bound = prior if prior.ndim == 1 else np.abs(prior).sum(axis=1)
        root = (bound + max(1 - fraction, 1e-3) * likelihood) ** -0.5
        slope, aliased = fit.gradient * root / fit.sd**2, np.zeros(len(root), bool)
        parts = fit.sd, fit.misfit, slope, likelihood * root**2, prior_gradient * root, 0, aliased
        return cls(fit.anchor, root, *map(np.asarray, parts))

    @cached_property
    def prior_share(self) -> np.ndarray:
        """The prior's curvature in u, if R is a matrix."""
        return 1 - self.share

    @cached_property
    def dispersion_sums(self) -> DispersionSums:
        return DispersionSums(*self.dispersion)

    @cached_property
    def sd_information(self) -> float:
        """The likelihood's about the latent variance of counts, along the ridge."""
        return self.dispersion_sums.profiled(np.square(self.shear) @ (1 + self.prior_share))

    def sharpness(self, sd: np.ndarray) -> np.ndarray:
        """The likelihood's curvature at each σ over that at its own, as a column."""
        if not self.dispersion.size:
            return (self.sd / sd[:, None]) ** 2
        return 1 / (
            1 + (sd[:, None] ** 2 - self.sd**2) / max(self.dispersion_sums.total_variance, self.sd**2)
        )

    def unsheared(self, states: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Where the states would be at its own σ."""
        return states - np.outer(sd**2 - self.sd**2, self.shear) if self.shear.size else states

    def log_likelihood_of_sd(self, states: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Of counts, along the ridge through each state: the law of a Gaussian's variance, matched here."""
        sums, sharpness, offsets = self.dispersion_sums, self.sharpness(sd)[:, 0], self.unsheared(states, sd)
        total, growth = max(sums.total_variance, float(self.sd) ** 2), -np.log(sharpness)
        slope = total * (sums.score + self.slope @ self.shear)
        bend = max(total**2 * self.sd_information - slope, total**2 * sums.squares / 8)
        slopes = slope + total * offsets @ (self.prior_share * self.shear)
        return (
            slopes * growth - bend * (sharpness + growth) - sharpness * (np.square(offsets) @ self.share) / 2
        )


def as_matrix(curvature: np.ndarray) -> np.ndarray:
    return curvature if curvature.ndim == 2 else np.diag(curvature)


def inverse_root(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with R Rᵀ = precision⁻¹, and as columns the directions in which it is singular.

    Those get the least precision that can be told from none, which is a very vague prior.
    """
    sizes = np.sqrt(np.where(precision.diagonal() > 0, precision.diagonal(), 1))
    unit = precision / sizes / sizes[:, None]
    factor, failed = linalg.lapack.dpotrf(unit)
    if not failed:
        root = linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
        if np.square(root).sum() < 1 / _SINGULAR:
            return root / sizes[:, None], np.empty((len(unit), 0))
    values, vectors = np.linalg.eigh(unit)
    floor = max(_SINGULAR, 2e-15 * values[-1])
    return vectors / np.sqrt(np.maximum(values, floor)) / sizes[:, None], vectors[:, values < floor]
