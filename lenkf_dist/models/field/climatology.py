"""Each cell's seasonal mean, its spread and its memory, fitted in passes over gappy stages."""

from dataclasses import dataclass, replace

import numpy as np

from lenkf_dist.errors import InputError
from lenkf_dist.models.field.seasons import YEAR, Clock
from lenkf_dist.models.field.series import Observed, Series
from lenkf_dist.models.field.smoothing import Smoother

# How many observations a cell's neighbours are worth, for each statistic.
_SD_STRENGTH, _MEMORY_STRENGTH, _SEASONAL_SD_STRENGTH = 30.0, 100.0, 1000.0
_STAGES_AT_ONCE = 16


@dataclass(frozen=True)
class Climatology:
    """Methods take a row of the basis, which `Clock.basis(waves)` gives for any stage."""

    waves: np.ndarray
    coefficients: np.ndarray  # (cells, terms)
    scale: np.ndarray
    scale_cycle: np.ndarray  # (cells, 2): the first annual wave of the log of the sd
    memory: np.ndarray  # the anomalies' correlation with the step before

    def mean(self, terms: np.ndarray) -> np.ndarray:
        return self.coefficients @ terms

    def sd(self, terms: np.ndarray) -> np.ndarray:
        return self.scale * np.exp(self.scale_cycle @ terms[1:3]) if len(terms) > 1 else self.scale

    def standardise(self, terms: np.ndarray, seen: Observed) -> Observed:
        mean, sd = self.mean(terms)[seen.cells], self.sd(terms)[seen.cells]
        return seen._replace(values=(seen.values - mean) / sd, known=seen.known / sd**2)


def fit_climatology(series: Series, clock: Clock, stages: int, harmonics: int | None) -> Climatology:
    """Fit to the first `stages` stages."""
    smoother, waves = Smoother(series.points), clock.resolved_waves(series.elapsed[:stages], harmonics)
    origin, gram, moment, squares = _normal_equations(series, clock.basis(waves)[:stages])
    counts, terms = gram[:, 0, 0], moment.shape[1]
    rough = smoother.regress(gram, moment, np.full(terms, 0.01))
    residual = squares - np.einsum("ni,ni->", rough, 2 * moment - np.einsum("nij,nj->ni", gram, rough))
    freedom = np.maximum(counts - terms, 0).sum()
    variance = max(residual, 0) / freedom if freedom > 20 else squares / counts.sum()
    if harmonics is None and freedom > 20:
        # Akaike's rule: a wave must explain twice what noise alone would.
        explained = np.einsum("nii,ni->i", gram, rough**2)[1:].reshape(-1, 2).sum(axis=1)
        useful = explained > 4 * variance * np.count_nonzero(counts)
        # Of the annual waves the first always stays, to carry the cycle of the spread.
        useful |= (waves == [YEAR, 1]).all(axis=1)
        kept = np.r_[True, useful.repeat(2)]
        waves, gram, moment, rough = waves[useful], gram[:, kept][:, :, kept], moment[:, kept], rough[:, kept]
    strengths = np.clip(variance / np.maximum(smoother.roughness(rough), 1e-300), 1e-3, 3)
    coefficients = smoother.regress(gram, moment, strengths)
    coefficients[:, 0] += origin
    unit = Climatology(
        waves, coefficients, np.ones(series.size), np.zeros((series.size, 2)), np.zeros(series.size)
    )
    return refit_spread(unit, series, clock, stages)


def refit_spread(climatology: Climatology, series: Series, clock: Clock, stages: int) -> Climatology:
    """Estimate all but the mean, from the anomalies about it."""
    basis, smoother = clock.basis(climatology.waves), Smoother(series.points)
    counts, squares, pairs, products, pair_squares = np.zeros((5, series.size))
    seasonal, seasonal_counts = np.zeros((2, series.size, 2))
    before = np.full(series.size, np.nan)
    for stage in range(stages):
        now = series.read(stage).spread_over(series.size) - climatology.mean(basis[stage])
        seen, square = np.isfinite(now), np.nan_to_num(now**2)
        counts += seen
        squares += square
        if len(climatology.waves):
            seasonal += np.outer(square, basis[stage, 1:3])
            seasonal_counts += np.outer(seen, basis[stage, 1:3])
        if stage and is_one_step(series.elapsed, stage):
            both = seen & np.isfinite(before)
            pairs += both
            products += np.where(both, now * before, 0)
            pair_squares += np.where(both, now**2 + before**2, 0) / 2
        before = now
    freedom = np.maximum(counts - basis.shape[1], counts / 2)
    scale = smoother.average(np.sqrt(squares * freedom), freedom, _SD_STRENGTH)
    if not scale.max() > 1e-12 * np.abs(climatology.coefficients).max():
        raise InputError(
            "the field does not vary about its seasonal cycle, so there is nothing to assimilate"
        )
    scale = np.maximum(scale, 1e-4 * np.sqrt(np.mean(scale**2)))
    # For a small wave in the log of the sd, its amplitude is the mean of (anomaly² / variance − 1) × wave.
    excess = _ratio(seasonal * counts[:, None], squares[:, None]) - seasonal_counts * (squares > 0)[:, None]
    cycle = np.column_stack([smoother.average(e, counts, _SEASONAL_SD_STRENGTH) for e in excess.T])
    cycle *= counts.sum() / (counts.sum() + _SEASONAL_SD_STRENGTH / 10)
    memory = smoother.average(pairs * _ratio(products, pair_squares), pairs, _MEMORY_STRENGTH)
    scale /= np.sqrt(np.i0(2 * np.hypot(*cycle.T)))  # the year's mean variance stays as it was
    return replace(climatology, scale=scale, scale_cycle=cycle, memory=memory.clip(0, 0.999))


def is_one_step(elapsed: np.ndarray, stage: int) -> bool:
    return bool(abs(elapsed[stage] - elapsed[stage - 1] - 1) <= 0.5)


def _normal_equations(series: Series, basis: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
    """A typical value; then about it each cell's XᵀX and Xᵀy, and the total of y²."""
    stages, terms = basis.shape
    origin, squares = None, 0.0
    gram, moment = np.zeros((series.size, terms, terms)), np.zeros((series.size, terms))
    for start in range(0, stages, _STAGES_AT_ONCE):
        rows = basis[start : start + _STAGES_AT_ONCE]
        values = np.array([series.read(start + i).spread_over(series.size) for i in range(len(rows))])
        seen = np.isfinite(values)
        if not seen.any():
            continue
        origin = float(values[seen].mean()) if origin is None else origin
        values = np.where(seen, values - origin, 0)
        gram += np.tensordot(seen.T.astype(float), rows[:, :, None] * rows[:, None, :], 1)
        moment += values.T @ rows
        squares += float(np.square(values).sum())
    if origin is None:
        raise InputError("no observation is left to fit the model to; lower --holdout or move --train-until")
    return origin, gram, moment, squares


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)
