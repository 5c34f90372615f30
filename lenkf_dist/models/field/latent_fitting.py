"""Fitting the field model to a latent Gaussian field that is seen only through a response family.

Each cell's mean and spread are fitted by Fisher scoring. The dependence is then fitted to working
responses: to first order, each is the latent anomaly plus noise of a known variance.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lenkf_dist.core.reduction import Reduce, Sums, in_turn
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.climatology import Climatology, useful_waves
from lenkf_dist.models.field.dependence import dependence_of
from lenkf_dist.models.field.fitting import assemble
from lenkf_dist.models.field.likelihood import Dependence
from lenkf_dist.models.field.model import FieldFit, ObservationError
from lenkf_dist.models.field.pooling import Pooling
from lenkf_dist.models.field.seasons import Clock
from lenkf_dist.models.field.series import FieldSeries, Observed
from lenkf_dist.options import FitOptions

_PASSES = 8
_SCORING_EFFORT = 5  # times the cost of reading a stage
_SD_STRENGTH = 60.0
# With less latent noise than this share of the variance, imputation barely moves.
_LEAST_NUGGET = 0.05


def fit_latent_field(
    series: FieldSeries,
    clock: Clock,
    stages: int,
    family: Family,
    overrides: FitOptions,
    reduce: Reduce = in_turn,
    pooling: Pooling | None = None,
) -> FieldFit:
    """`overrides` are on the latent scale, and its observation error is the latent noise."""
    waves = clock.resolved_waves(series.elapsed[:stages], overrides.harmonics)
    pooling = pooling or Pooling.usual(series.stages_with_data(stages))
    climatology, information = _fit_margins(
        series, clock, stages, waves, family, overrides.harmonics is None, pooling, reduce
    )
    basis = clock.basis(climatology.waves)

    def working_responses(stage: int) -> Observed:
        observed = series.read(stage)
        share, anomaly = (
            information[observed.cells],
            _latent_anomaly(climatology, basis[stage], observed, family)[0],
        )
        return observed._replace(values=anomaly / share, known=1 / share - 1)

    def uncensored(stage: int) -> Observed:
        observed = series.read(stage)
        anomaly, variance = _latent_anomaly(climatology, basis[stage], observed, family)
        return observed._replace(values=anomaly).where(variance == 0)

    found = dependence_of(series, stages, working_responses, overrides, reduce)
    # The margins already fix the total variance; the dependence only says how it is shared.
    total = found.kernel.variances.sum() + found.nugget
    nugget = found.nugget / total
    if overrides.obs_error_sd is not None:
        nugget = overrides.obs_error_sd**2 / np.mean(climatology.scale**2)
    elif family.in_data_units:
        # What censoring hides is itself smooth, so working responses make the noise look too small.
        # From so small a start, a short and rough term would take the noise's place.
        start = replace(found, nugget=max(found.nugget, total / 4))
        nugget = dependence_of(series, stages, uncensored, overrides, reduce, start=start).nugget
    nugget = float(np.clip(nugget, _LEAST_NUGGET, 0.99))
    variances = found.kernel.variances * (1 - nugget) / found.kernel.variances.sum()
    dependence = Dependence(replace(found.kernel, variances=variances), nugget, found.drift)
    if family.takes("latent_sd"):
        return replace(assemble(series, climatology, dependence, overrides, reduce), pooling=pooling)
    unit = nugget**-0.5
    climatology = replace(
        climatology, coefficients=unit * climatology.coefficients, scale=unit * climatology.scale
    )
    return replace(
        assemble(series, climatology, dependence, overrides, reduce),
        noise=ObservationError(nugget, 1.0),
        pooling=pooling,
    )


def _latent_anomaly(
    climatology: Climatology, terms: np.ndarray, observed: Observed, family: Family
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each standardised latent, given its own response alone."""
    mean, sd = climatology.mean(terms)[observed.cells], climatology.scale[observed.cells]
    latent, variance = family.with_sd(sd).moments(mean, observed.values)
    return (latent - mean) / sd, np.minimum(variance / sd**2, 1 - 1e-6)


