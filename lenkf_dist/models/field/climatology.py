"""Each cell's seasonal mean, its spread and its memory, fitted in passes over gappy stages."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lenkf_dist.core.reduction import Reduce, Sums, each, in_turn
from lenkf_dist.errors import InputError, kw
from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.geometry import tree_of
from lenkf_dist.models.field.mean_error import MeanError, check_borrowed_means
from lenkf_dist.models.field.screening import screened
from lenkf_dist.models.field.seasons import TREND, YEAR, Clock
from lenkf_dist.models.field.series import FieldSeries, Observed
from lenkf_dist.models.field.trend import fit_trend

# How many observations a cell's neighbours are worth, for each statistic.
_SD_STRENGTH, _MEMORY_STRENGTH, _SEASONAL_SD_STRENGTH = 30.0, 100.0, 1000.0
FEWEST_STAGES = 6  # for a cell to have statistics of its own
_STAGES_AT_ONCE = 16
_TRIAL_CELLS = 3200
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Climatology:
    """Methods take a row of the basis, which `Clock.basis(waves)` gives for any stage."""

    waves: np.ndarray
    coefficients: np.ndarray  # (cells, terms)
    scale: np.ndarray
    scale_cycle: np.ndarray  # (cells, 2): the first annual wave of the log of the sd
    memory: np.ndarray  # the anomalies' correlation with the step before
    varies: np.ndarray  # false where the values never change, as under ice
    counts: np.ndarray | float = np.inf  # of the values that each cell's mean rests on
    own_counts: np.ndarray | float = np.inf  # of its own values, which are fewer if all cells are alike

    @classmethod
    def of_means(cls, waves: np.ndarray, coefficients: np.ndarray, scale: float = 1.0) -> "Climatology":
        size = len(coefficients)
        return cls(
            waves,
            coefficients,
            np.full(size, scale),
            np.zeros((size, 2)),
            np.zeros(size),
            np.ones(size, bool),
        )

    def mean(self, terms: np.ndarray) -> np.ndarray:
        return self.coefficients @ terms

    def sd(self, terms: np.ndarray) -> np.ndarray:
        return self.scale * np.exp(self.scale_cycle @ terms[1:3]) if len(terms) > 2 else self.scale

    def at(self, terms: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of each of these cells, at its own row of the basis."""
        coefficients, cycles = self.coefficients.take(cells, axis=0), self.scale_cycle.take(cells, axis=0)
        cycle = np.einsum("...i,...i", cycles, terms[..., 1:3]) if terms.shape[-1] > 2 else 0
        return np.einsum("...i,...i", coefficients, terms), self.scale[cells] * np.exp(cycle)

    def standardise(self, terms: np.ndarray, observed: Observed) -> Observed:
        mean, sd = self.mean(terms)[observed.cells], self.sd(terms)[observed.cells]
        return observed._replace(values=(observed.values - mean) / sd, known=observed.known / sd**2)


def fit_climatology(
    series: FieldSeries, clock: Clock, stages: int, harmonics: int | None, reduce: Reduce = in_turn
) -> Climatology:
    """Fit to the first `stages` stages."""
    series, alike = screened(series, stages, reduce), series.stages_with_data(stages) < FEWEST_STAGES
    return fit_with_error(series, clock, stages, harmonics, reduce, alike=alike)[0]


