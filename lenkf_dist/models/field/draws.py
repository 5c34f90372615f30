"""From a backward pass's members to draws whose sums over gaps vary as much as real errors do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.reduction import Reduce, Sums
from lenkf_dist.core.stage import Conclusion
from lenkf_dist.models.field.model import FieldModel
from lenkf_dist.models.field.series import FieldSeries

_RIDGE = 0.1  # about the least that a cell's neighbours are worth, in values


@dataclass(frozen=True)
class DrawScores:
    """Each method gives standard normals, with a row for each draw."""

    model: FieldModel
    seed: int
    count: int

    def own(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """From each shard's members."""
        members = np.concatenate(parts)
        anomalies = members - members.mean(axis=0)
        return anomalies[: self.count] / np.sqrt(np.square(anomalies).mean(axis=0) + 1e-30)

    @cached_property
    def lasting(self) -> np.ndarray:
        """The same at all stages, and correlated in space as the model error is."""
        error, noise = self.model.fit.dynamics.error(1), Noise(self.seed, 0, range(self.count))
        return error.colour(noise.normal(Stream.BACKWARD, 1, self.model.series.size)) / np.sqrt(
            error.variances
        )

    def common(self, stage: int) -> np.ndarray:
        """The same in all cells."""
        return Noise(self.seed, stage, range(self.count)).centred(Stream.COMMON, 0, 1)

    def mixed(self, conclusion: Conclusion, parts: Sequence[np.ndarray]) -> np.ndarray:
        coherence, is_gap = self.model.fit.coherence, np.ones(self.model.series.size)
        is_gap[self.model.series.read(conclusion.stage).cells] = 0
        scores = blend(self.own(parts), self.common(conclusion.stage), is_gap * coherence.common)
        return blend(scores, self.lasting, is_gap * np.maximum(conclusion.lasting, coherence.lasting))


def gap_leverages(series: FieldSeries, basis: np.ndarray, reduce: Reduce) -> np.ndarray:
    """For each cell, the variance of its fitted mean, averaged over its gaps, if each value's is 1.

    It is 1 / count if the gaps are spread evenly, and several times that if they favour a season.
    """
    terms = basis.shape[1]
    blocks = series.blocks(len(basis), effort=1 / max(terms / 2, 1))
    (gram,) = reduce("placing the gaps", partial(_gram, series, basis), blocks)
    missed = (basis.sum(axis=0) - gram[:, 0]) / np.maximum(len(basis) - gram[:, 0, :1], 1)
    solved = np.linalg.solve(gram + _RIDGE * np.eye(terms), missed[..., None])[..., 0]
    return np.minimum((missed * solved).sum(axis=1), 1)


def _gram(series: FieldSeries, basis: np.ndarray, stages: range) -> Sums:
    gram = np.zeros((series.size, *basis.shape[1:] * 2))
    for stage in stages:
        gram[series.read(stage).cells] += np.outer(basis[stage], basis[stage])
    return (gram,)


def blend(scores: np.ndarray, others: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    return np.sqrt(1 - share) * scores + np.sqrt(share) * others
