"""The LSTM in the default scheme: a Gaussian predictive as prior and metric, and noise learnt as it runs.

Given a member's hidden path, the output layer is linear and Gaussian. So a member carries that
layer's mean and covariance in place of a draw, and integrates it out of the analysis of the rest.
The data have unit variance in each cell, so the constants below hold in any units.
"""

from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.gains import Gain
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.step import Schedule, Step
from lenkf_dist.methods.lstm.input_weights import Stage, advance_weights, initial_weights
from lenkf_dist.methods.lstm.online import Advance, Output
from lenkf_dist.models.lstm import Gates, Network, gate_features, read_out, times, with_one

INPUT_SD = 0.25  # of a gate's drive from the lags, under the prior
RECURRENT_SD = 0.25  # the same from the last ψ
BIAS_SD = 0.2
DRIFT = 0.04  # a weight's noise at each stage, as a share of its prior sd
MEMORY_SD = 0.3
HIDDEN_SD = 0.02
HIDDEN_SCALE = 0.2  # a typical |ψ|
READOUT_SD = 0.7
LEVEL_SD = 0.2  # of an output's bias
MEMORY_STAGES = 30  # the noise variances forget over about this many stages
LEAST_VARIANCE = 1e-4

_EXACT = Step(2.0, prior_is_metric=True)


class _MemberOperator(NamedTuple):
    matrix: np.ndarray  # one H for each member

    def apply(self, states: np.ndarray) -> np.ndarray:
        return times(self.matrix, states)


@dataclass(frozen=True)
class _MemberGain(Gain):
    """S Hᵀ (H S Hᵀ + I)⁻¹ with each member's own H and diagonal S."""

    operator: _MemberOperator
    variances: np.ndarray

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        matrix = self.operator.matrix
        cross = self.variances[:, :, None] * matrix.swapaxes(1, 2)
        gram = matrix @ cross + _EXACT.ridge * np.eye(matrix.shape[1])
        return (cross @ np.linalg.solve(gram, innovations[:, :, None]))[:, :, 0]


class _Units(NamedTuple):
    """The hidden layer at some pre-activations and noises: (members, 6, units), for η, i, f, o, ζ and ξ."""

    memory: np.ndarray
    hidden: np.ndarray
    slopes: np.ndarray  # of each unit's ψ in its own six

    @classmethod
    def at(cls, causes: np.ndarray, last_memory: np.ndarray) -> "_Units":
        gates = Gates.of(causes[:, :4].reshape(len(causes), -1))
        memory = gates.memory(last_memory) + causes[:, 4]
        slope = gates.hidden_slope(memory)
        slopes = np.hstack([gates.pull_back(last_memory, memory, slope, 1.0), slope, np.ones_like(slope)])
        return cls(memory, gates.hidden(memory) + causes[:, 5], slopes.reshape(causes.shape))


