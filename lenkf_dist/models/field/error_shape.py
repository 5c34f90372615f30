"""The shape of the standardised errors, from hidden values. Real ones are more peaked than a normal."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, stdtrit

from lenkf_dist.core.moments import Z95

# The normal scores at which the errors' quantiles are kept. Both ends of the 95% interval are among them.
SCORES = Z95 * np.arange(-12, 13) / 8
# A quantile with this many values beyond it is trusted half way.
_HALF_TRUST = 10
_VALUES_PER_CLASS, _MOST_CLASSES = 300, 12
_STRETCHES, _SURE = 16, 2.5  # a skew counts from so many standard errors


@dataclass(frozen=True)
class ErrorShape:
    """The error that stands for each normal score. Near a bound it depends on the estimate itself."""

    estimates: np.ndarray = field(default_factory=lambda: np.zeros(1))  # (classes,), ascending
    errors: np.ndarray = field(default_factory=lambda: SCORES[None])  # (classes, scores)

    @classmethod
    def symmetric(cls, errors: np.ndarray) -> Self:
        """Its 95% interval is a normal's, so the variance alone sets that."""
        found = _shrunk(np.r_[errors, -errors], SCORES * np.quantile(abs(errors), 0.95) / Z95, len(errors))
        found = np.maximum.accumulate(found) + 1e-9 * SCORES
        return cls(errors=found[None] * Z95 / np.interp(Z95, SCORES, found))

    @classmethod
    def skewed(cls, errors: np.ndarray) -> Self:
        """With mean 0, and as far from the symmetric one as stretches of the errors agree on."""
        even = cls.symmetric(errors)
        if len(errors) < _STRETCHES * _HALF_TRUST:
            return even
        if (trust := _trust_in_skew(errors)) <= 0:
            return even
        own = np.maximum.accumulate(_shrunk(errors - errors.mean(), even.errors[0], len(errors)))
        found, density = even.errors + trust * (own - even.errors), np.exp(-(SCORES**2) / 2)
        return cls(errors=found - found @ density / density.sum())

    @classmethod
    def by_estimate(cls, errors: np.ndarray, estimates: np.ndarray, repeats: np.ndarray) -> Self:
        """In classes of the estimate, which are narrower towards its largest values: those err most.

        Each error stands among them so many `repeats` times, which make it no surer.
        """
        # Even a few values need several, since one class would treat a dry cell as a wet one.
        count = int(
            np.clip(max(len(errors) / _VALUES_PER_CLASS / 2, len(errors) ** 0.5 / 8), 1, _MOST_CLASSES)
        )
        edges = len(errors) * (1 - (1 - np.arange(1, count) / count) ** 1.5)
        classes = np.split(np.argsort(estimates, kind="stable"), edges.astype(int))
        pooled = _shrunk(errors, SCORES, len(errors) / repeats.mean())
        own = (_shrunk(errors[rows], pooled, len(rows) / repeats[rows].mean()) for rows in classes)
        found = [*map(np.maximum.accumulate, own)]
        return cls(np.array([np.median(estimates[rows]) for rows in classes]), np.array(found))

    def with_members(self, members: int, measured_with: int) -> Self:
        """An ensemble's variance errs too, which makes errors as much more peaked as Student's t is."""
        levels = ndtr(np.maximum(abs(np.append(SCORES, Z95)), 1e-3))
        *ratios, at_interval = stdtrit(members - 1, levels) / stdtrit(measured_with - 1, levels)
        errors = self.errors * np.array(ratios) / at_interval
        return replace(self, errors=np.maximum.accumulate(errors, axis=1))

    def at(self, scores: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """`scores` are (rows, 1), or (rows, cells). The answer broadcasts to (rows, cells)."""
        if (count := len(self.estimates)) == 1:
            return self._in_class(0, scores)
        among = np.interp(estimates, self.estimates, np.arange(count))
        below = np.minimum(among.astype(int), count - 2)
        if scores.shape[-1] == 1:
            table = self._in_class(np.arange(count), scores)
            low, high = table.take(below, axis=-1), table.take(below + 1, axis=-1)
        else:
            low, high = self._in_class(below, scores), self._in_class(below + 1, scores)
        return low + (among - below) * (high - low)

    def _in_class(self, classes: np.ndarray | int, scores: np.ndarray) -> np.ndarray:
        """The outer pieces go on as lines."""
        place = (scores - SCORES[0]) / (SCORES[1] - SCORES[0])
        left = np.minimum(np.maximum(place, 0), len(SCORES) - 2).astype(int)
        low = self.errors.take(entries := left + len(SCORES) * classes)
        return low + (place - left) * (self.errors.take(entries + 1) - low)


def _trust_in_skew(errors: np.ndarray) -> float:
    """Errors go together, so only whole stretches count as independent."""
    means, medians = np.transpose(
        [(one.mean(), np.median(one)) for one in np.array_split(errors, _STRETCHES)]
    )
    skew, median = np.mean(means - medians), np.median(errors)
    doubt, room = _SURE * np.std([means - medians, medians], axis=1, ddof=1) / _STRETCHES**0.5
    # To keep the mean at 0, a skew moves the median. Sharply peaked errors may show that it has not moved.
    allowed = (room - np.sign(skew) * median) / (abs(errors.mean() - median) + 1e-300)
    return min(1 - doubt**2 / (skew**2 + 1e-300), allowed)


def _shrunk(errors: np.ndarray, towards: np.ndarray, count: float) -> np.ndarray:
    beyond = count * ndtr(-abs(SCORES))
    return towards + beyond / (beyond + _HALF_TRUST) * (np.quantile(errors, ndtr(SCORES)) - towards)
