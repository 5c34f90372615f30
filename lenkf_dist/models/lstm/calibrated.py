"""The LSTM in the default scheme: a Gaussian predictive as prior and metric, and noise learnt as it runs.

It is ours. Given a member's hidden path, the output layer is linear and Gaussian. So a member carries that
layer's mean and covariance in place of a draw, and integrates it out of the analysis of the rest.
The data have unit variance in each cell, so the constants below hold in any units.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.gains import Gain
from lenkf_dist.core.moments import Moments
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Analysis, Blocks
from lenkf_dist.core.step import FULL_STEP, Schedule, Step, Update
from lenkf_dist.models.lstm.input_weights import Inputs, advance_weights, initial_weights
from lenkf_dist.models.lstm.model import LstmModel, LstmPlan, Outputs, Transition
from lenkf_dist.models.lstm.network import Gates, gate_features, read_out, times, with_one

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


@dataclass(frozen=True)
class _MemberOperator:
    """Each member's own H: the output layer's, times the hidden layer's slopes in its causes."""

    matrix: np.ndarray  # (members, units, units)
    slopes: np.ndarray  # (members, 6, units)

    def apply(self, states: np.ndarray) -> np.ndarray:
        return times(self.matrix, (self.slopes * states.reshape(self.slopes.shape)).sum(axis=1))


@dataclass(frozen=True)
class _MemberGain(Gain):
    """M Hᵀ (H M Hᵀ + I)⁻¹, with each member's own H and diagonal M."""

    operator: _MemberOperator
    metric: np.ndarray  # (members, 6, 1)

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        matrix, slopes = self.operator.matrix, self.operator.slopes
        variances = (self.metric * slopes**2).sum(axis=1)
        gram = (matrix * variances[:, None]) @ matrix.swapaxes(1, 2) + np.eye(matrix.shape[1])
        pull = np.linalg.solve(gram, innovations[:, :, None]).swapaxes(1, 2) @ matrix
        return (self.metric * slopes * pull).reshape(len(matrix), -1)


class _Units(NamedTuple):
    """The hidden layer at some pre-activations and noises: (members, 6, units), for η, i, f, o, ζ and ξ."""

    memory: np.ndarray
    hidden: np.ndarray
    slopes: np.ndarray  # of each unit's ψ in its own six

    @classmethod
    def at(cls, causes: np.ndarray, last_memory: np.ndarray) -> "_Units":
        causes = causes.reshape(len(causes), 6, -1)
        gates = Gates.of(causes[:, :4].reshape(len(causes), -1))
        memory = gates.memory(last_memory) + causes[:, 4]
        slope = gates.hidden_slope(memory)
        slopes = np.hstack([gates.pull_back(last_memory, memory, slope, 1.0), slope, np.ones_like(slope)])
        return cls(memory, gates.hidden(memory) + causes[:, 5], slopes.reshape(causes.shape))


@dataclass(frozen=True, kw_only=True)
class _Relinearised(Update):
    """The full step from each member's own forecast, linearised where the last one ended: Gauss–Newton."""

    damping: float  # the share of its move that is taken
    matrix: Any = None  # the rest is a shard's
    metric: Any = None
    last_memory: Any = None

    def observe(self, states: np.ndarray, forecast: np.ndarray, noise: Noise) -> tuple[Gain, np.ndarray]:
        _, hidden, slopes = _Units.at(states, self.last_memory)
        operator = _MemberOperator(self.matrix, slopes)
        return _MemberGain(operator, self.metric), self.values - times(self.matrix, hidden) + operator.apply(
            states
        )

    def accept(self, states: np.ndarray, analysis: np.ndarray, noise: Noise) -> np.ndarray:
        return states + self.damping * (analysis - states)


