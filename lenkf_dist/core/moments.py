"""Means and variances that merge across shards and iterations, in float64 (Chan, Golub and LeVeque 1979)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lenkf_dist.compiled import lean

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
        mean, squares = np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
        _add_up(np.ascontiguousarray(rows), mean, squares)
        return cls(len(rows), mean, squares)

    @property
    def variance(self) -> np.ndarray:
        return self.squares / max(self.samples - 1, 1)

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.mean, self.variance)


@lean
def _add_up(rows: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> None:
    count, size = rows.shape
    for i in range(count):
        for j in range(size):
            mean[j] += rows[i, j]
    for j in range(size):
        mean[j] /= count
    for i in range(count):
        for j in range(size):
            squares[j] += (rows[i, j] - mean[j]) * (rows[i, j] - mean[j])


def merged(parts: Iterable[Moments]) -> Moments:
    counts, means, squares = zip(*parts, strict=True)
    if len(counts) == 1:
        return Moments(counts[0], means[0], squares[0])
    weights, shifts = np.array(counts, float), np.array(means) - means[0]
    shifts -= (shift := weights @ shifts / sum(counts))
    return Moments(sum(counts), means[0] + shift, weights @ np.square(shifts) + sum(squares))


def effective_count(weights: np.ndarray) -> np.ndarray:
    """How many equal weights those along the last axis are worth."""
    return weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)
