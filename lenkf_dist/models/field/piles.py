"""Cells that mostly lie on a bound, as under pack ice. The method is ours.

The bound hides most of such a cell's swings, so its own sd says little of how far it goes when it does leave.
"""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.models.field.borrowing import Neighbours
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.models.field.transforms import Transform

_STRENGTH = 30.0  # how many values a cell's neighbours are worth
_SELDOM = 0.02  # where fewer values than this leave the bound, even nearby, a cell is taken to stay on it


@dataclass(frozen=True)
class Piles:
    shares: np.ndarray | float = 0.0  # of the way from each cell's variance up to the field's

    @classmethod
    def fit(cls, series: FieldSeries, stages: np.ndarray, transform: Transform) -> "Piles":
        """From how often the cells are on a bound at these `stages`. The `series` is on the model's scale."""
        counts, piled = np.zeros((2, series.size))
        for stage in stages:
            cells, values, *_ = series.read(stage)
            counts[cells] += 1
            piled[cells] += transform.sides(values) != 0
        shares = Neighbours(series.points).average(piled, counts, _STRENGTH).clip(0, 1)
        return cls(shares * np.minimum((1 - shares) / _SELDOM, 1))

    def factors(self, climatology: Climatology) -> np.ndarray:
        """On the variance of each cell's errors."""
        squares = climatology.scale**2
        usual = np.average(squares, weights=climatology.varies + 1e-9)
        return 1 + self.shares * np.maximum(usual / squares - 1, 0)
