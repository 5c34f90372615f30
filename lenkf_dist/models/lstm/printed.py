"""The paper's section 5.2 as printed: Algorithm 4 on (θ, c, ψ, γ), and the SGD that it is compared with."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from lenkf_dist.core.covariances import DiagonalCovariance
from lenkf_dist.core.gains import BlockGain
from lenkf_dist.core.moments import Moments
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Selection
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Analysis, Blocks
from lenkf_dist.core.step import IsotropicPrior, Schedule, Step, Update
from lenkf_dist.errors import DivergenceError, kw
from lenkf_dist.models.lstm.ancestors import AncestorPool, energy_allowance, load_core, noise_shares
from lenkf_dist.models.lstm.input_weights import Inputs, advance_weights, initial_weights
from lenkf_dist.models.lstm.model import LstmModel, LstmPlan, Outputs, Transition
from lenkf_dist.models.lstm.network import (
    Gates,
    fit_gradient,
    gate_features,
    read_out,
    run_forward,
    times,
    transition_gradient,
)

_PLATEAU = 8  # of the paper's step sizes


@dataclass(frozen=True)
class PrintedLstm(LstmModel):
    """Its block "core" is the flat state of `Lstm.split`. The ancestors are each member's last sample."""

    variance: float  # σ²: of the noise on θ, c, ψ and the output, and of the first weights

    @property
    def observation_variance(self) -> float:
        return (1 - self.split) * self.variance

    def first_weights(self, noise: Noise) -> Blocks:
        network, sd = self.network, sqrt(self.variance)
        core = sd * noise.normal(Stream.PARAMETER, 1, network.core_size)
        core[:, network.core_weights :] = 0
        return {"core": core, "inputs": initial_weights(network.input_shape, sd, noise)}

    def transition(self, blocks: Blocks, inputs: Inputs, noise: Noise) -> Transition:
        """A draw from the state equation, with γ put at y."""
        network, last = self.network, load_core(self.network, blocks)
        states = sqrt(self.variance) * noise.normal(Stream.START, 0, network.core_size)
        states[:, : network.core_weights] += last[:, : network.core_weights]
        now, before = network.split(states), network.split(last)
        gates = Gates.of(times(now.gates, gate_features(inputs.length, before.hidden)))
        now.memory[:] += gates.memory(before.memory)
        now.hidden[:] += gates.hidden(now.memory)
        output = read_out(now.readout, now.hidden)
        now.fit[:] = np.where(np.isnan(inputs.values), output + sqrt(self.split) * now.fit, inputs.values)
        return _PrintedTransition(blocks, inputs, states, output, self, last)

    def plan(self, prior: list[Blocks], scheme: Scheme, stage: int) -> LstmPlan:
        values, schedule = (
            self.series.read(stage).astype(np.float32),
            Schedule(scheme.step_size or self.variance, scheme.step_decay, _PLATEAU),
        )
        observed, updates = np.flatnonzero(~np.isnan(values)), []
        for k, rows in enumerate(scheme.mini_batches(stage, len(observed))):
            step = Step(schedule.at(k), len(rows) / len(observed) if len(rows) else 1.0, calibrated=False)
            updates.append(self._update(step, k, observed[rows], values))
        return LstmPlan(prior, updates, scheme.burn_in)

    def _update(self, step: Step, iteration: int, cells: np.ndarray, values: np.ndarray) -> Update:
        """H selects γ and the metric is I, so the gain touches nothing else."""
        if not len(cells):
            return Update(step, iteration=iteration)
        weight, size = np.full(len(cells), self.observation_variance**-0.5, np.float32), len(values)
        gain = DiagonalCovariance(np.ones(size, np.float32)).gain(Selection(cells, weight, size), step.ridge)
        return Update(step, BlockGain(gain, size), values[cells] * weight, iteration)

    def check(self, stage: int, energy: np.ndarray) -> None:
        """The data lie within ±1, so weights that move by more than that, and by ten sds, have blown up."""
        if not np.all(2 * energy < self.network.core_weights * max(1, 100 * self.variance)):
            raise DivergenceError(
                f"the run diverged at stage {stage}; lower {kw.step_size}, or use the default scheme"
            )


