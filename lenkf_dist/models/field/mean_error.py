"""A seasonal mean and its error where a cell's own data do not fix it: new stations, polar night, ice.

Elsewhere that error is small, and calibration covers it. Here there is no value to hide, so other cells'
means are hidden in the same pattern, and taken from their neighbours too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.moments import Z95
from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.geometry import spacing, tree_of

# A cell's data fix its mean in a season whose leverage is within this many times their average.
_USUAL_LEVERAGE = 4
_ROUGHNESS_STRENGTH = 2.0  # how many cells' worth the neighbours' roughness is
_HALF_TRUST = 10  # in hidden cells
_TRIED_SHIFTS, _AROUND = 8, 4
_PLATE_SHARES = 0, 0.25, 0.5, 0.75, 1


@dataclass(frozen=True)
class MeanError:
    cells: np.ndarray
    leverages: np.ndarray  # each cell's (XᵀX)⁻¹, scaled so that 1 is the most that is usual
    drifts: np.ndarray  # the variance of each coefficient, if it comes from the neighbours alone

    @classmethod
    def none(cls) -> "MeanError":
        return cls(np.empty(0, int), np.empty((0, 1, 1)), np.empty((0, 1)))

    def variance(self, terms: np.ndarray, size: int) -> np.ndarray:
        variance = np.zeros(size)
        if len(self.cells):
            terms = terms[: self.drifts.shape[1]]  # without a trend's
            borrowed = 1 - 1 / np.maximum(np.tensordot(self.leverages, np.outer(terms, terms)), 1)
            variance[self.cells] = borrowed * (self.drifts @ terms**2)
        return variance


def check_borrowed_means(
    points: np.ndarray,
    basis: np.ndarray,
    gram: np.ndarray,
    coefficients: np.ndarray,
    refit: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, MeanError]:
    """What to add to the coefficients of cells without data, and the error that is left.

    `refit` gives the coefficients from the data of only the cells that it is told to keep.
    """
    terms, neighbours, shifts = gram.shape[1], Neighbours(points), np.zeros(coefficients.shape)
    usual = np.minimum(_USUAL_LEVERAGE * terms / np.maximum(gram[:, :1, :1], 1), 1.5)
    leverages = np.linalg.inv(gram + 1e-6 * np.eye(terms)) / usual
    rows = basis[np.random.default_rng(0).permutation(len(basis))[:48]]
    products = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    weak = (leverages.reshape(len(gram), -1) @ products.T).max(axis=1) > 1
    if not weak.any():
        return shifts, MeanError.none()
    # If hardly any cell is sure, the data are sparse throughout, and calibration does see that.
    if weak.mean() >= 0.9:
        drifts = np.tile(neighbours.roughness(coefficients), (weak.sum(), 1))
        return shifts, MeanError(np.flatnonzero(weak), leverages[weak], drifts)
    factor, hidden, is_empty = 1.0, _moved(points, weak), gram[:, 0, 0] == 0
    if hidden.any() and not (weak | hidden).all():
        without, trust = refit(~hidden), hidden.sum() / (hidden.sum() + _HALF_TRUST)
        if is_empty.any():
            # The neighbours' average flattens a smooth mean, and a thin plate overshoots a rough one.
            plate = neighbours.straightened(without, hidden | is_empty)
            errors, cure = (one[hidden] @ rows.T for one in (coefficients - without, plate))
            share = trust * min(_PLATE_SHARES, key=lambda share: abs(errors - share * cure).mean())
            without, shifts = without + share * plate, share * neighbours.straightened(coefficients, is_empty)
        guessed = _drifts(points, without, weak | hidden)[hidden] @ rows.T**2
        needed = ((without - coefficients)[hidden] @ rows.T / Z95) ** 2 / (guessed + 1e-300)
        factor = np.clip(np.quantile(needed, 0.95), 0.01, 10) ** trust
    drifts = factor * _drifts(points, coefficients + shifts, weak)
    return shifts, MeanError(np.flatnonzero(weak), leverages[weak], drifts[weak])


def _drifts(points: np.ndarray, coefficients: np.ndarray, weak: np.ndarray) -> np.ndarray:
    """An interpolated mean misses the bends, and the slope too if the sure cells lie to one side."""
    neighbours, sure = Neighbours(points), np.flatnonzero(~weak)
    offsets = (
        points[tree_of(points).nearest_of(sure, points[weak], min(_AROUND, len(sure)))] - points[weak, None]
    )
    steps, aside = np.ones((2, len(points), 1))
    steps[weak, 0] = np.maximum(np.linalg.norm(offsets, axis=2).mean(axis=1) / spacing(points), 1)
    aside[weak, 0] = np.linalg.norm(offsets.mean(axis=1), axis=1) / spacing(points)
    bends = np.square(neighbours.departures(coefficients)) * ~weak[:, None]
    usual, roughness = bends[~weak].mean(axis=0), neighbours.roughness(coefficients)
    # Averaged as fourth roots, or one sharp coast would make the whole sea seem rough.
    local = neighbours.average(bends.sum(axis=1) ** 0.25, ~weak, _ROUGHNESS_STRENGTH).clip(0) ** 4
    local /= local[~weak].mean() + 1e-300
    drifts = local[:, None] * (usual * steps**2 + roughness * aside**2)
    return np.minimum(drifts, 2 * coefficients.var(axis=0) + local[:, None] * roughness)


def _moved(points: np.ndarray, weak: np.ndarray) -> np.ndarray:
    """The sure cells under a shifted copy of the weak ones, for the shift that covers most."""
    tree, rng = tree_of(points), np.random.default_rng(0)
    best, sure, unsure = np.zeros_like(weak), points[~weak], points[weak]
    for trial in range(_TRIED_SHIFTS):
        # A long shift leaves a sphere, so short ones are tried too. What lands on no cell is dropped.
        shift = (rng.choice(sure) - rng.choice(unsure)) / (1 + 3 * (trial % 2))
        hidden = np.zeros(len(points) + 1, bool)
        hidden[tree.nearest(unsure + shift, 1, reach=2 * spacing(points))] = True
        best = max(best, hidden[:-1] & ~weak, key=np.count_nonzero)
    return best
