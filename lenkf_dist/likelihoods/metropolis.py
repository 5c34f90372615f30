"""The calibrated stage for nonlinear observations, which is ours.

It takes the split step on a linearisation, as a proposal that the true likelihood accepts or refuses. With
γ ~ N(αy + (1 − α) H x, α(1 − α) I) and h = α, that step is reversible for the linearised posterior and has
the same gain at every α. So Metropolis's ratio is that of the true likelihood to the linearised one.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import sqrt
from operator import add
from typing import Protocol

import numpy as np

from lenkf_dist.core.gains import Gain
from lenkf_dist.core.moments import effective_count
from lenkf_dist.core.noise import Noise, Stream, generator
from lenkf_dist.core.operators import Batch, Measurement, fold
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Plan
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.core.step import FULL_STEP, Step, Update, iterate
from lenkf_dist.likelihoods.evidence import log_evidence, log_mean_exp
from lenkf_dist.likelihoods.linear import STAY
from lenkf_dist.likelihoods.linearisation import log_density

# Successive iterations take these parts of α: bold steps cross modes, and short ones are accepted.
_LADDER = (1, 1 / 4, 1, 1 / 32)
# In more dimensions, too few draws of the predictive come near the posterior.
LARGEST_RESAMPLED_STATE = 10
_MOST_LINEARISATIONS = 12
_FEWEST_EFFECTIVE_DRAWS = 8
_MOST_CANDIDATE_VALUES = 2**19


class Approximable(Protocol):
    """Observations whose log-likelihood can be had for any states, and which linear ones can stand in for."""

    @property
    def count(self) -> int: ...

    @property
    def log_constant(self) -> float:
        """What `total_log_likelihood` lacks of a log density."""

    def linearised(self, around: np.ndarray) -> Measurement: ...

    def log_likelihood(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray: ...

    def total_log_likelihood(self, states: np.ndarray, batch_size: int | None) -> np.ndarray: ...


def plan_metropolis(observations: Approximable, prior: CentredPrior, scheme: Scheme, stage: int) -> Plan:
    """The first iteration is a search for good starts, which takes the whole ensemble."""
    draws, mass = prior.starts, None
    if draws is None or (scheme.iterations > 1 and draws.shape[1] <= LARGEST_RESAMPLED_STATE):
        starts, mass = _resample(observations, prior, scheme, stage)
    else:
        starts = solve_linearised(observations, prior, scheme, stage, draws, draws)[0]
    line, count = observations.linearised(starts), observations.count
    whole = line.take(np.arange(count)) if (scheme.batch_size or count) >= count else None
    folded = fold(whole or line, scheme.batch_size)
    gain, updates = prior.covariance.gain(folded.operator, FULL_STEP.ridge), [STAY]
    for k, rows in enumerate(scheme.mini_batches(stage, count)[:-1]):
        step = Step(2.0, scheme.split * _LADDER[k % len(_LADDER)], prior_is_metric=True)
        checked = whole or line.take(rows)
        updates.append(
            _Proposal(step, gain, folded.values, k + 1, truth=observations, rows=rows, line=checked)
        )
    constant = observations.log_constant
    evidence = (
        partial(log_evidence, prior, folded, gain, constant) if mass is None else partial(add, mass, constant)
    )
    # Metropolis's rule holds only if each member's noise is its own.
    prior = replace(prior, starts=starts, perturb=partial(Noise.normal, dtype=float))
    return Plan(prior, updates, scheme.burn_in, folded, log_evidence=evidence)


@dataclass(frozen=True, kw_only=True)
class _Proposal(Update):
    """Its step's fraction is α, which gives h = α and v ~ N(0, α I)."""

    truth: Approximable
    rows: np.ndarray  # the mini-batch that it is checked on
    line: Batch  # their linearisation

    def observe(self, states: np.ndarray, forecast: np.ndarray, noise: Noise) -> tuple[Gain, np.ndarray]:
        assert self.gain is not None
        split = self.step.fraction
        gamma = split * self.values + (1 - split) * self.gain.operator.apply(states)
        gamma += sqrt(split * (1 - split)) * noise.normal(
            Stream.LATENT, self.iteration, len(self.values), float
        )
        return self.gain, gamma

    def accept(self, states: np.ndarray, analysis: np.ndarray, noise: Noise) -> np.ndarray:
        both = np.vstack([states, analysis])
        linear = log_density(self.line.values - self.line.operator.apply(both))
        before, after = np.split(self.truth.log_likelihood(both, self.rows) - linear, 2)
        log_ratio = (after - before) * (self.truth.count / len(self.rows))
        accepted = np.log(noise.uniform(Stream.PARAMETER, self.iteration, 1)) < log_ratio[:, None]
        return np.where(accepted, analysis, states)


