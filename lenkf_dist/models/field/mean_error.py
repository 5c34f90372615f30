"""The error of a seasonal mean where a cell's own data do not fix it: new stations, polar night, ice.

Elsewhere that error is small, and calibration covers it. Here calibration cannot, having no value to hide.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lenkf_dist.models.field.geometry import spacing

# A cell's data fix its mean in a season whose leverage is within this many times their average.
_USUAL_LEVERAGE = 4


@dataclass(frozen=True)
class MeanError:
    cells: np.ndarray
    leverages: np.ndarray  # each cell's (XᵀX)⁻¹, scaled so that 1 is the most that is usual
    drifts: np.ndarray  # the variance of each coefficient, if it comes from the neighbours alone

    @classmethod
    def none(cls) -> "MeanError":
        return cls(np.empty(0, int), np.empty((0, 1, 1)), np.empty((0, 1)))

    @classmethod
    def fit(
        cls,
        points: np.ndarray,
        basis: np.ndarray,
        gram: np.ndarray,
        coefficients: np.ndarray,
        roughness: np.ndarray,
    ) -> "MeanError":
        terms = gram.shape[1]
        usual = np.minimum(_USUAL_LEVERAGE * terms / np.maximum(gram[:, :1, :1], 1), 1.5)
        leverages = np.linalg.inv(gram + 1e-6 * np.eye(terms)) / usual
        rows = basis[np.random.default_rng(0).permutation(len(basis))[:48]]
        products = (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
        weak = (leverages.reshape(len(gram), -1) @ products.T).max(axis=1) > 1
        steps = np.ones((weak.sum(), 1))
        # If hardly any cell is sure, the data are sparse throughout, and calibration does see that.
        if weak.any() and weak.mean() < 0.9:
            steps = np.maximum(KDTree(points[~weak]).query(points[weak], [1])[0] / spacing(points), 1)
        # Coefficients drift from the nearest sure ones as between neighbours, up to the field's range.
        drifts = np.minimum(roughness * steps**2, 2 * coefficients.var(axis=0) + roughness)
        return cls(np.flatnonzero(weak), leverages[weak], drifts)

    def variance(self, terms: np.ndarray, size: int) -> np.ndarray:
        variance = np.zeros(size)
        if len(self.cells):
            terms = terms[: self.drifts.shape[1]]  # without a trend's
            borrowed = 1 - 1 / np.maximum(self.leverages @ terms @ terms, 1)
            variance[self.cells] = borrowed * (self.drifts @ terms**2)
        return variance
