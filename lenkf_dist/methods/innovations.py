"""What a stage's observations say of its forecast: innovation statistics, gross outliers and the likelihood.

All is whitened. An innovation d = y − E h(x) has the variance s = 1 + var h(x), and z = d/√s is standard
normal if the filter is sound. An outlier's |z| passes a limit, which grows with the stage's median |z|, so
that a filter which has lost the truth does not reject the observations that would bring it back.
"""

from dataclasses import dataclass, replace
from math import erf, sqrt
from typing import Any

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Selection, row_batches
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Plan
from lenkf_dist.likelihoods.linear import LinearLikelihood, Unobserved
from lenkf_dist.likelihoods.nonlinear import NonlinearLikelihood

GROSS = 8.0  # standard deviations, beyond which an observation is flagged
RANKS = 10
_MEDIAN_OF_NORMAL = 0.6745  # of its size
_FEWEST_FOR_A_MEDIAN = 3


@dataclass(frozen=True)
class InnovationCheck:
    limit: float = GROSS
    rejects: bool = False
    scores: bool = False  # whether plans have their evidence

    def plan(self, likelihood: Any, prior: Any, scheme: Scheme, stage: int) -> Plan:
        """That of the observations which pass, with their statistics."""
        likelihood, extras = self.sift(likelihood, prior, scheme, stage)
        plan = likelihood.plan(prior, scheme, stage)
        if self.scores:
            extras["log_likelihood"] = np.array(plan.log_evidence() if plan.log_evidence else 0.0)
        return replace(plan, extras=extras, log_evidence=None)

    def sift(self, likelihood: Any, prior: Any, scheme: Scheme, stage: int) -> tuple[Any, Arrays]:
        if not isinstance(likelihood, LinearLikelihood | NonlinearLikelihood):
            return likelihood, {} if likelihood.count else as_variables(np.zeros(5 + RANKS))
        innovations, variances = innovations_of(likelihood, prior, scheme, stage)
        is_outlier = outliers(innovations, variances, self.limit)
        sums = summed(innovations, variances, is_outlier, self.rejects)
        if self.rejects and is_outlier.any():
            likelihood = Unobserved() if is_outlier.all() else likelihood.keeping(np.flatnonzero(~is_outlier))
        return likelihood, as_variables(sums)


def innovations_of(likelihood: Any, prior: Any, scheme: Scheme, stage: int) -> tuple[np.ndarray, np.ndarray]:
    """d and s, from the predictive's moments or else from draws of it."""
    if isinstance(operator := getattr(likelihood, "operator", None), Selection):
        mean, variance = (part[operator.index] for part in prior.estimate)
        return likelihood.values - operator.weight * mean, 1 + operator.weight**2 * variance
    draws, parts = prior.starts, []
    if draws is None:
        centres, noise = prior.ancestors(scheme.members), Noise(scheme.seed, stage, range(scheme.members))
        normals = noise.centred(Stream.PREDICTION, 0, centres.shape[1], float)
        draws = centres[-scheme.members :] + prior.covariance.colour(normals)
    for rows in row_batches(likelihood.count, scheme.batch_size):
        predicted = operator.rows(rows).apply(draws) if operator else likelihood.function(draws, rows)
        parts.append((likelihood.values[rows] - predicted.mean(axis=0), 1 + predicted.var(axis=0, ddof=1)))
    innovations, variances = np.hstack(parts)
    return innovations, variances


@compiled(nogil=True)
def outliers(innovations: np.ndarray, variances: np.ndarray, limit: float) -> np.ndarray:
    sizes = np.abs(innovations) / np.sqrt(variances)
    if len(sizes) >= _FEWEST_FOR_A_MEDIAN and sizes.max() > limit:
        limit *= max(np.median(sizes) / _MEDIAN_OF_NORMAL, 1.0)
    return sizes > limit


@compiled(nogil=True)
def summed(
    innovations: np.ndarray, variances: np.ndarray, is_outlier: np.ndarray, rejects: bool
) -> np.ndarray:
    """The counts of observations and outliers, Σ d, Σ d², Σ s, and the count in each forecast decile."""
    sums = np.zeros(5 + RANKS)
    for j, innovation in enumerate(innovations):
        sums[1] += is_outlier[j]
        if np.isfinite(variances[j] + innovation) and not (rejects and is_outlier[j]):
            sums[0] += 1
            sums[2] += innovation
            sums[3] += innovation**2
            sums[4] += variances[j]
            sums[5 + min(int(RANKS * (1 + erf(innovation / sqrt(2 * variances[j]))) / 2), RANKS - 1)] += 1
    return sums


def as_variables(sums: np.ndarray) -> Arrays:
    count, _, total, squares, expected = sums[:5].tolist()
    share = 1 / count if count else np.nan
    means = np.array([total * share, sqrt(squares * share), sqrt(expected * share)])
    return {
        "observation_count": sums[0],
        "outlier_count": sums[1],
        "innovation_mean": means[0],
        "innovation_rms": means[1],
        "innovation_expected_rms": means[2],
        "rank_histogram": sums[5:],
    }