@dataclass(frozen=True)
class CalibratedTrainer:
    network: Network
    split: float
    schedule: Schedule
    iterations: int

    @property
    def _gate_sds(self) -> np.ndarray:
        units = self.network.hidden_units
        recurrent = np.full(units, RECURRENT_SD / (HIDDEN_SCALE * sqrt(units)))
        return np.r_[INPUT_SD / sqrt(self.network.input_shape[1]), recurrent, BIAS_SD]

    @property
    def _readout_prior(self) -> np.ndarray:
        units = self.network.hidden_units
        return np.diag(np.r_[np.full(units, READOUT_SD / (HIDDEN_SCALE * sqrt(units))), LEVEL_SD] ** 2)

    def start(self, noise: Noise) -> Arrays:
        count, units, cells = len(noise.members), self.network.hidden_units, self.network.cells
        return {
            "inputs": initial_weights(self.network.input_shape, float(self._gate_sds[0]), noise),
            "recurrent": self._gate_draws(noise, Stream.PARAMETER)[:, :, 1:],
            "readout": np.zeros((count, units + 1, cells), np.float32),
            "readout_covariance": np.tile(self._readout_prior, (count, 1, 1)),
            "memory": np.zeros((count, units)),
            "hidden": np.zeros((count, units)),
            "noise_variance": np.full(count, 0.5),
            "unexplained": np.ones((count, cells), np.float32),
            "sightings": np.zeros(cells, np.float32),
        }

    def advance(self, shard: Arrays, stage: Stage, noise: Noise, pool: list[Arrays]) -> Advance:
        count, units = shard["memory"].shape
        weights = np.concatenate([shard["along"][:, :, None], shard["recurrent"]], axis=2)
        weights += DRIFT * self._gate_draws(noise, Stream.FORECAST)
        features = gate_features(stage.length, shard["hidden"])
        cross = self._gate_sds**2 * features
        drive_variance = np.vecdot(cross, features)
        metric = np.column_stack([*[drive_variance] * 4, np.tile([MEMORY_SD**2, HIDDEN_SD**2], (count, 1))])[
            :, :, None
        ]
        shocks = np.sqrt(metric[:, 4:]) * noise.normal(Stream.START, 0, 2 * units).reshape(count, 2, units)
        start = np.concatenate([times(weights, features).reshape(count, 4, units), shocks], axis=1)
        hidden = _Units.at(start, shard["memory"]).hidden
        forecast = read_out(shard["readout"], hidden.astype(np.float32))

        covariance = shard["readout_covariance"] + DRIFT**2 * self._readout_prior
        variance = shard["noise_variance"] + np.vecdot(with_one(hidden), times(covariance, with_one(hidden)))
        causes = self._analyse(start, metric, variance, shard, stage, noise)
        memory, hidden, _ = _Units.at(causes, shard["memory"])
        pushes = (causes - start)[:, :4].reshape(count, -1) / drive_variance[:, None]
        weights += pushes[:, :, None] * cross[:, None, :]
        drift = DRIFT * self._gate_sds[0]
        inputs, along = advance_weights(
            shard["inputs"], weights[:, :, 0] - shard["along"], drift, stage, noise
        )

        fit = read_out(shard["readout"], hidden.astype(np.float32))
        moved = {
            "inputs": inputs,
            "along": along,
            "recurrent": weights[:, :, 1:].copy(),
            "memory": memory,
            "hidden": hidden,
        }
        moved |= _learn_readout(shard, covariance, with_one(hidden), stage.values - fit, stage.number)
        unexplained = shard["unexplained"].mean(axis=0)
        # γ given the network and y is exact: it takes the share α of what the network leaves unexplained.
        seen, spread = ~np.isnan(stage.values), self.split * unexplained
        fit = np.where(seen, fit + self.split * (stage.values - fit), fit)
        analysis = Output(fit, spread * (1 - self.split * seen))
        return Advance(moved, Output(forecast, spread), analysis, unexplained - spread)

    def _gate_draws(self, noise: Noise, stream: Stream) -> np.ndarray:
        rows, sds = 4 * self.network.hidden_units, self._gate_sds
        return sds * noise.normal(stream, 1, rows * len(sds)).reshape(-1, rows, len(sds))

    def _analyse(
        self,
        start: np.ndarray,
        metric: np.ndarray,
        variance: np.ndarray,
        shard: Arrays,
        stage: Stage,
        noise: Noise,
    ) -> np.ndarray:
        """Repeat the exact step from each member's own forecast, linearised where the last one ended."""
        operator, values = _compress(shard["readout"], stage.values, variance)
        normals, causes = noise.normal(Stream.ANALYSIS, 0, values.shape[1]), start
        for k in range(self.iterations):
            _, hidden, slopes = _Units.at(causes, shard["memory"])
            linear = hidden + (slopes * (start - causes)).sum(axis=1)
            gain = _MemberGain(operator, (metric * slopes**2).sum(axis=1))
            push = (_EXACT.analyse(linear, gain, values, normals) - linear) / gain.variances
            causes = causes + Step(self.schedule.at(k)).h * (start + metric * slopes * push[:, None] - causes)
        return causes


def _compress(
    readout: np.ndarray, values: np.ndarray, variance: np.ndarray
) -> tuple[_MemberOperator, np.ndarray]:
    """One whitened observation per hidden unit, with the likelihood of all the observed cells."""
    seen = ~np.isnan(values)
    weights = (readout[:, :-1] * seen).astype(float)
    gram = weights @ weights.swapaxes(1, 2) / variance[:, None, None]
    pull = times(weights, np.where(seen, values - readout[:, -1], 0).astype(float)) / variance[:, None]
    # The ridge stands for an observation too vague to matter, and lets few cells or none through.
    ridge = 1e-8 + 1e-12 * np.einsum("mii->m", gram)
    root = np.linalg.cholesky(gram + ridge[:, None, None] * np.eye(gram.shape[1]))
    return _MemberOperator(root.swapaxes(1, 2)), np.linalg.solve(root, pull[:, :, None])[:, :, 0]


def _learn_readout(
    shard: Arrays, covariance: np.ndarray, features: np.ndarray, errors: np.ndarray, stage: int
) -> Arrays:
    """The Kalman update of the output layer, and one stochastic-approximation step for the noise."""
    seen = ~np.isnan(errors[0])
    errors, noise = np.where(seen, errors, 0), shard["noise_variance"]
    cross = times(covariance, features)
    variance = noise + np.vecdot(features, cross)
    gain = cross / variance[:, None]
    readout = gain.astype(np.float32)[:, :, None] * errors[:, None, :]
    readout += shard["readout"]
    squares, share = errors**2, noise / variance
    implied = squares.sum(axis=1) * share**2 + seen.sum() * noise * (1 - share)
    noise = noise + (implied - seen.sum() * noise) / (len(seen) * min(stage + 2, MEMORY_STAGES))
    sightings = shard["sightings"] + seen
    rate = seen / np.minimum(sightings + 4, MEMORY_STAGES)
    return {
        "readout": readout,
        # Cells share one covariance: the average over those that were seen and those that were not.
        "readout_covariance": covariance - seen.mean() * gain[:, :, None] * cross[:, None, :],
        "noise_variance": np.maximum(noise, LEAST_VARIANCE),
        "unexplained": shard["unexplained"] + rate * (squares - shard["unexplained"]),
        "sightings": sightings,
    }
