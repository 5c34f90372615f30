"""Any observation law, as a user's log-likelihood with one term for each observation. The method is ours.

A term usually depends on one combination hᵀx of the state, which differences reveal. Expectation propagation
(Minka 2001), by quadrature along each h, then gives a Gaussian observation that moves the prior as the term
does. Those make the gain, and Metropolis's rule on the true likelihood corrects what they miss.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.operators import Batch, MatrixOperator, dense, row_batches
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Plan
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.likelihoods.evidence import site_factor
from lenkf_dist.likelihoods.linearisation import VALUES_AT_ONCE
from lenkf_dist.likelihoods.metropolis import plan_metropolis

Terms = Callable[[np.ndarray], np.ndarray]
"""Takes (rows, components) states to their (rows, observations) log densities."""

_BASES = 3  # a term may be level at one or two
_SWEEPS, _DAMPING = 4, 0.3
_NODES, _MOST_ZOOMS = np.linspace(-6, 6, 25), 12
# Of the rest's precision. An outlier widens its posterior, which no Gaussian observation can do.
_LEAST_PRECISION = 1e-3


@dataclass(frozen=True)
class CustomLikelihood:
    terms: Terms
    count: int
    sites: Batch | None = None  # its Gaussian stand-in under a stage's prior
    log_constant = 0.0  # the terms are taken as they come

    def plan(self, prior: CentredPrior, scheme: Scheme, stage: int) -> Plan:
        fitted = replace(self, sites=self._approximate(prior, scheme, stage))
        return plan_metropolis(fitted, prior, scheme if prior.may_redraw else scheme.one_full_step, stage)

    def linearised(self, around: np.ndarray) -> Batch:
        assert self.sites is not None
        return self.sites

    def log_likelihood(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.terms(states)[:, rows].sum(axis=1)

    def total_log_likelihood(self, states: np.ndarray, batch_size: int | None) -> np.ndarray:
        return self.terms(states).sum(axis=1)

    def padded(self, extra: int) -> "CustomLikelihood":
        return replace(self, terms=partial(_without_last, self.terms, extra))

    def _approximate(self, prior: Any, scheme: Scheme, stage: int) -> Batch:
        mean, sd = prior.estimate.mean, np.sqrt(prior.estimate.variance)
        normals = generator(scheme.seed, Stream.FIT, stage).standard_normal((_BASES, len(mean)))
        lines = _Lines.find(self, mean, sd, mean + sd * normals)
        matrix = lines.matrix
        spread = dense(matrix @ (matrix @ prior.covariance.matrix).T)
        if prior.mean is None:  # a mixture, whose centres differ too
            centres = matrix @ (prior.ancestors(scheme.members) - mean).T
            spread = spread + centres @ centres.T / centres.shape[1]
        # Each hᵀ(x − mean) is held in units of its prior sd. A term that sees nothing gets a line of its own.
        scales = np.sqrt(np.where(spread.diagonal() > 0, spread.diagonal(), 1))
        spread = spread / scales / scales[:, None]
        np.fill_diagonal(spread, 1)
        profile = partial(lines.profile, scales)
        others, variance = np.zeros(self.count), np.ones(self.count)
        sites, masses = _sites(profile, others, variance)
        for _ in range(_SWEEPS - 1 if self.count > 1 else 0):
            values, inverse = sites[1] / sites[0], np.linalg.inv(spread + np.diag(1 / sites[0]))
            # Each line's law given all terms but its own.
            variance = (1 / inverse.diagonal() - 1 / sites[0]).clip(1e-12, 1)
            others = values - inverse @ values / inverse.diagonal()
            found, masses = _sites(profile, others, variance)
            sites = _DAMPING * sites + (1 - _DAMPING) * found
        weight = np.sqrt(sites[0])
        operator = MatrixOperator(matrix if sparse.issparse(prior.covariance.matrix) else matrix.toarray())
        return Batch(
            operator.scaled(weight / scales),
            sites[1] / weight + weight / scales * (matrix @ mean),
            log_factor=site_factor(masses, weight, sites[1] / weight, others, variance),
        )


@dataclass(frozen=True)
class _Lines:
    """The direction along which each term changes."""

    terms: Terms
    mean: np.ndarray
    matrix: sparse.csr_array  # (observations, components): each h, with a largest entry of 1 / sd
    groups: list[
        tuple[np.ndarray, sparse.csr_array]
    ]  # terms with no component in common, and their unit moves

    @classmethod
    def find(cls, law: CustomLikelihood, mean: np.ndarray, sd: np.ndarray, bases: np.ndarray) -> "_Lines":
        slopes = np.zeros((law.count, len(mean)))
        for width in (1e-6, 3, -3):  # wide steps only for terms that are flat, as under bounded noise
            if not (is_flat := ~slopes.any(axis=1)).any():
                break
            for base in bases:
                found = _differences(law, base, width * sd)
                is_steeper = is_flat & (abs(found).max(axis=1) > abs(slopes).max(axis=1))
                slopes[is_steeper] = found[is_steeper]
        slopes /= abs(slopes).max(axis=1, keepdims=True) + 1e-300
        slopes[abs(slopes) < 1e-6] = 0  # rounding
        moves = sparse.csr_array(slopes * sd / np.maximum(np.square(slopes).sum(axis=1, keepdims=True), 1))
        matrix = sparse.csr_array(slopes / np.where(sd > 0, sd, 1))
        return cls(law.terms, mean, matrix, [(rows, moves[rows]) for rows in _disjoint(matrix)])

    def profile(self, scales: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Each term at its own column of (nodes, observations) values of hᵀ(x − mean) / scale."""
        found = np.empty(nodes.shape)
        for rows, moves in self.groups:
            found[:, rows] = self.terms(self.mean + (moves.T @ (nodes * scales)[:, rows].T).T)[:, rows]
        return found