def fit_with_error(
    series: FieldSeries,
    clock: Clock,
    stages: int,
    harmonics: int | None,
    reduce: Reduce = in_turn,
    *,
    alike: bool = False,
    may_trend: bool = False,
) -> tuple[Climatology, MeanError]:
    """If `alike`, all cells share one climatology, without a trend."""
    neighbours, waves = Neighbours(series.points), clock.resolved_waves(series.elapsed[:stages], harmonics)
    origin, grams, moments, squares = _normal_equations(series, clock.basis(waves)[:stages], reduce)
    strengths = (
        np.ones(moments.shape[2]) if alike else _cross_validated_strengths(series.points, grams, moments)
    )
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    del grams
    counts, coefficients = gram[:, 0, 0], neighbours.regress(gram, moment, strengths, alike)
    if harmonics is None:
        residual = squares + _misfit(coefficients, gram, moment)
        variance = residual / max(counts.sum() - np.minimum(counts / 2, len(strengths)).sum(), 1)
        waves, kept = useful_waves(waves, coefficients, gram / max(variance, 1e-300))
        if not kept.all():
            gram, moment, strengths = gram[:, kept][:, :, kept], moment[:, kept], strengths[kept]
            coefficients = neighbours.regress(gram, moment, strengths, alike)
    coefficients[:, 0] += origin
    fit, basis = Climatology.of_means(waves, coefficients), clock.basis(waves)[:stages]
    if may_trend and not alike and clock.allows_trend(stages):
        sloping = fit_trend(series, basis, coefficients, clock.ramp(stages), reduce)
        fit = fit if sloping is None else Climatology.of_means(np.vstack([waves, [TREND, stages]]), sloping)
    fit = refit_spread(fit, series, clock, stages, reduce, alike=alike)
    if alike:
        return fit, MeanError.none()

    def refit(cells: np.ndarray) -> np.ndarray:
        found = neighbours.regress(gram * cells[:, None, None], moment * cells[:, None], strengths)
        found[:, 0] += origin
        return found

    shifts, mean_error = check_borrowed_means(series.points, basis, gram, coefficients, refit)
    shifts = np.pad(shifts, ((0, 0), (0, fit.coefficients.shape[1] - shifts.shape[1])))  # a trend has none
    return replace(fit, coefficients=fit.coefficients + shifts), mean_error


