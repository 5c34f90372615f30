"""The paper's LSTM (section 5.2) as a state-space model, with its gradients. Rows are members.

The input weights meet the data only through W z. So the gates here hold just W's component along z,
as the weight of one feature |z|, and the whole of W is kept beside them (input_weights.py).
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Core(NamedTuple):
    """Views of a flat state. With s hidden units and d cells, after the members' axis:"""

    gates: np.ndarray  # (4s, s + 2): rows η, i, f, o; columns |z|, the last ψ, 1
    readout: np.ndarray  # (s + 1, d): the output weights, then the biases
    memory: np.ndarray  # (s,): c
    hidden: np.ndarray  # (s,): ψ
    fit: np.ndarray  # (d,): γ


@dataclass(frozen=True)
class Lstm:
    cells: int
    hidden_units: int
    lags: int

    @property
    def input_shape(self) -> tuple[int, int]:
        return 4 * self.hidden_units, self.lags * self.cells

    @property
    def core_weights(self) -> int:
        """How many of the flat state's first components are weights."""
        units = self.hidden_units
        return 4 * units * (units + 2) + (units + 1) * self.cells

    @property
    def core_size(self) -> int:
        return self.core_weights + 2 * self.hidden_units + self.cells

    @property
    def state_size(self) -> int:
        rows, width = self.input_shape
        return self.core_size + rows * (width - 1)

    def split(self, states: np.ndarray) -> Core:
        units, weights, count = self.hidden_units, self.core_weights, len(states)
        edges = [0, 4 * units * (units + 2), weights, weights + units, weights + 2 * units, None]
        gates, readout, *rest = (states[:, start:stop] for start, stop in pairwise(edges))
        return Core(gates.reshape(count, 4 * units, -1), readout.reshape(count, units + 1, -1), *rest)


class Gates(NamedTuple):
    candidate: np.ndarray  # η
    admit: np.ndarray  # i
    keep: np.ndarray  # f
    show: np.ndarray  # o

    @classmethod
    def of(cls, drive: np.ndarray) -> "Gates":
        """From the pre-activations, (..., 4s)."""
        units = drive.shape[-1] // 4
        opened = expit(drive[..., units:])
        return cls(np.tanh(drive[..., :units]), *(opened[..., k * units : (k + 1) * units] for k in range(3)))

    def memory(self, last_memory: np.ndarray) -> np.ndarray:
        return self.admit * self.candidate + self.keep * last_memory

    def hidden(self, memory: np.ndarray) -> np.ndarray:
        return self.show * np.tanh(memory)

    def hidden_slope(self, memory: np.ndarray) -> np.ndarray:
        """∂ψ/∂c"""
        return self.show * (1 - np.tanh(memory) ** 2)

    def pull_back(
        self,
        last_memory: np.ndarray,
        memory: np.ndarray,
        on_memory: np.ndarray,
        on_hidden: np.ndarray | float,
    ) -> np.ndarray:
        """The gradient in the pre-activations, from those in c and, at a fixed c, in ψ."""
        candidate, admit, keep, show = self
        parts = [
            on_memory * admit * (1 - candidate**2),
            on_memory * candidate * admit * (1 - admit),
            on_memory * last_memory * keep * (1 - keep),
            on_hidden * np.tanh(memory) * show * (1 - show),
        ]
        return np.concatenate(parts, axis=-1)


def with_one(hidden: np.ndarray) -> np.ndarray:
    return np.concatenate([hidden, np.ones_like(hidden[:, :1])], axis=1)


def gate_features(length: float, last_hidden: np.ndarray) -> np.ndarray:
    return np.concatenate([np.full_like(last_hidden[:, :1], length), with_one(last_hidden)], axis=1)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each member's matrix times its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def read_out(readout: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    return (with_one(hidden)[:, None, :] @ readout)[:, 0]


def transition_gradient(
    network: Lstm, states: np.ndarray, ancestors: np.ndarray, length: float, split: float
) -> tuple[np.ndarray, np.ndarray]:
    """σ² ∇ log π(x | ancestor, z), and for each member σ² times the energy that depends on the ancestor.

    Weights, c and ψ have noise variance σ², and γ has `split` σ².
    """
    now, last = network.split(states), network.split(ancestors)
    features = gate_features(length, last.hidden)
    gates = Gates.of(times(now.gates, features))
    memory_error = now.memory - gates.memory(last.memory)
    hidden_error = now.hidden - gates.hidden(now.memory)
    fit_error = (now.fit - read_out(now.readout, now.hidden)) / split

    gradient = ancestors - states
    errors = gradient[:, : network.core_weights], memory_error, hidden_error
    energy = np.sum([np.vecdot(error, error) for error in errors], axis=0) / 2
    parts = network.split(gradient)
    on_drive = gates.pull_back(last.memory, now.memory, memory_error, hidden_error)
    parts.gates[:] += on_drive[:, :, None] * features[:, None, :]
    parts.readout[:] += with_one(now.hidden)[:, :, None] * fit_error[:, None, :]
    parts.memory[:] = hidden_error * gates.hidden_slope(now.memory) - memory_error
    parts.hidden[:] = times(now.readout[:, :-1], fit_error) - hidden_error
    parts.fit[:] = -fit_error
    return gradient, energy


def run_forward(now: Core, last: Core, length: float) -> Gates:
    """Set `now`'s c, ψ and γ from its weights, without noise."""
    gates = Gates.of(times(now.gates, gate_features(length, last.hidden)))
    now.memory[:] = gates.memory(last.memory)
    now.hidden[:] = gates.hidden(now.memory)
    now.fit[:] = read_out(now.readout, now.hidden)
    return gates


def fit_gradient(
    network: Lstm, states: np.ndarray, last: Core, length: float, values: np.ndarray
) -> np.ndarray:
    """The gradient of −|y − output|²/2 in the weights, through this stage only. NaN in y counts nothing."""
    now, gradient = network.split(states.copy()), np.zeros_like(states)
    gates = run_forward(now, last, length)
    error = np.where(np.isnan(values), 0, values - now.fit)
    on_hidden = times(now.readout[:, :-1], error)
    on_drive = gates.pull_back(last.memory, now.memory, on_hidden * gates.hidden_slope(now.memory), on_hidden)
    parts = network.split(gradient)
    parts.gates[:] = on_drive[:, :, None] * gate_features(length, last.hidden)[:, None, :]
    parts.readout[:] = with_one(now.hidden)[:, :, None] * error[:, None, :]
    return gradient
