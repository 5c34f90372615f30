"""Unknown parameters of a dynamic model, as the model and its estimators both know them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Z95
from lenkf_dist.core.stage import AdditiveModel

OBSERVATION_NOISE, MODEL_NOISE = VARIANCES = ("observation_noise", "model_noise")


@dataclass(frozen=True)
class Unknown:
    """Estimators work with an offset from the start, in scales. A variance moves in its logarithm."""

    name: str
    start: float
    scale: float

    def value(self, offset: Any) -> Any:
        shift = self.scale * offset
        return self.start * np.exp(shift) if self.name in VARIANCES else self.start + shift

    def trace(self, offset: float, sd: float) -> Arrays:
        """The estimate and its 95% interval, as a record holds them."""
        ends = {"": 0, "_lower": -Z95, "_upper": Z95}
        return {f"{self.name}_trace{end}": np.asarray(self.value(offset + z * sd)) for end, z in ends.items()}


def values_at(unknowns: tuple[Unknown, ...], offsets: np.ndarray) -> dict[str, float]:
    return {one.name: float(one.value(offset)) for one, offset in zip(unknowns, offsets, strict=True)}


def traces(unknowns: tuple[Unknown, ...], offsets: np.ndarray, sds: np.ndarray) -> Arrays:
    parts = (one.trace(offset, sd) for one, offset, sd in zip(unknowns, offsets, sds, strict=True))
    return {name: value for part in parts for name, value in part.items()}


class Tunable(AdditiveModel):
    def at(self, values: dict[str, float]) -> "Tunable":
        """The model with these parameters, and with its noises scaled to these mean variances."""
        raise NotImplementedError
