"""What a sampler asks of a table's rows, of a regression function and of the prior of its parameters.

Parameters are (members, parameters), features (rows, features), and outputs (members, rows, *latent_shape).
A model or a prior that subclasses its protocol takes the defaults given here.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from lenkf_dist.core.noise import Noise
from lenkf_dist.errors import kw

_BOOLE, _SIMPSON = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, 4, 2, 4, 1]) / 12

Pullback = Callable[[np.ndarray], np.ndarray]
"""Cotangents, shaped as the outputs, to gradients of shape (members, parameters)."""


_MOST_HALVINGS = 6
IF_CALLS_FAIL = f"mend it, give it bounds, or pass {kw('replace_failed', True)} to refuse such parameters"


def shown(parameters: np.ndarray) -> str:
    """For a message."""
    return np.array2string(parameters, 10_000, 6, threshold=12, separator=", ")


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

    @property
    def is_opaque(self) -> bool:
        """The user's code: it may be slow, and its units are unknown."""
        return False

    @property
    def has_gradient(self) -> bool:
        """Without one it is a black box, whose calls are the cost and whose pullback must not be used."""
        return True

    @property
    def is_vectorized(self) -> bool:
        """Many states cost little more than one."""
        return True

    @property
    def is_truncated(self) -> bool:
        """It does not admit all states."""
        return False

    @property
    def is_ordered(self) -> bool:
        """A state holds the weights of a prior's modes, with those of most variance first."""
        return False

    @property
    def precision(self) -> float:
        """The relative rounding of its outputs."""
        return float(np.finfo(float).eps)

    @property
    def names(self) -> Sequence[str]:
        """Of the parameters."""

    @property
    def size(self) -> int:
        """Of a state."""
        return len(self.names)

    @property
    def coefficients(self) -> np.ndarray:
        """Which parameters a prior covers. The others are flat."""
        return np.ones(len(self.names), bool)

    @property
    def constants(self) -> dict[str, np.ndarray | float]:
        """What a result must hold besides the draws to rebuild it: numbers, or one for each predictor."""
        return {}

    @property
    def is_standardised(self) -> np.ndarray:
        """Which components of a state have 1 as their natural scale, whatever the user's units."""
        return np.zeros(self.size, bool)

    @property
    def is_logarithm(self) -> np.ndarray:
        """Which of those are the logarithm of a distance from a bound."""
        return np.zeros(self.size, bool)

    def start(self, noise: Noise) -> np.ndarray:
        """The members' first parameters, in float64."""

    def features(self, x: np.ndarray) -> np.ndarray:
        """Whatever `evaluate` needs of a batch's predictors. States should take its dtype."""

    def evaluate(self, states: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]: ...

    def jacobian(self, point: np.ndarray, features: np.ndarray) -> np.ndarray:
        """(rows, parameters), of any one class's output in its own parameters."""
        return self.evaluate(np.tile(point, (len(features), 1)), features)[1](np.eye(len(features)))

    def slopes(
        self,
        states: np.ndarray,
        outputs: np.ndarray,
        features: np.ndarray,
        directions: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        """(members, directions, rows): the outputs' derivatives, by a difference of each member's step."""
        ahead = states[:, None] + steps[:, None, None] * directions
        moved = self.evaluate(ahead.reshape(-1, states.shape[1]), features)[0]
        return (moved.reshape(*ahead.shape[:2], -1) - outputs[:, None]) / steps[:, None, None]

    def admits(self, states: np.ndarray) -> np.ndarray:
        """Which states are within the bounds. The others cost no call, and their outputs are NaN."""
        return np.ones(len(states), bool)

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

    def rise(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """log prior(after) − log prior(before) for each row. By default the gradient is integrated."""
        return _integrated(self.gradient, before, after, _MOST_HALVINGS)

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


def _integrated(
    gradient: Callable[[np.ndarray], np.ndarray], before: np.ndarray, after: np.ndarray, halvings: int
) -> np.ndarray:
    """Along each row's line by Boole's rule, in halves where Simpson's disagrees."""
    steps = after - before
    points = before + np.linspace(0, 1, 5)[:, None, None] * steps
    slopes = np.vecdot(gradient(points.reshape(-1, steps.shape[1])).reshape(points.shape), steps)
    rise = _BOOLE @ slopes
    if halvings and (rough := np.abs(rise - _SIMPSON @ slopes) > 0.01).any():
        ends = points[::2, rough]
        halves = _integrated(gradient, np.vstack(ends[:2]), np.vstack(ends[1:]), halvings - 1)
        rise[rough] = halves.reshape(2, -1).sum(axis=0)
    return rise
