"""Means and variances that merge across shards and iterations, in float64 (Chan, Golub and LeVeque 1979)."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from lenkf_dist.compiled import compiled

Z95 = 1.959963984540054


class Estimate(NamedTuple):
    mean: np.ndarray  # (components,)
    variance: np.ndarray


class Moments(NamedTuple):
    samples: int
    mean: np.ndarray
    squares: np.ndarray  # summed squared deviations from the mean

    @classmethod
    def of(cls, rows: np.ndarray) -> "Moments":
        return cls(len(rows), *_mean_and_squares(np.ascontiguousarray(rows)))

    def merge(self, other: "Moments") -> "Moments":
        samples, shift = self.samples + other.samples, other.mean - self.mean
        between = shift**2 * (self.samples * other.samples / samples)
        return Moments(
            samples, self.mean + shift * (other.samples / samples), self.squares + other.squares + between
        )

    @property
    def variance(self) -> np.ndarray:
        return self.squares / max(self.samples - 1, 1)

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.mean, self.variance)


@compiled(nogil=True)
def _mean_and_squares(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, squares = np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    for row in rows:
        for j in range(len(mean)):
            mean[j] += row[j]
    for j in range(len(mean)):
        mean[j] /= len(rows)
    for row in rows:
        for j in range(len(mean)):
            squares[j] += (row[j] - mean[j]) ** 2
    return mean, squares


def merged(parts: Iterable[Moments]) -> Moments:
    return reduce(Moments.merge, parts)


def effective_count(weights: np.ndarray) -> np.ndarray:
    """How many equal weights those along the last axis are worth."""
    return weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)
