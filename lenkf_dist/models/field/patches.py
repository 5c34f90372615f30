"""Cloud-like patches to hide, so that errors are measured in gaps and not beside a neighbour."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from lenkf_dist.core.noise import generator
from lenkf_dist.models.field.geometry import tree_of

_WAVES = 12
_FEW_POINTS = 200


class Hiding(Protocol):
    @property
    def stages(self) -> range | None: ...

    def hides(self, stage: int, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For each of these observed `cells`, out of all the `points`."""


@dataclass(frozen=True)
class Patches:
    """Where a sum of random waves is highest. The waves change after every `duration` stages."""

    fraction: float
    scale: float  # about a patch's radius
    seed: int
    stream: int
    stages: range | None = None  # None: all
    duration: int = 1

    def hides(self, stage: int, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.cover(stage, points.take(cells, axis=0))

    def cover(self, stage: int, points: np.ndarray) -> np.ndarray:
        if self.stages is not None and stage not in self.stages:
            return np.zeros(len(points), bool)
        rng = generator(self.seed, self.stream, stage // self.duration)
        frequencies, shifts = (
            rng.normal(0, 1 / self.scale, (points.shape[1], _WAVES)),
            rng.uniform(0, 2 * np.pi, _WAVES),
        )
        heights = np.cos((frequencies.T @ points.T + shifts[:, None]).astype(np.float32)).sum(axis=0)
        if len(points) < _FEW_POINTS:  # too few for a quantile: hide the fraction on average
            return heights > ndtri(1 - self.fraction) * np.sqrt(_WAVES / 2)
        rank = int((len(heights) - 1) * (1 - self.fraction))
        return heights > np.partition(heights, rank)[rank]


def gap_depth(points: np.ndarray, missing: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For a sample of the `missing` points, the distance to the nearest one that is `seen`."""
    if not len(missing) or not len(seen):
        return np.empty(0)
    gaps = points[missing[:: len(missing) // 1000 + 1]]
    return np.linalg.norm(points[tree_of(points).nearest_of(seen, gaps, 1)[:, 0]] - gaps, axis=1)