def _fit_margins(
    series: FieldSeries,
    clock: Clock,
    stages: int,
    waves: np.ndarray,
    family: Family,
    prune: bool,
    pooling: Pooling,
    reduce: Reduce,
) -> tuple[Climatology, np.ndarray]:
    """The latent's climatology, and the share of its variance that a response reveals at each cell."""
    size, terms, neighbours = series.size, 1 + 2 * len(waves), Neighbours(series.points)
    level, spread = _first_guess(series, stages, family, reduce)
    coefficients = np.tile(np.r_[level, np.zeros(terms - 1)], (size, 1))
    fit = Climatology.of_means(waves, coefficients, spread)
    roughness = np.full(terms, spread**2)
    for done in range(_PASSES):
        basis, terms = clock.basis(fit.waves)[:stages], fit.coefficients.shape[1]
        gram, moment, counts, revealed, score, score_squares = reduce(
            "fitting the latent margins",
            partial(_scoring_sums, fit, series, basis, family),
            series.blocks(stages, _SCORING_EFFORT),
        )
        typical = np.mean(fit.scale**2)
        strengths = np.clip(1 / np.maximum(roughness, 1e-300), 1e-3 / typical, 30 / typical)
        fit = replace(fit, coefficients=neighbours.regress(gram, moment, strengths, pooling.mean))
        if prune and done == 2:
            waves, kept = useful_waves(waves, fit.coefficients, gram)
            fit = replace(fit, waves=waves, coefficients=fit.coefficients[:, kept])
        roughness = neighbours.roughness(fit.coefficients)
        if family.takes("latent_sd"):
            score += (1 - pooling.mean) * np.minimum(
                terms, revealed / 2
            )  # the freedom that the mean has used
            target = neighbours.average(
                score + score_squares * np.log(fit.scale), score_squares, _SD_STRENGTH, pooling.spread
            )
            scale = np.clip(np.exp(target), np.maximum(fit.scale / 2, spread / 100), 2 * fit.scale)
            fit = replace(fit, scale=scale)
    return fit, neighbours.average(revealed, counts, 1.0, pooling.mean).clip(1e-3, 1)


def _scoring_sums(
    fit: Climatology, series: FieldSeries, basis: np.ndarray, family: Family, stages: range
) -> Sums:
    size, terms = fit.coefficients.shape
    gram, moment = np.zeros((size, terms, terms)), np.zeros((size, terms))
    counts, revealed, score, score_squares = np.zeros((4, size))
    for stage in stages:
        row, observed = basis[stage], series.read(stage)
        cells, sd = observed.cells, fit.scale[observed.cells]
        anomaly, variance = _latent_anomaly(fit, row, observed, family)
        curvature = (1 - variance) / sd**2
        gram[cells] += curvature[:, None, None] * np.outer(row, row)
        moment[cells] += np.outer(anomaly / sd + curvature * fit.mean(row)[cells], row)
        by_log_sd = anomaly**2 + variance - 1
        counts[cells] += 1
        revealed[cells] += 1 - variance
        score[cells] += by_log_sd
        score_squares[cells] += np.maximum(2 * anomaly**2, 2 * (1 - variance) ** 2)
    return gram, moment, counts, revealed, score, score_squares


def _first_guess(series: FieldSeries, stages: int, family: Family, reduce: Reduce) -> tuple[float, float]:
    if not family.takes("latent_sd"):
        return 0.0, 1.0

    def sums(block: range) -> Sums:
        starts = (family.with_sd(np.zeros(1)).start(series.read(stage).values) for stage in block)
        return tuple(np.sum([(len(values), values.sum(), values @ values) for values in starts], axis=0))

    count, total, squares = reduce("guessing the latent level", sums, series.blocks(stages))
    return total / count, float(np.sqrt(max(squares / count - (total / count) ** 2, 0))) or 1.0
