"""Noise without sampling error, for an ensemble whose own covariance makes the gain.

Chance correlation between the noise and the anomalies is the largest error of a perturbed analysis. Removing
it is the second-order exact sampling of Pham (2001). Doing so for only some columns, so that a small
ensemble keeps most of its freedom, is ours: z ← √((m − 1)/(m − r)) (I − B Bᵀ) z, where the r orthonormal
columns of B span a constant and those anomalies.
"""

from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.noise import Noise, Stream, bit_buffer, fill_normal, purpose

_MOST_DECORRELATED = 32


class Decorrelated:
    """Normals for any shard of the (members, components) `states`.

    The first analysis, which by default is the only one, is decorrelated across the whole ensemble. Other
    draws are decorrelated within their shard, since keeping all of them for the next shard would be costly.
    """

    def __init__(self, states: np.ndarray) -> None:
        self._states, self._first = states, np.empty((0, 0))

    def __reduce__(self) -> tuple[Any, ...]:
        return Decorrelated, (self._states,)

    def __call__(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        everyone, rows = len(self._states), slice(noise.members.start, noise.members.stop)
        if (stream, iteration) == (Stream.ANALYSIS, 0):
            if (first := self._first).shape[1] != width:
                normals = ensemble_normals(Noise(noise.seed, noise.stage, range(everyone)), stream, 0, width)
                first = self._first = decorrelated(normals, self._states)
            return first[rows]
        normals, count = ensemble_normals(noise, stream, iteration, width), len(noise.members)
        if count == 1:
            return normals.astype(float)
        # Centring each shard takes more from the ensemble's variance than centring all at once.
        return decorrelated(normals, self._states[rows]) * sqrt(
            count * (everyone - 1) / (everyone * (count - 1))
        )


@dataclass(frozen=True)
class SquareRoot:
    """Stands in for the analysis's normals, where the ensemble is too small to bear their sampling error.

    With v = −(L + I)⁻¹ H x′ for the anomalies x′, and L Lᵀ = H P Hᵀ + I, the step is Andrews's (1968)
    square-root update, as in Whitaker and Hamill (2002).
    """

    shifts: np.ndarray  # v: (all members, observations)

    def __call__(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return self.shifts[noise.members.start : noise.members.stop]


def ensemble_normals(noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
    """(members, width), as one run of the first member's, which is faster than many short ones."""
    run = Noise(noise.seed, noise.stage, noise.members[:1]).normal(
        stream, iteration, len(noise.members) * width
    )
    return run.reshape(-1, width)


def centred_columns(noise: Noise, stream: int, keys: np.ndarray) -> np.ndarray:
    """(all members, keys) normals with no sample mean. A column depends on its key, and not on the others."""
    draws = np.empty((len(noise.members), len(keys)))
    _fill_columns(draws, np.uint64(noise.seed), noise.stage, purpose(stream, 0), keys.astype(np.int64))
    return draws


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _fill_columns(draws: np.ndarray, seed: np.uint64, stage: int, use: int, keys: np.ndarray) -> None:
    members = len(draws)
    column, bits, scale = np.empty(members, np.float32), bit_buffer(), np.sqrt(members / (members - 1))
    for j, key in enumerate(keys):
        fill_normal(column, bits, seed, stage, use, key)
        mean = 0.0
        for i in range(members):
            mean += column[i] / members
        for i in range(members):
            draws[i, j] = scale * (column[i] - mean)


@compiled(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def decorrelated(normals: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Standard normals with no sample mean, and no sample correlation with some columns of `states`."""
    members, size = states.shape
    count = min(size, (members - 1) // 3, _MOST_DECORRELATED)
    basis, rank = np.empty((count + 1, members)), 1
    for i in range(members):
        basis[0, i] = 1 / np.sqrt(members)
    for k in range(count):
        vector, column, before = basis[rank], k * (size - 1) // max(count - 1, 1), 0.0
        for i in range(members):
            vector[i] = states[i, column] - states[0, column]
            before += vector[i] ** 2
        for earlier in range(rank):
            overlap = 0.0
            for i in range(members):
                overlap += basis[earlier, i] * vector[i]
            for i in range(members):
                vector[i] -= overlap * basis[earlier, i]
        after = 0.0
        for i in range(members):
            after += vector[i] ** 2
        if after > 1e-12 * before:
            shrink = 1 / np.sqrt(after)
            for i in range(members):
                vector[i] *= shrink
            rank += 1
    width, scale = normals.shape[1], np.sqrt((members - 1) / (members - rank))
    draws = np.empty((members, width))
    for i in range(members):
        for j in range(width):
            draws[i, j] = scale * normals[i, j]
    along = np.dot(basis[:rank].T, np.dot(basis[:rank], draws))
    for i in range(members):
        for j in range(width):
            draws[i, j] -= along[i, j]
    return draws
