"""The paper's Bayesian neural network: leaky ReLU layers, and inputs selected by connectivity.

Each layer's weights are stored unit by unit, a unit's bias last. The first layer is one matrix
product for all members; the others are too small for BLAS, and run in Numba along the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from lenkf_dist.compiled import compiled
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.regression import Pullback, Regression

_LEAK = np.float32(0.1)


@dataclass(frozen=True)
class Network(Regression):
    """level + scale · net((x − input_centre) / input_scale), in float32."""

    columns: Sequence[str]
    hidden: tuple[int, ...]
    input_centre: np.ndarray
    input_scale: np.ndarray
    level: float = 0.0
    scale: float = 1.0
    is_multimodal = True

    @cached_property
    def widths(self) -> np.ndarray:
        return np.array([len(self.columns), *self.hidden, 1])

    @cached_property
    def names(self) -> list[str]:
        names = []
        for layer, (before, after) in enumerate(pairwise(self.widths), 1):
            sources = self.columns if layer == 1 else range(1, before + 1)
            for unit in range(1, after + 1):
                names += [*(f"w{layer}[{source},{unit}]" for source in sources), f"b{layer}[{unit}]"]
        return names

    @property
    def constants(self) -> dict[str, np.ndarray | float]:
        inputs = {"input_centre": self.input_centre, "input_scale": self.input_scale}
        return {**inputs, "output_level": self.level, "output_scale": self.scale}

    def start(self, noise: Noise) -> np.ndarray:
        # Smaller than He's, with which the first steps of the printed algorithm blow up.
        sds = 0.6 / np.sqrt(self.widths[:-1] + 1)
        per_weight = np.repeat(sds, (self.widths[:-1] + 1) * self.widths[1:])
        return per_weight * noise.normal(Stream.START, 0, len(per_weight))

    def features(self, x: np.ndarray) -> np.ndarray:
        design = np.ones((len(x), x.shape[1] + 1), np.float32)
        np.divide(x - self.input_centre, self.input_scale, out=design[:, :-1])
        return design

    def evaluate(self, states: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        states, (rows, width) = np.ascontiguousarray(states, np.float32), features.shape
        members, first = len(states), self.hidden[0] * width
        entering = (states[:, :first].reshape(-1, width) @ features.T).reshape(members, -1, rows)
        units = np.empty((members, sum(self.hidden) + 1, rows), np.float32)
        _forward(states, self.widths, entering, units)

        def pullback(cotangents: np.ndarray) -> np.ndarray:
            gradient, errors = np.empty_like(states), np.empty_like(entering)
            scaled = np.ascontiguousarray(cotangents * self.scale, np.float32)
            _backward(states, self.widths, units, scaled, gradient, errors)
            gradient[:, :first] = (errors.reshape(-1, rows) @ features).reshape(members, first)
            return gradient

        return self.level + self.scale * units[:, -1].astype(float), pullback

    def connection(self, inclusion: np.ndarray, noise: Noise) -> np.ndarray:
        return self.connected(noise.uniform(Stream.PARAMETER, 1, inclusion.shape[1]) < inclusion)

    def connected(self, present: np.ndarray) -> np.ndarray:
        """For each row of flags on the weights, which inputs have a path to the output."""
        reaches, stop = np.ones((len(present), 1), bool), present.shape[1]
        for before, after in reversed(list(pairwise(self.widths))):
            start = stop - (before + 1) * after
            links = present[:, start:stop].reshape(-1, after, before + 1)[:, :, :-1]
            reaches, stop = (links & reaches[:, :, None]).any(axis=1), start
        return reaches


@compiled(nogil=True, fastmath={"contract"})
def _forward(states: np.ndarray, widths: np.ndarray, entering: np.ndarray, units: np.ndarray) -> None:
    """Fill `units` (members, units, rows) with each hidden unit's activation, then the output."""
    rows = units.shape[2]
    for member in range(len(states)):
        for unit in range(widths[1]):
            source, target = entering[member, unit], units[member, unit]
            for r in range(rows):
                target[r] = max(source[r], _LEAK * source[r])
        weight, below = (widths[0] + 1) * widths[1], 0
        for layer in range(2, len(widths)):
            before = widths[layer - 1]
            for unit in range(widths[layer]):
                target, bias = units[member, below + before + unit], states[member, weight + before]
                for r in range(rows):
                    target[r] = bias
                for k in range(before):
                    source, w = units[member, below + k], states[member, weight + k]
                    for r in range(rows):
                        target[r] += w * source[r]
                if layer < len(widths) - 1:
                    for r in range(rows):
                        target[r] = max(target[r], _LEAK * target[r])
                weight += before + 1
            below += before


@compiled(nogil=True, fastmath={"contract", "reassoc", "nsz"})
def _backward(
    states: np.ndarray,
    widths: np.ndarray,
    units: np.ndarray,
    cotangents: np.ndarray,
    gradient: np.ndarray,
    first_errors: np.ndarray,
) -> None:
    """Fill the later layers' `gradient`, and the errors of the first layer's sums."""
    rows, errors = units.shape[2], np.empty(units.shape[1:], np.float32)
    for member in range(len(states)):
        errors[:] = 0
        for r in range(rows):
            errors[-1, r] = cotangents[member, r]
        weight, top = states.shape[1], len(errors)
        for layer in range(len(widths) - 1, 1, -1):
            before, after = widths[layer - 1], widths[layer]
            weight, top = weight - (before + 1) * after, top - after
            for unit in range(after):
                error, at, total = errors[top + unit], weight + unit * (before + 1), np.float32(0)
                for r in range(rows):
                    total += error[r]
                gradient[member, at + before] = total
                for k in range(before):
                    source, passed = units[member, top - before + k], errors[top - before + k]
                    w, total = states[member, at + k], np.float32(0)
                    for r in range(rows):
                        total += error[r] * source[r]
                        passed[r] += w * error[r]
                    gradient[member, at + k] = total
            for k in range(before):
                source, passed = units[member, top - before + k], errors[top - before + k]
                target = first_errors[member, k] if layer == 2 else passed
                for r in range(rows):
                    target[r] = passed[r] * (np.float32(1) if source[r] >= 0 else _LEAK)
