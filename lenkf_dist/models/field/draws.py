"""From a backward pass's members to draws whose sums over gaps vary as much as real errors do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.stage import Conclusion
from lenkf_dist.models.field.model import FieldModel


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


def blend(scores: np.ndarray, others: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    return np.sqrt(1 - share) * scores + np.sqrt(share) * others
