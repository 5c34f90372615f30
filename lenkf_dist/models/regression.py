"""The linear regression function."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lenkf_dist.core.noise import Noise
from lenkf_dist.core.regression import Pullback, Regression

INTERCEPT = "intercept"


@dataclass(frozen=True)
class LinearModel(Regression):
    """(x − centre)·β + intercept, once for each of `classes` if there are any.

    Centring keeps the digits of columns that are far from zero. It changes only the intercept.
    """

    columns: Sequence[str]
    centre: np.ndarray | None  # None: no intercept
    dtype: np.dtype
    classes: Sequence[str] = ()
    level: float = 0.0  # where the intercept starts
    is_linear = True

    @cached_property
    def names(self) -> list[str]:
        terms = [*self.columns, *[INTERCEPT] * (self.centre is not None)]
        return [f"{term}[{label}]" for label in self.classes for term in terms] or terms

    @property
    def coefficients(self) -> np.ndarray:
        """Which parameters are not intercepts."""
        terms = np.arange(len(self.columns) + (self.centre is not None))
        return np.tile(terms < len(self.columns), len(self.classes) or 1)

    def start(self, noise: Noise) -> np.ndarray:
        return np.tile(np.where(self.coefficients, 0.0, self.level), (len(noise.members), 1))

    def features(self, x: np.ndarray) -> np.ndarray:
        if self.centre is None:
            return x.astype(self.dtype, copy=False)
        design = np.ones((len(x), x.shape[1] + 1), self.dtype)
        np.subtract(x, self.centre.astype(self.dtype, copy=False), out=design[:, :-1])
        return design

    def evaluate(self, states: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        outputs = states.reshape(-1, features.shape[1]) @ features.T
        if not self.classes:
            return outputs, lambda cotangents: cotangents @ features

        def pullback(cotangents: np.ndarray) -> np.ndarray:
            return (cotangents.swapaxes(1, 2).reshape(outputs.shape) @ features).reshape(states.shape)

        return outputs.reshape(len(states), -1, len(features)).swapaxes(1, 2), pullback

    def jacobian(self, point: np.ndarray, features: np.ndarray) -> np.ndarray:
        return features

    def reported(self, states: np.ndarray) -> np.ndarray:
        if self.centre is None or not self.centre.any():
            return states
        terms = states.reshape(-1, len(self.columns) + 1).astype(float)
        terms[:, -1] -= terms[:, :-1] @ self.centre.astype(self.dtype)
        return terms.reshape(states.shape)
