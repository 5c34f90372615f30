"""Algorithm 4's importance resampling for the LSTM: from the pool, or proved to pick each member itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.step import Step
from lenkf_dist.models.lstm.input_weights import Inputs, advance_weights
from lenkf_dist.models.lstm.network import Gates, Lstm, gate_features

# Each of the proof's three tail bounds fails with a chance below exp(−60) per pair of members and iteration.
_LOG_ODDS = 60.0


def load_core(network: Lstm, shard: Arrays) -> np.ndarray:
    """A shard's flat states, with the input weights' component along this stage's z."""
    states = shard["core"].copy()
    network.split(states).gates[:, :, 0] = shard["along"]
    return states


def noise_shares(steps: Sequence[Step], variance: float) -> np.ndarray:
    """The weight of the start's normals, then each iteration's, in a free component's change over a stage."""
    shares = np.array([sqrt(variance)])
    for step in steps:
        shares = np.append(shares * (1 - step.h / variance), step.forecast_sd)
    return shares


def energy_allowance(network: Lstm, stage: int, widest: float) -> float:
    """A member whose energy under its own last sample is below this cannot be given another ancestor.

    In each of the last τ stages, every member drew noise of variance at least σ² across the inputs z
    that were seen. So on the n dimensions across all of them, two members are a distance uσ apart
    with u² ≥ 2τ χ²(n), bounded below as by Laurent and Massart (2000). A member's own move there is
    independent, with sd at most `widest` σ, so those dimensions alone cost any other ancestor an
    energy of u²/2 − u `widest` Z, for a standard normal Z.
    """
    rows, width = network.input_shape
    draws = min(stage + 1, (width - 1) // 2)
    dimensions = rows * (width - draws - 1)
    distance = sqrt(2 * draws * max(dimensions - 2 * sqrt(dimensions * _LOG_ODDS), 0))
    return distance**2 / 2 - distance * widest * sqrt(2 * _LOG_ODDS) - _LOG_ODDS


@dataclass
class AncestorPool:
    """Every member's last sample, and one shard's input weights across z as the iterations move them."""

    network: Lstm
    variance: float
    stage: Inputs
    noise: Noise
    shares: np.ndarray
    shards: list[Arrays]

    def __post_init__(self) -> None:
        self.cores = np.concatenate([load_core(self.network, shard) for shard in self.shards])
        self.pool = np.concatenate([self._across(shard["inputs"]) for shard in self.shards])
        # Conditioning the iterations' noise on the single draw of a run without the pool keeps its law,
        # and makes the two runs agree until an ancestor changes. Choosing between them then biases nothing.
        zeros = np.zeros((len(self.noise.members), *self.network.input_shape), np.float32)
        total = float(np.linalg.norm(self.shares))
        single = self._across(advance_weights(zeros, zeros[:, :, 0], total, self.stage, self.noise)[0])
        free = sum(share * self._free_normals(k) for k, share in enumerate(self.shares))
        self.correction = (single - free) / total**2
        self.across = self.pool[self.noise.members] + sqrt(self.variance) * self._normals(0)

    def resample(self, states: np.ndarray, step: Step, iteration: int) -> np.ndarray:
        """Draw an ancestor for each member, and take the forecast step across z with it."""
        log_weights = -self.energies(states) / self.variance
        totals = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
        chosen = (totals < self.noise.uniform(Stream.ANCESTOR, iteration, 1) * totals[:, -1:]).sum(axis=1)
        drift = (self.pool[chosen] - self.across) / self.variance
        self.across = step.forecast(self.across, drift, self._normals(iteration + 1))
        return self.cores[chosen]

    def energies(self, states: np.ndarray) -> np.ndarray:
        """−σ² log π(member | ancestor) for every pair, up to a constant for each member."""
        now, last = self.network.split(states), self.network.split(self.cores)
        gates = Gates.of(gate_features(self.stage.length, last.hidden) @ now.gates.swapaxes(1, 2))
        memory, count = now.memory[:, None], self.network.core_weights
        errors = (memory - gates.memory(last.memory)) ** 2 + (now.hidden[:, None] - gates.hidden(memory)) ** 2
        energies = errors.sum(axis=2, dtype=float) / 2
        for own, others in (states[:, :count], self.cores[:, :count].astype(float)), (self.across, self.pool):
            energies += np.vecdot(others, others) / 2 - own @ others.T
        return energies

    def input_weights(self, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole input weights, and their components along the next stage's z."""
        across = self.across.reshape(*along.shape, -1)
        weights = (across + along[:, :, None] * self.stage.direction).astype(np.float32)
        return weights, weights @ self.stage.next_direction

    def _across(self, weights: np.ndarray) -> np.ndarray:
        direction = self.stage.direction.astype(float)
        return (weights - (weights @ direction)[:, :, None] * direction).reshape(len(weights), -1)

    def _free_normals(self, draw: int) -> np.ndarray:
        normals = self.noise.normal(Stream.LATENT, draw, self.pool.shape[1])
        return self._across(normals.reshape(-1, *self.network.input_shape))

    def _normals(self, draw: int) -> np.ndarray:
        return self._free_normals(draw) + self.shares[draw] * self.correction