def useful_waves(
    waves: np.ndarray, coefficients: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Akaike's rule: the waves that explain twice what noise alone would, and a mask of their terms."""
    explained = np.einsum("nii,ni->i", information, coefficients**2)[1:].reshape(-1, 2).sum(axis=1)
    useful = explained > 4 * np.count_nonzero(information[:, 0, 0])
    useful |= (waves == [YEAR, 1]).all(axis=1)  # it also carries the cycle of the spread
    return waves[useful], np.r_[True, useful.repeat(2)]


def refit_spread(
    climatology: Climatology,
    series: FieldSeries,
    clock: Clock,
    stages: int,
    reduce: Reduce = in_turn,
    *,
    alike: bool = False,
) -> Climatology:
    """Estimate the spread and the memory from the anomalies, and find the constant cells."""
    basis, neighbours = clock.basis(climatology.waves), Neighbours(series.points)
    (counts, squares, pairs, products, pair_squares), (seasonal, seasonal_counts), lowest, highest = reduce(
        "fitting the spread",
        partial(_anomaly_sums, climatology, series, basis),
        series.blocks(stages),
        each(np.add, np.add, np.fmin, np.fmax),
    )
    own_counts = counts
    if alike:  # each cell gets the whole field's sums
        counts, squares, pairs, products, pair_squares, seasonal, seasonal_counts = (
            np.broadcast_to(sums.sum(axis=0), sums.shape)
            for sums in (counts, squares, pairs, products, pair_squares, seasonal, seasonal_counts)
        )
    varies = (counts < FEWEST_STAGES) | (highest > lowest) | alike
    freedom = np.maximum(counts - basis.shape[1], counts / 2) * varies
    scale = neighbours.average(np.sqrt(squares * freedom), freedom, _SD_STRENGTH, alike)
    if not scale.max() > 1e-12 * np.abs(climatology.coefficients).max():
        raise InputError(
            "the field does not vary about its seasonal cycle, so there is nothing to assimilate"
        )
    scale = np.maximum(scale * varies, 1e-3 * np.sqrt(np.mean(scale**2)))
    # For a small wave in the log of the sd, its amplitude is the mean of (anomaly² / variance − 1) × wave.
    excess = _ratio(seasonal * counts[:, None], squares[:, None]) - seasonal_counts * (squares > 0)[:, None]
    cycle = np.column_stack([neighbours.average(e, counts, _SEASONAL_SD_STRENGTH, alike) for e in excess.T])
    cycle *= counts.sum() / (counts.sum() + _SEASONAL_SD_STRENGTH / 10)
    memory = neighbours.average(pairs * _ratio(products, pair_squares), pairs, _MEMORY_STRENGTH, alike)
    scale /= np.sqrt(np.i0(2 * np.hypot(*cycle.T)))  # the year's mean variance stays as it was
    constants = np.outer(lowest, np.arange(basis.shape[1]) == 0)
    coefficients = np.where(varies[:, None], climatology.coefficients, constants)
    memory = memory.clip(0, 0.999)
    return Climatology(climatology.waves, coefficients, scale, cycle, memory, varies, counts, own_counts)


def _anomaly_sums(climatology: Climatology, series: FieldSeries, basis: np.ndarray, stages: range) -> Sums:
    counts, squares, pairs, products, pair_squares = plain = np.zeros((5, series.size))
    seasonal, seasonal_counts = by_season = np.zeros((2, series.size, 2))
    before, lowest, highest = np.full((3, series.size), np.nan)
    if first := stages.start:
        before = series.read(first - 1).spread_over(series.size) - climatology.mean(basis[first - 1])
    for stage in stages:
        values = series.read(stage).spread_over(series.size)
        lowest, highest = np.fmin(lowest, values), np.fmax(highest, values)
        now = values - climatology.mean(basis[stage])
        observed = np.isfinite(now)
        square = np.where(observed, now**2, 0)
        counts += observed
        squares += square
        if basis.shape[1] > 2:
            seasonal += np.outer(square, basis[stage, 1:3])
            seasonal_counts += np.outer(observed, basis[stage, 1:3])
        if stage and is_one_step(series.elapsed, stage):
            both = observed & np.isfinite(before)
            pairs += both
            products += np.where(both, now * before, 0)
            pair_squares += np.where(both, now**2 + before**2, 0) / 2
        before = now
    return plain, by_season, lowest, highest


def is_one_step(elapsed: np.ndarray, stage: int) -> bool:
    return bool(abs(elapsed[stage] - elapsed[stage - 1] - 1) <= 0.5)


def _cross_validated_strengths(points: np.ndarray, grams: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """How far to trust the neighbours, for the mean and for the waves: what best predicts the other half."""
    if len(points) > _TRIAL_CELLS:
        # The first points are spread evenly, so these are a few regions at full resolution.
        near = np.unique(tree_of(points).nearest(points[:8], _TRIAL_CELLS // 8))
        points, grams, moments = points[near], grams[:, near], moments[:, near]
    neighbours = Neighbours(points)

    def error(strengths: np.ndarray) -> float:
        return _misfit(neighbours.regress(grams[0], moments[0], strengths), grams[1], moments[1])

    best = np.ones(moments.shape[2])
    for group in (np.arange(len(best)) == 0, np.arange(len(best)) > 0)[: len(best)]:
        best = min((np.where(group, strength, best) for strength in (0.003, 0.1, 1, 10)), key=error)
    return best


def _misfit(coefficients: np.ndarray, gram: np.ndarray, moment: np.ndarray) -> float:
    """The sum of squared residuals, less that of the values."""
    return float((coefficients * (np.einsum("nij,nj->ni", gram, coefficients) - 2 * moment)).sum())


def _normal_equations(series: FieldSeries, basis: np.ndarray, reduce: Reduce) -> Sums:
    """A typical value; then about it each cell's XᵀX and Xᵀy for two halves, and the total of y²."""
    stages, terms = basis.shape
    first = next((values for stage in range(stages) if len(values := series.read(stage).values)), None)
    if first is None:
        raise InputError(
            f"no observation is left to fit the model to; lower {kw.holdout} or move {kw.train_until}"
        )
    origin = float(first.mean())
    # XᵀX is large, so a block needs more stages to outweigh it.
    blocks = series.blocks(stages, effort=1 / max(terms / 2, 1))
    return origin, *reduce("fitting the mean", partial(_normal_sums, series, basis, origin), blocks)


def _normal_sums(series: FieldSeries, basis: np.ndarray, origin: float, stages: range) -> Sums:
    terms, squares = basis.shape[1], 0.0
    gram, moment = np.zeros((2, series.size, terms, terms)), np.zeros((2, series.size, terms))
    for start in stages[::_STAGES_AT_ONCE]:
        some = range(start, min(start + _STAGES_AT_ONCE, stages.stop))
        rows, values = basis[some], np.array([series.read(stage).spread_over(series.size) for stage in some])
        observed = np.isfinite(values)
        values = np.where(observed, values - origin, 0)
        # Irregular, so that the halves do not fall in step with a cycle.
        first = np.array(some)[:, None] * _GOLDEN_RATIO % 1 < 0.5
        for half, chosen in enumerate((rows * first, rows * ~first)):
            gram[half] += np.tensordot(observed.T.astype(float), chosen[:, :, None] * rows[:, None, :], 1)
            moment[half] += values.T @ chosen
        squares += float(np.square(values).sum())
    return gram, moment, squares


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)
