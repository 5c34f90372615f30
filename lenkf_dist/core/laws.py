"""What a model says of a stage in the data's units, where a normal would not do."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Z95, Estimate

ENDS = np.array([[-Z95], [Z95]])
_LEVELS = (np.arange(20) + 0.5) / 20  # the outer two bound the 95% interval
_SCORES = ndtri(_LEVELS)[:, None]


class Summary(NamedTuple):
    """Of each component: the state, and the variance of an observation about it."""

    estimate: Estimate
    noise: np.ndarray


class Law:
    """Each component's own law. A quantile is asked for by its normal score, Φ⁻¹(level)."""

    period: float | None = None  # of values that lie on a circle

    @property
    def extras(self) -> Arrays:
        """Further maps for the result."""
        return {}

    @property
    def summary(self) -> Summary:
        raise NotImplementedError

    def interval(self) -> np.ndarray:
        """(2, components): the state's 95% interval."""
        return self.draws(ENDS)

    def predicted(self, scores: np.ndarray, observed: Any = None) -> np.ndarray:
        """The quantiles, at (levels, 1) scores, of an observation of each component or of `observed`."""
        raise NotImplementedError

    def draws(self, scores: np.ndarray) -> np.ndarray:
        """The states that (members, components) standardised samples stand for."""
        raise NotImplementedError

    def scores(self, observed: Any) -> np.ndarray:
        """The RMSE, CRPS and 95% coverage of `observed.values`, at the components `observed.cells`."""
        if not len(values := observed.values):
            return np.full(3, np.nan)
        mean, quantiles = self.summary.estimate.mean[observed.cells], self.predicted(_SCORES, observed)
        if self.period:
            values, quantiles = (nearest_turn(part, mean, self.period) for part in (values, quantiles))
        above, errors = values - quantiles, values - mean
        inside = np.count_nonzero((above[0] >= 0) & (above[-1] <= 0))
        # The CRPS is twice the pinball loss, averaged over the levels.
        pinball = ((2 * _LEVELS - 1) @ above).sum() + np.abs(above, out=above).sum()
        return np.array([np.sqrt(errors @ errors / len(values)), pinball / above.size, inside / len(values)])


def nearest_turn(angles: np.ndarray, near: np.ndarray, period: float) -> np.ndarray:
    return angles - period * np.round((angles - near) / period)
