"""The paper's section 5.2 as printed: Algorithm 4 on (θ, c, ψ, γ), and the SGD that it is compared with."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from lenkf_dist.core.covariances import DiagonalCovariance
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream, generator
from lenkf_dist.core.operators import Selection
from lenkf_dist.core.step import Schedule, Step
from lenkf_dist.methods.lstm.ancestors import AncestorPool, energy_allowance, load_core, noise_shares
from lenkf_dist.methods.lstm.input_weights import Stage, advance_weights, initial_weights
from lenkf_dist.methods.lstm.online import Advance, Output, diverged
from lenkf_dist.models.lstm import (
    Gates,
    Network,
    fit_gradient,
    gate_features,
    read_out,
    run_forward,
    times,
    transition_gradient,
)


@dataclass(frozen=True)
class _PrintedSettings:
    network: Network
    variance: float  # σ²: of the noise on θ, c, ψ and the output, and of the first weights
    split: float  # α
    schedule: Schedule
    iterations: int
    burn_in: int
    batch_size: int | None

    @property
    def observation_variance(self) -> float:
        return (1 - self.split) * self.variance

    def start(self, noise: Noise) -> Arrays:
        network, sd = self.network, sqrt(self.variance)
        core = sd * noise.normal(Stream.PARAMETER, 1, network.core_size)
        core[:, network.core_weights :] = 0
        return {"core": core, "inputs": initial_weights(network.input_shape, sd, noise)}

    def batches(self, stage: Stage, noise: Noise) -> list[tuple[Step, np.ndarray]]:
        """Each iteration's step and observed cells, which all members share."""
        seen = np.flatnonzero(~np.isnan(stage.values))
        count, rng = (
            min(self.batch_size or len(seen), len(seen)),
            generator(noise.seed, Stream.BATCH, stage.number),
        )
        return [
            (
                Step(self.schedule.at(k), count / len(seen) if count else 1.0, calibrated=False),
                seen if count == len(seen) else np.sort(rng.choice(seen, count, replace=False)),
            )
            for k in range(self.iterations)
        ]

    def check(self, stage: Stage, energy: np.ndarray) -> None:
        """The data lie within ±1, so weights that move by more than that, and by ten sds, have blown up."""
        if not np.all(2 * energy < self.network.core_weights * max(1, 100 * self.variance)):
            raise diverged(stage.number)


class PrintedTrainer(_PrintedSettings):
    """The ancestor pool is each member's last sample, as in the paper's run."""

    def advance(self, shard: Arrays, stage: Stage, noise: Noise, pool: list[Arrays]) -> Advance:
        network, batches = self.network, self.batches(stage, noise)
        shares = noise_shares([step for step, _ in batches], self.variance)
        ancestors = AncestorPool(network, self.variance, stage, noise, shares, pool) if pool else None
        last = load_core(network, shard)
        states, forecast = self._propagate(last, stage, noise)
        kept, most_energy = [], 0.0
        for k, (step, cells) in enumerate(batches):
            if ancestors:
                last = ancestors.resample(states, step, k)
            drift, energy = transition_gradient(network, states, last, stage.length, self.split)
            self.check(stage, energy)
            most_energy = max(most_energy, float(energy.max()) / self.variance)
            drift /= self.variance
            states = step.forecast(states, drift, noise.normal(Stream.FORECAST, k, network.core_size))
            fit = network.split(states).fit
            if len(cells):
                normals = noise.normal(Stream.ANALYSIS, k, len(cells))
                fit[:] = self._analyse(step, fit, cells, stage.values[cells], normals)
            if k >= self.burn_in:
                kept.append(fit.copy())

        along, needs_pool = network.split(states).gates[:, :, 0], False
        if ancestors:
            inputs, along = ancestors.input_weights(along)
        else:
            sd = float(np.linalg.norm(shares))
            inputs, along = advance_weights(shard["inputs"], along - shard["along"], sd, stage, noise)
            needs_pool = most_energy > energy_allowance(network, stage.number, self._widest(batches))
        moved = {"core": states, "inputs": inputs, "along": along}
        outputs = Output(forecast, self.split * self.variance), Output(np.concatenate(kept))
        return Advance(moved, *outputs, self.observation_variance, needs_pool)

    def _propagate(self, last: np.ndarray, stage: Stage, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """A draw from the state equation with γ put at y, and the network's output before it sees y."""
        network = self.network
        states = sqrt(self.variance) * noise.normal(Stream.START, 0, network.core_size)
        states[:, : network.core_weights] += last[:, : network.core_weights]
        now, before = network.split(states), network.split(last)
        gates = Gates.of(times(now.gates, gate_features(stage.length, before.hidden)))
        now.memory[:] += gates.memory(before.memory)
        now.hidden[:] += gates.hidden(now.memory)
        forecast = read_out(now.readout, now.hidden)
        now.fit[:] = np.where(np.isnan(stage.values), forecast + sqrt(self.split) * now.fit, stage.values)
        return states, forecast

    def _analyse(
        self, step: Step, fit: np.ndarray, cells: np.ndarray, values: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """H selects γ and the metric is I, so the gain touches nothing else."""
        weight = np.full(len(cells), self.observation_variance**-0.5, np.float32)
        identity = DiagonalCovariance(np.ones(self.network.cells, np.float32))
        gain = identity.gain(Selection(cells, weight, self.network.cells), step.ridge)
        return step.analyse(fit, gain, values * weight, normals)

    def _widest(self, batches: list[tuple[Step, np.ndarray]]) -> float:
        """The largest sd, over σ, that a free component's move reaches at any iteration."""
        variance = widest = 1.0
        for step, _ in batches:
            variance = (1 - step.h / self.variance) ** 2 * variance + step.forecast_sd**2 / self.variance
            widest = max(widest, variance)
        return sqrt(widest)


class SgdTrainer(_PrintedSettings):
    """One network, moved by ε/2 times the log-likelihood's gradient. Its only spread is the output noise."""

    def advance(self, shard: Arrays, stage: Stage, noise: Noise, pool: list[Arrays]) -> Advance:
        network, last = self.network, load_core(self.network, shard)
        states, before = last.copy(), network.split(last)
        now = network.split(states)
        run_forward(now, before, stage.length)
        forecast = now.fit.copy()
        for step, cells in self.batches(stage, noise):
            values = np.full_like(stage.values, np.nan)
            values[cells] = stage.values[cells]
            states += (
                step.size / (2 * self.variance) * fit_gradient(network, states, before, stage.length, values)
            )
        moves = (states - last)[:, : network.core_weights]
        self.check(stage, np.vecdot(moves, moves) / 2)
        run_forward(now, before, stage.length)
        inputs = shard["inputs"] + (now.gates[:, :, :1] - before.gates[:, :, :1]) * stage.direction
        moved = {"core": states, "inputs": inputs, "along": inputs @ stage.next_direction}
        spread = self.split * self.variance
        return Advance(moved, Output(forecast, spread), Output(now.fit, spread), self.observation_variance)