class CalibratedLstm(LstmModel):
    @property
    def gate_sds(self) -> np.ndarray:
        units = self.network.hidden_units
        recurrent = np.full(units, RECURRENT_SD / (HIDDEN_SCALE * sqrt(units)))
        return np.r_[INPUT_SD / sqrt(self.network.input_shape[1]), recurrent, BIAS_SD]

    @property
    def _readout_prior(self) -> np.ndarray:
        units = self.network.hidden_units
        return np.diag(np.r_[np.full(units, READOUT_SD / (HIDDEN_SCALE * sqrt(units))), LEVEL_SD] ** 2)

    def first_weights(self, noise: Noise) -> Blocks:
        count, units, cells = len(noise.members), self.network.hidden_units, self.network.cells
        return {
            "inputs": initial_weights(self.network.input_shape, float(self.gate_sds[0]), noise),
            "recurrent": self._gate_draws(noise, Stream.PARAMETER)[:, :, 1:],
            "readout": np.zeros((count, units + 1, cells), np.float32),
            "readout_covariance": np.tile(self._readout_prior, (count, 1, 1)),
            "memory": np.zeros((count, units)),
            "hidden": np.zeros((count, units)),
            "noise_variance": np.full(count, 0.5),
            "unexplained": np.ones((count, cells), np.float32),
            "sightings": np.zeros(cells, np.float32),
        }

    def transition(self, blocks: Blocks, inputs: Inputs, noise: Noise) -> Transition:
        count, units = blocks["memory"].shape
        weights = np.concatenate([blocks["along"][:, :, None], blocks["recurrent"]], axis=2)
        weights += DRIFT * self._gate_draws(noise, Stream.FORECAST)
        features = gate_features(inputs.length, blocks["hidden"])
        cross = self.gate_sds**2 * features
        shock_variances = np.tile([MEMORY_SD**2, HIDDEN_SD**2], (count, 1))
        metric = np.column_stack([*[np.vecdot(cross, features)] * 4, shock_variances])[:, :, None]
        shocks = np.sqrt(metric[:, 4:]) * noise.normal(Stream.START, 0, 2 * units).reshape(count, 2, units)
        start = np.hstack([times(weights, features), shocks.reshape(count, -1)])
        hidden = _Units.at(start, blocks["memory"]).hidden
        output = read_out(blocks["readout"], hidden.astype(np.float32))
        covariance = blocks["readout_covariance"] + DRIFT**2 * self._readout_prior
        variance = blocks["noise_variance"] + np.vecdot(with_one(hidden), times(covariance, with_one(hidden)))
        return _CalibratedTransition(
            blocks, inputs, start, output, self, weights, cross, metric, covariance, variance
        )

    def plan(self, prior: list[Blocks], scheme: Scheme, stage: int) -> LstmPlan:
        """Every iteration has the same noise, and only the last is kept."""
        schedule = Schedule(scheme.step_size or 1.0, scheme.step_decay)
        dampings = [Step(schedule.at(k)).h for k in range(scheme.iterations)]
        updates = [_Relinearised(FULL_STEP, keeps_anomaly=True, damping=damping) for damping in dampings]
        return LstmPlan(prior, updates, len(updates) - 1)

    def _gate_draws(self, noise: Noise, stream: Stream) -> np.ndarray:
        rows, sds = 4 * self.network.hidden_units, self.gate_sds
        return sds * noise.normal(stream, 1, rows * len(sds)).reshape(-1, rows, len(sds))


