"""The pooled step as a proposal, which Metropolis's rule accepts or refuses on the whole table. This is ours.

The check makes any step size exact, and a proposal whose outputs are not finite is merely refused.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from lenkf_dist.core.noise import Stream
from lenkf_dist.core.regression import IF_CALLS_FAIL, Pullback, shown
from lenkf_dist.core.step import Step
from lenkf_dist.errors import RunError
from lenkf_dist.methods.sampler.calibrated import PooledStep
from lenkf_dist.methods.sampler.markov import BatchStage, Chains, MarkovKernel
from lenkf_dist.methods.sampler.problem import Rows
from lenkf_dist.methods.sampler.targets import Controlled

# Stages take these multiples of the step in turn. Short steps free a member where the posterior is narrow,
# and the acceptance at each tunes the step.
RUNGS = np.array([4, 1, 1 / 4, 1 / 16])
LADDER = (1, 2, 1, 0, 1, 3)


@dataclass(frozen=True)
class CheckedKernel(MarkovKernel):
    """Proposes under the one approximation. A black box's proposal knows nothing else of the likelihood."""

    target: Controlled
    widening: np.ndarray = field(default_factory=lambda: np.ones(1), kw_only=True)  # see `widening_of`
    is_checked: ClassVar[bool] = True

    def prepared(self, chains: Chains, rows: Rows) -> Chains:
        if "total_accepted" in chains:
            return chains
        if "outputs" not in chains:
            chains = chains | {"outputs": self._evaluate(chains["states"], rows)[0]}
        return chains | {"total_accepted": np.zeros((len(RUNGS), 2)), "total_calls": np.zeros(2)}

    def misfit(self, chains: Chains, stage: BatchStage) -> np.ndarray:
        return self.target.problem.misfit(chains["outputs"], stage.rows, chains["sd"], stage.noise)

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        rung = LADDER[stage.number % len(LADDER)]
        chains, accepted = self.move(chains, stage, Step(self.schedule.at(stage.number) * RUNGS[rung]))
        tally = chains["total_accepted"].copy()
        tally[rung] += accepted.sum(), len(accepted)
        return chains | {"total_accepted": tally}

    def move(self, chains: Chains, stage: BatchStage, step: Step, turn: int = 0) -> tuple[Chains, np.ndarray]:
        """The chains after one proposal, and each member's share of it that was accepted."""
        problem, states, sd, rows = self.target.problem, chains["states"], chains["sd"], stage.rows
        precision = self.target.precision(sd)
        if "gradient" not in chains or (problem.family and problem.estimator):
            known = self._evaluate(states, rows)[1] if problem.model.has_gradient else None
            gradient = self._likelihood_gradient(states, chains["outputs"], known, rows, sd)
            chains = chains | {"gradient": gradient}
        ahead = PooledStep(step, states, self._gradient(states, chains["gradient"], sd), precision)
        proposed = ahead.draw(stage.noise, turn)
        outputs, pullback = self._evaluate(proposed, rows)
        chains = self._counted(chains, proposed, outputs)
        gradient = self._likelihood_gradient(proposed, outputs, pullback, rows, sd)
        back = PooledStep(step, proposed, self._gradient(proposed, gradient, sd), precision)
        proposal = Chains(states=proposed, sd=sd, outputs=outputs, gradient=gradient)
        log_ratio = (
            self._rise(chains, proposal, rows) + back.log_density(states) - ahead.log_density(proposed)
        )
        return judged(chains, proposal, log_ratio, stage, turn)

    def _evaluate(self, states: np.ndarray, rows: Rows) -> tuple[np.ndarray, Pullback]:
        return self.target.problem.model.evaluate(self.target.parameters(states), rows.features)

    def _likelihood_gradient(
        self, states: np.ndarray, outputs: np.ndarray, pullback: Pullback | None, rows: Rows, sd: np.ndarray
    ) -> np.ndarray:
        """Times σ², so that it outlasts a new draw of σ."""
        problem, about = self.target.problem, self.target.about
        if pullback is None or not problem.model.has_gradient:
            return about.sharpness(sd) * sd[:, None] ** 2 * (about.slope - about.share * states)
        is_finite = np.isfinite(outputs).all(axis=1, keepdims=True)
        residuals = problem.residuals(np.where(is_finite, outputs, 0), rows, sd)
        return self.target.pull(pullback(rows.whiten(residuals, adjoint=True)))

    def _gradient(self, states: np.ndarray, of_likelihood: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.target.prior_gradient(states) + of_likelihood / sd[:, None] ** 2

    def _rise(self, chains: Chains, proposal: Chains, rows: Rows) -> np.ndarray:
        """Of the log posterior, given each member's σ."""
        problem, both = self.target.problem, (chains, proposal)
        before, after = (problem.log_likelihood(one["outputs"], rows, chains["sd"]) for one in both)
        rise, is_possible = after - before, np.isfinite(after)
        if is_possible.any():
            start, end = (self.target.parameters(one["states"][is_possible]) for one in both)
            rise[is_possible] += problem.prior.rise(start, end)
        return rise

    def _counted(self, chains: Chains, proposed: np.ndarray, outputs: np.ndarray) -> Chains:
        """Count these calls, and their failures. A black box that fails unasked would cut its posterior."""
        problem, parameters = self.target.problem, self.target.parameters(proposed)
        is_called = problem.model.admits(parameters)
        # With a gradient, long steps are tried freely, and an overflow says only that the fit is poor.
        has_failed = is_called & (
            np.isnan(outputs) if problem.model.has_gradient else ~np.isfinite(outputs)
        ).any(axis=1)
        if has_failed.any() and not (problem.model.has_gradient or problem.may_fail):
            where = shown(problem.model.reported(parameters[has_failed])[0])
            raise RunError(
                f"the forward model's function returned NaN or infinity at {where}; {IF_CALLS_FAIL}"
            )
        return chains | {"total_calls": chains["total_calls"] + (is_called.sum(), has_failed.sum())}


def widening_of(target: Controlled, states: np.ndarray) -> np.ndarray:
    """How many times farther the members have spread in each parameter than the approximation says."""
    spread = (states @ target.about.root.T).std(axis=0)
    return np.maximum(spread / np.linalg.norm(target.about.root, axis=1), 1)


def judged(
    chains: Chains, proposal: Chains, log_ratio: np.ndarray, stage: BatchStage, turn: int
) -> tuple[Chains, np.ndarray]:
    """Metropolis's rule, which refuses a ratio of NaN."""
    accepted = np.log(stage.noise.uniform(Stream.ACCEPTANCE, turn, 1)[:, 0]) < log_ratio
    merged: dict = dict(chains)
    for key, values in dict(proposal).items():
        merged[key] = np.where(accepted, np.transpose(values), np.transpose(merged[key])).T.copy()  # type: ignore[call-overload]
    return Chains(**merged), accepted  # type: ignore[typeddict-item]