def _differences(law: CustomLikelihood, base: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(observations, components): what each term gains when one component moves by its width."""
    blocks = []
    for components in row_batches(len(base), max(1, VALUES_AT_ONCE // max(len(base), law.count))):
        states = np.tile(base, (len(components) + 1, 1))
        states[np.arange(len(components)), components] += widths[components]
        found = law.terms(states)
        blocks.append((found[:-1] - found[-1]).T)
    return np.hstack(blocks)


def _disjoint(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The rows, in few groups within which no two share a column."""
    if np.bincount(matrix.indices, minlength=1).max() <= 1:
        return [np.arange(matrix.shape[0])]
    taken: list[set[int]] = []
    groups = np.empty(matrix.shape[0], int)
    for row, columns in enumerate(np.split(matrix.indices, matrix.indptr[1:-1])):
        own = set(columns.tolist())
        groups[row] = group = next((i for i, used in enumerate(taken) if used.isdisjoint(own)), len(taken))
        taken[group : group + 1] = [own.union(*taken[group : group + 1])]
    return [np.flatnonzero(groups == group) for group in range(len(taken))]


def _sites(profile: Terms, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Precision, and precision times value, of what each term tells a line that is N(mean, variance).

    With them comes the log of each term's mean there.
    The trapezoid rule's nodes close in on the posterior, however sharp or far off it is.
    """
    centre, sd = mean, np.sqrt(variance)
    nodes = scores = np.empty((0, len(mean)))
    for _ in range(_MOST_ZOOMS):
        more = centre + sd * _NODES[:, None]
        nodes = np.vstack([nodes, more])
        scores = np.vstack([scores, profile(more) - np.square(more - mean) / (2 * variance)])
        order = nodes.argsort(axis=0)
        nodes, scores = (np.take_along_axis(part, order, axis=0) for part in (nodes, scores))
        weights = np.exp(scores - scores.max(axis=0)) * np.gradient(nodes, axis=0) + 1e-300
        weights /= (total := weights.sum(axis=0))
        moved, centre = centre, (weights * nodes).sum(axis=0)
        spread = np.sqrt((weights * np.square(nodes - centre)).sum(axis=0))
        is_inside = abs(centre - moved) < 3 * sd
        if (is_inside & (spread > sd / 2)).all():
            break
        sd = np.where(is_inside, np.maximum(spread, sd / 8), 2 * sd)
    precision = np.maximum(np.maximum(spread, sd / 2) ** -2.0 - 1 / variance, _LEAST_PRECISION / variance)
    masses = scores.max(axis=0) + np.log(total) - np.log(2 * np.pi * variance) / 2
    return np.array([precision, centre * precision + (centre - mean) / variance]), masses


def _without_last(terms: Terms, extra: int, states: np.ndarray) -> np.ndarray:
    return terms(states[:, :-extra])
