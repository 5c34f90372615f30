"""What the filter measures at a stage of a field, and what its estimates are read against."""

from typing import NamedTuple

import numpy as np

from lenkf_dist.core.operators import Selection
from lenkf_dist.likelihoods.linear import LinearLikelihood
from lenkf_dist.models.field.series import WILD, Observed


class Setting(NamedTuple):
    """The variances are those of standardised anomalies."""

    stage: int  # of the series
    observed: Observed
    roughness: float
    # Of every cell:
    mean: np.ndarray
    sd: np.ndarray
    mean_error: np.ndarray
    noise: np.ndarray
    # Of each observed value:
    anomalies: np.ndarray
    own_noise: np.ndarray
    # What is its cell's alone, and must not move the neighbours: a doubtful mean, a wild or constant value.
    private: np.ndarray

    def batch(self) -> LinearLikelihood:
        """The whitened measurement of the anomalies."""
        weights = 1 / np.sqrt(self.own_noise + self.private)
        operator = Selection(self.observed.cells, weights.astype(np.float32), len(self.sd))
        return LinearLikelihood(operator, (weights * self.anomalies.clip(-WILD, WILD)).astype(np.float32))
