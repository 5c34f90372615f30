"""Cloud-like patches to hide, so that errors are measured in gaps and not beside a neighbour."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from lenkf_dist.core.noise import generator

_WAVES = 12
_FEW_POINTS = 200


class Hiding(Protocol):
    @property
    def stages(self) -> range | None: ...

    def hides(self, stage: int, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For each of these observed `cells`, out of all the `points`."""


@dataclass(frozen=True)
class Patches:
    """Where a sum of random waves is highest. The waves differ at every stage."""

    fraction: float
    scale: float  # about a patch's radius
    seed: int
    stream: int
    stages: range | None = None  # None: all

    def hides(self, stage: int, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.cover(stage, points[cells])

    def cover(self, stage: int, points: np.ndarray) -> np.ndarray:
        if self.stages is not None and stage not in self.stages:
            return np.zeros(len(points), bool)
        rng = generator(self.seed, self.stream, stage)
        frequencies, shifts = (
            rng.normal(0, 1 / self.scale, (points.shape[1], _WAVES)),
            rng.uniform(0, 2 * np.pi, _WAVES),
        )
        heights = np.cos((frequencies.T @ points.T + shifts[:, None]).astype(np.float32)).sum(axis=0)
        if len(points) < _FEW_POINTS:  # too few for a quantile: hide the fraction on average
            return heights > ndtri(1 - self.fraction) * np.sqrt(_WAVES / 2)
        rank = int((len(heights) - 1) * (1 - self.fraction))
        return heights > np.partition(heights, rank)[rank]


def gap_depth(points: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """For a sample of the missing points, the distance to the nearest one that is not."""
    if missing.all() or not missing.any():
        return np.empty(0)
    gaps = points[missing]
    return KDTree(points[~missing], balanced_tree=False).query(gaps[:: len(gaps) // 1000 + 1])[0]
