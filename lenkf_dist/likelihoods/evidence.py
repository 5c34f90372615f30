"""log π(y_t | y_1:t−1): exact for linear observations, and otherwise that of their Gaussian stand-in."""

from math import log, pi
from typing import Any

import numpy as np

from lenkf_dist.core.covariances import DiagonalCovariance
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.operators import Batch, Operator, Selection
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.core.step import FULL_STEP


def log_evidence(prior: CentredPrior, batch: Batch, gain: Gain | None, constant: float) -> float:
    """About each centre c, y ~ N(H c, S) with S = H P Hᵀ + I. `gain` is a full step's, if one is at hand."""
    operator = batch.operator
    gain = gain or prior.covariance.gain(operator, FULL_STEP.ridge)
    innovations = batch.values - operator.apply(prior.ancestors(1))
    misfits = np.einsum("ij,ij->i", innovations, innovations - operator.apply(gain.apply(innovations)))
    spread = log_determinant(prior.covariance, operator, gain)
    return log_mean_exp(-misfits / 2) - spread / 2 + batch.log_factor + constant


def log_determinant(covariance: Any, operator: Operator, gain: Gain | None = None) -> float:
    """Of H P Hᵀ + I."""
    if isinstance(covariance, DiagonalCovariance) and isinstance(operator, Selection):
        return float(np.log1p(covariance.variances * operator.information()).sum())
    return (gain or covariance.gain(operator, FULL_STEP.ridge)).log_determinant


def normal_constant(count: int, log_sds: np.ndarray | None) -> float:
    """What −|y − h(x)|²/2 of whitened observations lacks of their log density in the data's units."""
    return -count * log(2 * pi) / 2 - (0.0 if log_sds is None else float(np.add.reduce(log_sds)))


def site_factor(
    masses: np.ndarray, weight: np.ndarray, values: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> float:
    """The `log_factor` of expectation propagation's sites, exp(−(value − weight · u)²/2).

    With it they have the true terms' log `masses`, where each u is N(mean, variance) given the other terms.
    """
    spread = 1 + weight**2 * variance
    return float(masses.sum() + (np.log(spread) + np.square(values - weight * mean) / spread).sum() / 2)


def log_mean_exp(scores: np.ndarray) -> float:
    best = scores.max()
    return float(best + np.log(np.exp(scores - best).mean()))