def solve_linearised(
    observations: Approximable,
    prior: CentredPrior,
    scheme: Scheme,
    stage: int,
    draws: np.ndarray,
    around: np.ndarray,
) -> tuple[np.ndarray, Batch, Gain]:
    """One full step from `draws` of the prior, repeated with the same noise until the line settles."""
    noise = Noise(scheme.seed, stage, range(len(draws)))
    for sweep in range(_MOST_LINEARISATIONS):
        batch = fold(observations.linearised(around), scheme.batch_size)
        gain = prior.covariance.gain(batch.operator, FULL_STEP.ridge)
        update = Update(FULL_STEP, gain, batch.values, keeps_anomaly=True)
        (states,) = iterate(draws, prior.for_gain(gain) if draws is prior.starts else prior, [update], noise)
        if (np.square(states - around).mean(axis=0) <= 0.05 * states.var(axis=0)).all():
            break
        around = states if sweep < _MOST_LINEARISATIONS // 2 else (around + states) / 2
    return states, batch, gain


def _resample(
    observations: Approximable, prior: CentredPrior, scheme: Scheme, stage: int
) -> tuple[np.ndarray, float | None]:
    """Resample draws of the predictive by their likelihood, which weighs modes that no step would cross.

    With them comes the log of their mean likelihood, if enough of them carry it.
    """
    rng, ancestors = generator(scheme.seed, Stream.ANCESTOR, stage), prior.ancestors(scheme.members)

    def perturbed(centres: np.ndarray) -> np.ndarray:
        return centres + prior.covariance.colour(rng.standard_normal(centres.shape))

    copies, draws, scores = 1, ancestors[:0], np.empty(0)
    while not len(draws) or (
        effective_count(_weights(scores)) < 2 * scheme.members
        and len(draws) * (observations.count + draws.shape[1]) < _MOST_CANDIDATE_VALUES
    ):
        more = perturbed(np.tile(ancestors, (copies, 1)))
        draws, copies = np.vstack([draws, more]), 2 * copies
        scores = np.concatenate([scores, observations.total_log_likelihood(more, scheme.batch_size)])
    power, enough = 1.0, min(_FEWEST_EFFECTIVE_DRAWS, len(draws) / 2)
    while effective_count(weights := _weights(power * scores)) < enough:
        power /= 2
    marks = (rng.uniform() + np.arange(scheme.members)) / scheme.members
    chosen = rng.permutation(
        np.searchsorted(weights.cumsum(), marks * weights.sum()).clip(max=len(draws) - 1)
    )
    if power == 1:
        return draws[chosen], log_mean_exp(scores)
    # The observations are too sharp for any draw, so solve from the nearest, unless that fits them worse.
    fresh = perturbed(ancestors[chosen % len(ancestors)])
    solved = solve_linearised(observations, prior, scheme, stage, fresh, draws[chosen])[0]
    fit = np.median(observations.total_log_likelihood(solved, scheme.batch_size))
    return solved if fit > np.median(scores[chosen]) else draws[chosen], None


def _weights(scores: np.ndarray) -> np.ndarray:
    return np.exp(scores - scores.max())
