"""A phase's summaries, with R-hat and effective sample size for members that share their mini-batches."""

from typing import NamedTuple

import numpy as np

from lenkf_dist.methods.sampler.collector import Outcome

MOST_RHAT = 1.05
MOST_SD_ERROR = 0.1
LEAST_ESS = 400


class Marginals(NamedTuple):
    """Each is (parameters + 1,), with the noise sd last."""

    posterior_mean: np.ndarray
    posterior_sd: np.ndarray
    posterior_lower: np.ndarray
    posterior_upper: np.ndarray
    rhat: np.ndarray
    ess: np.ndarray


def marginals(outcome: Outcome) -> Marginals:
    mean, sd = outcome.means.mean(axis=(0, 1)), np.sqrt(pooled_variance(outcome))
    lower, upper = np.quantile(outcome.draws, [0.025, 0.975], axis=(0, 1))
    return Marginals(mean, sd, lower, upper, split_rhat(outcome), effective_size(outcome))


def pooled_variance(outcome: Outcome) -> np.ndarray:
    halves = outcome.means.reshape(-1, outcome.means.shape[-1])
    squares = outcome.squares.sum(axis=(0, 1)) + outcome.half * len(halves) * halves.var(axis=0)
    return squares / (outcome.half * len(halves) - 1)


def split_rhat(outcome: Outcome) -> np.ndarray:
    """Gelman and others' (2013). Each member's halves count as chains, so a common drift shows too."""
    count = outcome.half
    within = outcome.squares.mean(axis=(0, 1)) / (count - 1)
    between = outcome.means.var(axis=(0, 1), ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((count - 1) / count + between / within)


def effective_size(outcome: Outcome) -> np.ndarray:
    """The pooled variance over the variance of the pooled mean.

    The scatter of the members' means misses the noise that they share, and the autocovariance of
    their average misses members stuck apart, so the larger of the two estimates is taken.
    """
    members = outcome.means.shape[1]
    across = outcome.means.mean(axis=0).var(axis=0, ddof=1) / members
    along = _variance_of_mean(outcome.trace[-2 * outcome.half :])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.minimum(pooled_variance(outcome) / np.maximum(across, along), 2 * outcome.half * members)


def _variance_of_mean(series: np.ndarray) -> np.ndarray:
    """By Geyer's (1992) initial monotone sequence, for each column of an even number of rows."""
    length = len(series)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * length, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:length] / length
    pairs = np.minimum.accumulate(np.maximum(covariances[::2] + covariances[1::2], 0), axis=0)
    return (2 * pairs.sum(axis=0) - covariances[0]) / length


def sd_error(outcome: Outcome) -> np.ndarray:
    """The relative Monte Carlo error of each sd, from independent members. R-hat is blind to a heavy tail."""
    offsets = outcome.means - outcome.means.mean(axis=(0, 1))
    squares = (outcome.squares + outcome.half * offsets**2).sum(axis=0)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(squares.std(axis=0) / squares.mean(axis=0) / (2 * len(squares) ** 0.5))
