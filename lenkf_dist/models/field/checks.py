"""Checking the spread on hidden values, since a likelihood alone does not make intervals hold."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtrit

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Z95, Estimate
from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.core.stage import Collector, Conclusion
from lenkf_dist.models.field.calibration import odds
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.laws import FieldLaw
from lenkf_dist.models.field.model import FieldModel
from lenkf_dist.models.field.roughness import likeliest_powers
from lenkf_dist.models.field.series import Observed
from lenkf_dist.models.field.spread import CLASSES, Calibration, Widening
from lenkf_dist.models.field.transforms import Transform

# A choice must do this much better than the one that stands, which may otherwise lose by chance.
CLEARLY = 0.99
_NO_HARM = 0.998
_CALIBRATED_MEMBERS = 32  # intervals hold for a run with at least so many
_KEPT_PER_STAGE = 4000
# A factor measured on this many values is trusted half way, and 1 for the other half.
_HALF_TRUST = 50
_MOST_FACTOR, _MOST_LIFT = 25.0, 2.0
_CROSS_VALIDATED, _STRETCHES = 12_000, 8


@dataclass(frozen=True)
class HiddenValues(Collector):
    """Records some hidden values beside their estimates, on the model's scale, as the rows of `Checks`."""

    model: FieldModel
    cell_odds: np.ndarray
    members: int

    def hidden(self, stage: int) -> Observed:
        hidden = self.model.series.split(stage)[1]
        return hidden.where(np.arange(0, len(hidden.cells), len(hidden.cells) // _KEPT_PER_STAGE + 1))

    def record(self, conclusion: Conclusion, parts: Sequence[None]) -> Arrays:
        stage, fit, series = conclusion.stage, self.model.fit, self.model.series
        turn = stage - self.model.period.start
        hidden, (seen, count) = self.hidden(stage), (len(one.cells) for one in series.split(stage))
        cells, noise = hidden.cells, hidden.known + hidden.share * conclusion.noise[hidden.cells]
        # Real gaps favour some steps and cells, which may be harder to fill than the rest.
        like_gaps = self.cell_odds[cells] * odds(1 - (seen + count) / series.size)
        weights = fit.climatology.varies[cells] * like_gaps * count / max(len(cells), 1)
        mean_error = fit.mean_error.variance(self.model.basis[stage], series.size)[cells]
        shared = hidden.values, mean_error, noise, weights, fit.classes[cells], cells, 0 * cells + turn
        estimates = {"analysis": conclusion.analysis, "forecast": conclusion.forecast}
        record = dict(conclusion.trail)
        for (name, (mean, variance)), factor in zip(estimates.items(), (self._allowance, 1), strict=True):
            ensemble = factor * np.maximum(variance[cells] - mean_error, 1e-6 * variance[cells])
            record[name] = np.array([mean[cells], ensemble, *shared])
        return record

    @cached_property
    def _allowance(self) -> float:
        """The fewer the members, the more errors their variance misses by chance, as Student's t says."""
        return (stdtrit(self.members - 1, 0.975) / stdtrit(_CALIBRATED_MEMBERS - 1, 0.975)) ** 2


class Checks(NamedTuple):
    """Hidden values, and what a trial run said of them."""

    mean: np.ndarray
    variance: np.ndarray  # the ensemble's
    values: np.ndarray
    mean_error: np.ndarray
    noise: np.ndarray
    weights: np.ndarray  # how like a real gap each is; 0 in a constant cell, which any interval covers
    classes: np.ndarray
    cells: np.ndarray
    stages: np.ndarray  # of the trial
    cell_roughness: np.ndarray
    stage_roughness: np.ndarray
    ceiling: np.ndarray  # the calibrated variance of the estimate before, which later data never widen

    @classmethod
    def of(cls, folds: list[list[Arrays]], estimate: str) -> "Checks":
        """As yet of the usual roughness, and without a ceiling."""
        records = (record[estimate] for fold in folds for record in fold)
        rows = np.hstack([np.empty((len(cls._fields) - 3, 0)), *records])
        usual = np.ones(rows.shape[1])
        return cls._make([*rows[:-3], *rows[-3:].astype(int), usual, usual, np.inf * usual])

    @classmethod
    def joined(cls, parts: Iterable["Checks"]) -> "Checks":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def widened(self, factors: np.ndarray) -> "Checks":
        """By one for each cell."""
        return self._replace(variance=factors[self.cells] * self.variance)

    def roughened(self, of_cells: np.ndarray | float, of_stages: np.ndarray) -> "Checks":
        return self._replace(
            cell_roughness=np.take(of_cells, self.cells), stage_roughness=of_stages[self.stages]
        )

    def under(self, earlier: "Checks", calibration: Calibration) -> "Checks":
        """An `earlier` estimate of the same values sets their ceiling."""
        return self._replace(ceiling=earlier._variance(calibration))

    def where(self, rows: np.ndarray) -> "Checks":
        return Checks(*(part[rows] for part in self))

    def calibration(self, transform: Transform, is_censored: bool) -> Calibration:
        """What puts 95% inside their intervals, and the errors' shape under it."""
        if not self.weights.any():
            return Calibration(1.0, ErrorShape(), Widening())
        # Resampled evenly by their weights, unless that would take the gaps for easier than the rest.
        totals, plain = self.weights.cumsum(), np.flatnonzero(self.weights)
        like_gaps = np.searchsorted(totals, (np.arange(len(plain)) + 0.5) / len(plain) * totals[-1])
        widening = Widening(powers=self.where(plain).thinned()._powers())
        variance = self.variance * widening.of_roughness(self.cell_roughness, self.stage_roughness)
        squares, rest = ((self.values - self.mean) / Z95) ** 2, self.mean_error + self.noise
        needed = (squares - rest) / variance
        rows = max(plain, like_gaps, key=lambda rows: np.quantile(needed[rows], 0.95))

        def factor_on(part: np.ndarray, rest: np.ndarray, rows: np.ndarray) -> float:
            """It narrows no more than the whole must, or a little too much noise would leave it nothing."""
            return max(
                _trusted((squares - rest) / part, rows), min(_trusted(squares / (part + rest), rows), 1)
            )

        factor = factor_on(variance, rest, rows)
        # No factor reaches a value beyond its ceiling, so more of the others must be reached.
        if (is_lost := squares - self.noise > self.ceiling).any():
            lifted = _trusted(np.where(is_lost, _MOST_FACTOR, needed), rows)
            factor = float(np.clip(lifted, factor, _MOST_LIFT * factor))
        some, factors = self.where(rows), np.ones(CLASSES)
        if len(present := np.unique(some.classes)) > 1:
            state = np.minimum(factor * variance + self.mean_error, self.ceiling)
            factors[present] = [factor_on(state, self.noise, rows[some.classes == one]) for one in present]
        found = Calibration(factor, ErrorShape(), replace(widening, factors=factors))
        errors = (some.values - some.mean) / np.sqrt(some._variance(found) + some.noise)
        return found._replace(shape=some._shape(errors, np.bincount(rows)[rows], transform, is_censored))

    def favours_widening(self, factors: np.ndarray, transform: Transform) -> bool:
        """Whether a censored law does about as well with these `factors`."""
        plain = self.thinned()
        before, after = (
            one.loss(one.calibration(transform, True), transform) for one in (plain, plain.widened(factors))
        )
        return _NO_HARM * after < before

    def favours_censoring(self, transform: Transform) -> bool:
        """Whether that law, made from every other stretch of the values, does about as well on the rest."""
        some = self.thinned()
        is_odd = np.arange(len(some.values)) * _STRETCHES // max(len(some.values), 1) % 2 == 1
        halves = some.where(is_odd), some.where(~is_odd)

        def loss(is_censored: bool) -> float:
            made = (one.calibration(transform, is_censored) for one in halves[::-1])
            return sum(one.loss(other, transform) for one, other in zip(halves, made, strict=True))

        return CLEARLY * loss(True) < loss(False)

    def loss(self, calibration: Calibration, transform: Transform) -> float:
        """The geometric mean of the RMSE and the CRPS, in the data's units."""
        if not (count := len(self.values)):
            return 1.0
        law = self._law(calibration, transform)
        hidden = Observed(np.arange(count), law.transform.undo(self.values), np.zeros(count), np.ones(count))
        return float(np.sqrt(law.scores(hidden)[:2].prod()))

    def thinned(self) -> "Checks":
        return self.where(np.arange(0, len(self.values), len(self.values) // _CROSS_VALIDATED + 1))

    def _powers(self) -> np.ndarray:
        roughness = np.array([self.cell_roughness, self.stage_roughness])
        return likeliest_powers(
            roughness, self.values - self.mean, self.variance, self.mean_error + self.noise
        )

    def _shape(
        self, errors: np.ndarray, repeats: np.ndarray, transform: Transform, is_censored: bool
    ) -> ErrorShape:
        if not is_censored:
            return ErrorShape.symmetric(errors) if transform.name == "circular" else ErrorShape.skewed(errors)
        # A value on a bound is censored: its error is only known to reach that far, and is drawn from beyond.
        side, uniforms = transform.sides(self.values), generator(0, Stream.FIT).random(len(errors))
        beyond = side * ndtri_exp(log_ndtr(side * errors) + np.log1p(-uniforms))
        return ErrorShape.by_estimate(np.where(side, beyond, errors), self.mean, repeats)

    def _variance(self, calibration: Calibration) -> np.ndarray:
        rough = self.variance * calibration.widening.of_roughness(self.cell_roughness, self.stage_roughness)
        return np.minimum(calibration.variance(rough, self.mean_error, self.classes), self.ceiling)

    def _law(self, calibration: Calibration, transform: Transform) -> FieldLaw:
        """Of a direction, that of its sine and cosine."""
        transform = Transform() if transform.name == "circular" else transform
        return FieldLaw(
            Estimate(self.mean, self._variance(calibration)), self.noise, calibration.shape, transform
        )


def _trusted(needed: np.ndarray, rows: np.ndarray) -> float:
    """From the factor that each value needs to lie within its interval. A row may be taken more than once."""
    count = np.count_nonzero(np.bincount(rows))
    factor = np.clip(np.quantile(needed[rows], 0.95), 0.25, _MOST_FACTOR)
    return float(factor ** (count / (count + _HALF_TRUST)))