@dataclass
class _PrintedTransition(Transition, IsotropicPrior):
    model: PrintedLstm
    last: np.ndarray  # each member's own ancestor
    steps: Sequence[Step] = ()
    pool: AncestorPool | None = None
    most_energy: float = 0.0

    def begin(
        self, updates: Sequence[Update], pool: list[Blocks], noise: Noise
    ) -> tuple[Transition, Sequence[Update]]:
        model, steps = self.model, [update.step for update in updates]
        shares = noise_shares(steps, model.variance)
        ancestors = (
            AncestorPool(model.network, model.variance, self.inputs, noise, shares, pool) if pool else None
        )
        return replace(self, steps=steps, pool=ancestors), updates

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        model = self.model
        ancestors = self.pool.resample(states, update.step, update.iteration) if self.pool else self.last
        drift, energy = transition_gradient(model.network, states, ancestors, self.inputs.length, model.split)
        model.check(noise.stage, energy)
        self.most_energy = max(self.most_energy, float(energy.max()) / model.variance)
        drift /= model.variance
        return drift

    def finish(self, kept: Iterable[np.ndarray], noise: Noise) -> Analysis:
        model, network, blocks = self.model, self.model.network, self.blocks
        fits = []
        for core in kept:  # of all but γ, only the last sample is needed
            fits.append(network.split(core).fit.copy())
        along, needs_pool = network.split(core).gates[:, :, 0], False
        if self.pool:
            inputs, along = self.pool.input_weights(along)
        else:
            sd = float(np.linalg.norm(noise_shares(self.steps, model.variance)))
            inputs, along = advance_weights(blocks["inputs"], along - blocks["along"], sd, self.inputs, noise)
            needs_pool = self.most_energy > energy_allowance(network, noise.stage, self._widest())
        return Analysis(
            {"core": core, "inputs": inputs, "along": along},
            [np.concatenate(fits)],
            Outputs(
                Moments.of(self.output),
                model.split * model.variance,
                0.0,
                model.observation_variance,
                needs_pool,
            ),
        )

    def _widest(self) -> float:
        """The largest sd, over σ, that a free component's move reaches at any iteration."""
        variance, widest, unit = 1.0, 1.0, self.model.variance
        for step in self.steps:
            variance = (1 - step.h / unit) ** 2 * variance + step.forecast_sd**2 / unit
            widest = max(widest, variance)
        return sqrt(widest)


class SgdLstm(PrintedLstm):
    """One network, moved by ε/2 times the log-likelihood's gradient. Its only spread is the output noise."""

    def transition(self, blocks: Blocks, inputs: Inputs, noise: Noise) -> Transition:
        last = load_core(self.network, blocks)
        now = self.network.split(states := last.copy())
        run_forward(now, self.network.split(last), inputs.length)
        return _Descent(blocks, inputs, states, now.fit.copy(), self, last)

    def _update(self, step: Step, iteration: int, cells: np.ndarray, values: np.ndarray) -> Update:
        batch = np.full_like(values, np.nan)
        batch[cells] = values[cells]
        return Update(Step(step.size), values=batch)


@dataclass
class _Descent(Transition):
    """The forecast alone, along the likelihood's gradient and without noise."""

    model: PrintedLstm
    last: np.ndarray

    def forecast(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        network = self.model.network
        gradient = fit_gradient(network, states, network.split(self.last), self.inputs.length, update.values)
        return states + update.step.h / self.model.variance * gradient

    def finish(self, kept: Iterable[np.ndarray], noise: Noise) -> Analysis:
        model, network, inputs, [states] = self.model, self.model.network, self.inputs, deque(kept, 1)
        moves = (states - self.last)[:, : network.core_weights]
        model.check(noise.stage, np.vecdot(moves, moves) / 2)
        now, before = network.split(states), network.split(self.last)
        run_forward(now, before, inputs.length)
        weights = self.blocks["inputs"] + (now.gates[:, :, :1] - before.gates[:, :, :1]) * inputs.direction
        spread = model.split * model.variance
        return Analysis(
            {"core": states, "inputs": weights, "along": weights @ inputs.next_direction},
            [now.fit],
            Outputs(Moments.of(self.output), spread, spread, model.observation_variance),
        )
