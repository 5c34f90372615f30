"""A Gaussian approximation of the posterior, which is both the metric and the control variate.

The calibrated scheme samples in its coordinates u, where θ = anchor + R u. There the metric is I
whatever the table's units and correlations, and the curvatures of likelihood and prior are diagonal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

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
        return cls(fit.anchor, root, *map(np.asarray, parts))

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
