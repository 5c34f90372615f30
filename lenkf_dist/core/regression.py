"""What a sampler asks of a table's rows, of a regression function and of the prior of its parameters.

Parameters are (members, parameters), features (rows, features), and outputs (members, rows, *latent_shape).
A model or a prior that subclasses its protocol takes the defaults given here.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from lenkf_dist.core.noise import Noise

Pullback = Callable[[np.ndarray], np.ndarray]
"""Cotangents, shaped as the outputs, to gradients of shape (members, parameters)."""


class Chunk(NamedTuple):
    """A uniform sample of the table. Treat its arrays as read-only."""

    x: np.ndarray  # (n, p)
    y: np.ndarray  # (n,) float64; indices into the table's categories if there are any
    noise_sd: np.ndarray | None  # (n,)
    row: np.ndarray  # (n,) positions in the source, from 0, counting dropped rows


class Regression(Protocol):
    """G(θ; x)."""

    is_linear: ClassVar[bool] = False  # the features are the Jacobian, so all members can share a gain
    is_multimodal: ClassVar[bool] = False  # by construction, so no Gaussian approximates its posterior
    is_opaque: ClassVar[bool] = False  # the user's code: it may be slow, and its units are unknown

    @property
    def names(self) -> Sequence[str]:
        """Of the parameters."""

    @property
    def coefficients(self) -> np.ndarray:
        """Which parameters a prior covers. The others are flat."""
        return np.ones(len(self.names), bool)

    @property
    def constants(self) -> dict[str, np.ndarray | float]:
        """What a result must hold besides the draws to rebuild it: numbers, or one for each predictor."""
        return {}

    def start(self, noise: Noise) -> np.ndarray:
        """The members' first parameters, in float64."""

    def features(self, x: np.ndarray) -> np.ndarray:
        """Whatever `evaluate` needs of a batch's predictors. States should take its dtype."""

    def evaluate(self, states: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]: ...

    def jacobian(self, point: np.ndarray, features: np.ndarray) -> np.ndarray:
        """(rows, parameters), of any one class's output in its own parameters."""
        return self.evaluate(np.tile(point, (len(features), 1)), features)[1](np.eye(len(features)))

    def checked(self, point: np.ndarray, x: np.ndarray) -> "Regression":
        """The model, once its derivatives at `point` can be trusted."""
        return self

    def reported(self, states: np.ndarray) -> np.ndarray:
        """The parameters as the user knows them."""
        return states

    def connection(self, inclusion: np.ndarray, noise: Noise) -> np.ndarray | None:
        """If it has layers: (members, predictors), which reach the output in one draw of the selection."""
        return None


class ParameterPrior(Protocol):
    """π(θ). A precision of 0 is flat."""

    is_normal: ClassVar[bool] = False  # so its curvature is the same everywhere

    def gradient(self, states: np.ndarray) -> np.ndarray:
        """∇log prior at each row, as a new array."""

    def curvature(self, states: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The precision of a Gaussian that resembles the prior within `spread` of the rows.

        It is a matrix, or a vector if it is diagonal.
        """

    def relaxed(self) -> "ParameterPrior":
        """The prior under which to find a first mode, where ascent under this one would be trapped."""
        return self

    def inclusion(self, states: np.ndarray) -> np.ndarray | None:
        """The chance that each parameter is selected, given its value, if the prior selects."""
        return None