@dataclass
class _CalibratedTransition(Transition):
    """The step moves the causes of `_Units`, flattened, and the weights follow by regression on them."""

    model: CalibratedLstm
    weights: np.ndarray  # (members, 4 units, units + 2): the gates', after their drift
    cross: np.ndarray  # (members, units + 2): the covariance of a gate's weights with its drive
    metric: np.ndarray  # (members, 6, 1): the causes' variances
    covariance: np.ndarray  # (members, units + 1, units + 1): the output layer's
    variance: np.ndarray  # (members,): of y given ψ

    def begin(
        self, updates: Sequence[Any], pool: list[Blocks], noise: Noise
    ) -> tuple[Transition, Sequence[Update]]:
        matrix, values = _compress(self.blocks["readout"], self.inputs.values, self.variance)
        own = {
            "values": values,
            "matrix": matrix,
            "metric": self.metric,
            "last_memory": self.blocks["memory"],
        }
        return self, [replace(update, **own) for update in updates]

    def finish(self, kept: Iterable[np.ndarray], noise: Noise) -> Analysis:
        [causes], blocks, values, split = kept, self.blocks, self.inputs.values, self.model.split
        memory, hidden, _ = _Units.at(causes, blocks["memory"])
        pushes = (causes - self.start)[:, : self.weights.shape[1]] / self.metric[:, 0]
        weights = self.weights + pushes[:, :, None] * self.cross[:, None, :]
        change, drift = weights[:, :, 0] - blocks["along"], DRIFT * self.model.gate_sds[0]
        inputs, along = advance_weights(blocks["inputs"], change, drift, self.inputs, noise)
        fit = read_out(blocks["readout"], hidden.astype(np.float32))
        moved = {
            "inputs": inputs,
            "along": along,
            "recurrent": weights[:, :, 1:].copy(),
            "memory": memory,
            "hidden": hidden,
        }
        moved |= _learn_readout(blocks, self.covariance, with_one(hidden), values - fit, noise.stage)
        # γ given the network and y is exact: it takes the share α of what the network leaves unexplained.
        unexplained, observed = blocks["unexplained"].mean(axis=0), ~np.isnan(values)
        spread = split * unexplained
        outputs = Outputs(
            Moments.of(self.output), spread, spread * (1 - split * observed), unexplained - spread
        )
        return Analysis(moved, [np.where(observed, fit + split * (values - fit), fit)], outputs)


def _compress(readout: np.ndarray, values: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One whitened observation per hidden unit, with the likelihood of all the observed cells."""
    present = ~np.isnan(values)
    weights = (readout[:, :-1] * present).astype(float)
    gram = weights @ weights.swapaxes(1, 2) / variance[:, None, None]
    pull = times(weights, np.where(present, values - readout[:, -1], 0).astype(float)) / variance[:, None]
    # The ridge stands for an observation too vague to matter, and lets few cells or none through.
    ridge = 1e-8 + 1e-12 * np.einsum("mii->m", gram)
    root = np.linalg.cholesky(gram + ridge[:, None, None] * np.eye(gram.shape[1]))
    return root.swapaxes(1, 2), np.linalg.solve(root, pull[:, :, None])[:, :, 0]


def _learn_readout(
    shard: Blocks, covariance: np.ndarray, features: np.ndarray, errors: np.ndarray, stage: int
) -> Blocks:
    """The Kalman update of the output layer, and one stochastic-approximation step for the noise."""
    present = ~np.isnan(errors[0])
    errors, noise = np.where(present, errors, 0), shard["noise_variance"]
    cross = times(covariance, features)
    variance = noise + np.vecdot(features, cross)
    gain = cross / variance[:, None]
    readout = gain.astype(np.float32)[:, :, None] * errors[:, None, :]
    readout += shard["readout"]
    squares, share = errors**2, noise / variance
    implied = squares.sum(axis=1) * share**2 + present.sum() * noise * (1 - share)
    noise = noise + (implied - present.sum() * noise) / (len(present) * min(stage + 2, MEMORY_STAGES))
    sightings = shard["sightings"] + present
    rate = present / np.minimum(sightings + 4, MEMORY_STAGES)
    return {
        "readout": readout,
        # Cells share one covariance: the average over those that were seen and those that were not.
        "readout_covariance": covariance - present.mean() * gain[:, :, None] * cross[:, None, :],
        "noise_variance": np.maximum(noise, LEAST_VARIANCE),
        "unexplained": shard["unexplained"] + rate * (squares - shard["unexplained"]),
        "sightings": sightings,
    }
