"""The input weights, which are nearly all of the state, advanced through a stage in one pass.

Only a row's component along the input z meets the data. The rest is a Gaussian autoregression over
the iterations, so its whole change is a single draw.
"""

from typing import NamedTuple

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.noise import Noise, Stream, bit_buffer, fill_normal, purpose


class Inputs(NamedTuple):
    """What the data say at one stage, in the network's units."""

    number: int
    values: np.ndarray  # y, NaN where missing
    length: float  # |z|
    direction: np.ndarray  # z / |z|, or zeros
    next_direction: np.ndarray
    next_window: np.ndarray  # the next stage's z


def initial_weights(shape: tuple[int, int], sd: float, noise: Noise) -> np.ndarray:
    weights = noise.normal(Stream.PARAMETER, 0, shape[0] * shape[1])
    weights *= sd
    return weights.reshape(-1, *shape)


def advance_weights(
    weights: np.ndarray, change: np.ndarray, sd: float, stage: Inputs, noise: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """Move each row by `change` along z and by N(0, sd²) across it.

    Returns the new weights, and their components along the next stage's z.
    """
    moved, along_next = np.empty_like(weights), np.empty(change.shape, np.float32)
    key = np.uint64(noise.seed), noise.stage, purpose(Stream.INPUT_WEIGHTS, 0), noise.members.start
    change = np.ascontiguousarray(change, np.float32)
    _advance(weights, change, np.float32(sd), stage.direction, stage.next_direction, moved, along_next, key)
    return moved, along_next


@compiled(nogil=True)
def _advance(
    weights: np.ndarray,
    change: np.ndarray,
    sd: np.float32,
    direction: np.ndarray,
    next_direction: np.ndarray,
    moved: np.ndarray,
    along_next: np.ndarray,
    key: tuple[np.uint64, int, int, int],
) -> None:
    seed, stage, first_purpose, first_member = key
    bits, normals = bit_buffer(), np.empty(len(direction), np.float32)
    for member in range(weights.shape[0]):
        for row in range(weights.shape[1]):
            # A row's noise stays in the cache, so memory sees one read and one write.
            fill_normal(normals, bits, seed, stage, first_purpose + row, first_member + member)
            shift = change[member, row] - sd * _dot(normals, direction)
            source, target = weights[member, row], moved[member, row]
            for i in range(len(target)):
                target[i] = source[i] + (sd * normals[i] + shift * direction[i])
            along_next[member, row] = _dot(target, next_direction)


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
