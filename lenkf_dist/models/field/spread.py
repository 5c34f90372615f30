"""How an ensemble's variance becomes that of real errors. Hidden patches measure each part."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lenkf_dist.models.field.error_shape import ErrorShape

_FEWEST_IN_CLASS = np.array([1, 2, 3, 5, 9])
CLASSES = len(_FEWEST_IN_CLASS) + 1


def class_of(counts: np.ndarray | float) -> np.ndarray:
    """Of cells that have so many values of their own."""
    return np.searchsorted(_FEWEST_IN_CLASS, counts, side="right")


@dataclass(frozen=True)
class Widening:
    """What the variance must grow by at some cells and stages, beyond the one factor for all."""

    # For each class. A mean that rests on few values errs more, and takes up what would have shown as spread.
    factors: np.ndarray = field(default_factory=lambda: np.ones(CLASSES))
    powers: np.ndarray = field(default_factory=lambda: np.zeros(2))  # of a cell's roughness, and of a stage's

    def of_roughness(self, cell: np.ndarray | float, stage: np.ndarray | float) -> np.ndarray:
        return cell ** self.powers[0] * stage ** self.powers[1]


class Calibration(NamedTuple):
    """Of one estimate: the analysis, the forecast or the smoothed one."""

    factor: float  # on the ensemble's variance, for 95% intervals to hold
    shape: ErrorShape
    widening: Widening

    def variance(self, ensemble: np.ndarray, mean_error: np.ndarray, classes: np.ndarray) -> np.ndarray:
        return (self.factor * ensemble + mean_error) * self.widening.factors[classes]


@dataclass(frozen=True)
class Coherence:
    """Shares of a gap's variance that go together further than the model's errors do."""

    lasting: float = 0.0  # is one error in all the gaps of a cell
    common: float = 0.0  # is one error in all the gaps of a stage
    leverages: np.ndarray | float = 0.0  # of each cell's gaps, which all share the error of its fitted mean
