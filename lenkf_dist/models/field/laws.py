"""What a stage's Gaussian estimate says in the data's units: one law for intervals, scores and draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lenkf_dist.core.laws import Law, Summary
from lenkf_dist.core.moments import Estimate
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.series import Observed
from lenkf_dist.models.field.transforms import Transform

_NODES = np.arange(-3.25, 3.3, 0.5)[:, None]  # even, since a bound puts a kink in what is averaged
_WEIGHTS = np.exp(-(_NODES[:, 0] ** 2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True)
class FieldLaw(Law):
    """An observation is undo(mean + √(variance + noise) × error), for an error of this `shape`.

    The field's own law is that one, drawn towards its mean by the share of the spread that is noise. What
    is piled on a bound stays there.
    """

    state: Estimate
    noise: np.ndarray
    shape: ErrorShape
    transform: Transform

    @cached_property
    def summary(self) -> Summary:
        mean, ratio, _ = self._moments
        return Summary(Estimate(mean, ratio * self.state.variance), ratio * self.noise)

    def interval(self) -> np.ndarray:
        """A long tail can draw the mean out of a central interval, which is then widened."""
        (lower, upper), mean = super().interval(), self._moments[0]
        return np.array([np.minimum(lower, mean), np.maximum(upper, mean)])

    def predicted(self, scores: np.ndarray, observed: Observed | None = None) -> np.ndarray:
        (mean, variance), noise = self.state, self.noise
        if observed is not None:
            mean, variance, known = mean[observed.cells], variance[observed.cells], observed.known
            if self.transform.bends and known.any():
                known = known * self.transform.apply(self.transform.undo(mean))[1] ** 2
            noise = known + observed.share * noise[observed.cells]
        return self.transform.undo(mean + np.sqrt(variance + noise) * self.shape.at(scores, mean))

    def draws(self, scores: np.ndarray) -> np.ndarray:
        (mean, _, rest), lower, upper = self._moments, self.transform.lower, self.transform.upper
        share, values = (
            np.sqrt(self.state.variance / (self.state.variance + self.noise)),
            self.predicted(scores),
        )
        drawn = mean + share * (values - mean) + (1 - share) * rest
        if not self.transform.is_bounded:
            return drawn
        return np.where((lower < values) & (values < upper), drawn.clip(lower, upper), values)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray | float, np.ndarray | float]:
        """An observation's mean, its variance over that on the model's scale, and how far its mean off the
        bounds lies from the first."""
        (mean, variance), transform = self.state, self.transform
        if transform.bends or len(self.shape.estimates) > 1:
            return self._by_quadrature(mean, variance + self.noise, is_plain=False)
        if not transform.is_bounded:
            return mean, 1.0, 0.0
        total = variance + self.noise
        lowest, highest = mean + self.shape.at(_NODES[[0, -1]], mean) * np.sqrt(total)
        found = mean.copy(), np.ones(len(mean)), np.zeros(len(mean))
        if len(near := np.flatnonzero((lowest <= transform.lower) | (highest >= transform.upper))):
            for part, own in zip(
                found, self._by_quadrature(mean[near], total[near], is_plain=True), strict=True
            ):
                part[near] = own
        return found

    def _by_quadrature(
        self, mean: np.ndarray, total: np.ndarray, *, is_plain: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        transform, errors = self.transform, self.shape.at(_NODES, mean)
        values = transform.undo(mean + np.sqrt(total) * errors)
        expected = np.clip(_WEIGHTS @ values, transform.lower, transform.upper)
        departures, is_inside = values - expected, (transform.lower < values) & (values < transform.upper)
        ratio = _WEIGHTS @ departures**2 / total / (_WEIGHTS @ errors**2 if is_plain else 1)
        rest = _WEIGHTS @ (departures * is_inside) / (_WEIGHTS @ is_inside + 1e-300)
        return expected, np.maximum(ratio, 1e-12 * (1 if is_plain else ratio.max()) + 1e-300), rest
