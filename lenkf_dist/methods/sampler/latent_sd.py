"""Sampling the latent sd σ of counts, with the latent values integrated out. This is ours.

Given imputed latents, σ would hardly move where the counts' own scatter hides it.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from lenkf_dist.core.noise import Stream
from lenkf_dist.methods.sampler.dispersion import PRIOR_SCALE, variance_scores
from lenkf_dist.methods.sampler.markov import BatchStage, Chains
from lenkf_dist.methods.sampler.targets import Controlled, Plain, Target

_CHEAP_TURNS = 3
_LEAST = 1e-3  # of the approximation's σ: below it, rounding spoils the residuals
_RATE = 0.02  # of a Langevin step on a mini-batch

LogLikelihood = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of each member's state and σ


def with_new_latent_sd(target: Target, chains: Chains, stage: BatchStage) -> Chains:
    """On the whole table if the batch is that, or else on what the approximation knows of it."""
    problem, rows = target.problem, stage.rows
    if isinstance(target, Plain):
        return _langevin(target, chains, stage)

    def of_outputs(_: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return problem.log_likelihood(chains["outputs"], rows, sd)

    def of_table(states: np.ndarray, sd: np.ndarray) -> np.ndarray:
        outputs = problem.model.evaluate(target.parameters(states), rows.features)[0]
        return problem.log_likelihood(outputs, rows, sd)

    if "outputs" in chains:  # moving the states too would cost calls of the model
        return _metropolis(target, chains, stage, of_outputs, _CHEAP_TURNS, is_sheared=False)
    if problem.fraction(rows) == 1:
        return _metropolis(target, chains, stage, of_table, 1)
    return _metropolis(target, chains, stage, target.about.log_likelihood_of_sd, _CHEAP_TURNS)


def _metropolis(
    target: Controlled,
    chains: Chains,
    stage: BatchStage,
    log_likelihood: LogLikelihood,
    turns: int,
    *,
    is_sheared: bool = True,
) -> Chains:
    """A random walk in σ. It carries the states along their ridge, on which the mean count stays."""
    about, states, sd, noise = target.about, chains["states"], chains["sd"], stage.noise
    information = about.sd_information if is_sheared else about.dispersion_sums.information
    spread = sqrt(target.sd**2 + max(information, PRIOR_SCALE**-4) ** -0.5) - target.sd
    logs = log_likelihood(states, sd)
    for turn in range(turns):
        new_sd = np.abs(sd + 3 * spread * noise.normal(Stream.PARAMETER, turn, 1, float)[:, 0])
        new_states = states + is_sheared * np.outer(new_sd**2 - sd**2, about.shear)
        new_logs = log_likelihood(new_states, new_sd)
        rise = new_logs - logs - (new_sd**2 - sd**2) / (2 * PRIOR_SCALE**2)
        if is_sheared:
            rise += target.problem.prior.rise(target.parameters(states), target.parameters(new_states))
        accepted = np.log(noise.uniform(Stream.PARAMETER, turns + turn, 1)[:, 0]) < rise
        accepted &= new_sd > _LEAST * target.sd
        sd, logs = np.where(accepted, new_sd, sd), np.where(accepted, new_logs, logs)
        states = np.where(accepted[:, None], new_states, states)
    return chains | {"states": states, "sd": sd}


def _langevin(target: Plain, chains: Chains, stage: BatchStage) -> Chains:
    """Without an approximation, each member scales its step by the information in its earlier batches."""
    problem, rows, sd = target.problem, stage.rows, chains["sd"]
    outputs = problem.model.evaluate(chains["states"], rows.features)[0]
    scores = variance_scores(*problem.slopes_and_weights(outputs, rows, sd))
    scores, in_variance = 2 * sd[:, None] * scores, np.square(scores).sum(axis=1) / problem.fraction(rows)
    latest = 4 * sd**2 * in_variance + 2 * np.sqrt(in_variance) + PRIOR_SCALE**-2
    information = chains.get("information", latest)
    slope = scores.sum(axis=1) / problem.fraction(rows) - sd / PRIOR_SCALE**2
    step = _RATE / information
    move = step * slope + np.sqrt(2 * step) * stage.noise.normal(Stream.PARAMETER, 0, 1, float)[:, 0]
    moved = np.abs(sd + np.clip(move, -0.1, 0.1))
    return chains | {"sd": moved, "information": 0.95 * information + 0.05 * latest}
