"""The checked step along a curved ridge. This is ours, after Zappa, Holmes-Cerfon and Goodman (2018).

Each member linearises the model where it stands, with Jacobian J, row weights W and Gauss–Newton matrix
L Lᵀ = JᵀWJ + P. A point u then has the coordinates

    φ(u) = L⁻¹ (JᵀW (G(u) − G(u₀)) + P (u − u₀))

in which a ridge is straight, however the parameters bend it. The pooled step is taken in φ, and iterated
analyses with the member's own gain find the u that it reached. The check allows for the change of volume, and
refuses a move that the same search would not retrace.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lenkf_dist.core.step import Step
from lenkf_dist.methods.sampler.calibrated import PooledStep
from lenkf_dist.methods.sampler.checked import CheckedKernel, judged
from lenkf_dist.methods.sampler.markov import BatchStage, Chains
from lenkf_dist.methods.sampler.problem import Rows

_MOST_ANALYSES = 10
_TOLERANCE = 0.01  # in local sds
_LONGEST_STEP = 7.0  # in marginal sds, where the outputs have stopped changing

Measure = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From some members' indices and offsets, in local sds, to φ and the outputs there."""


def search(
    measure: Measure, goals: np.ndarray, most: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets at which φ is nearest each goal, the outputs there and the distance left, by Broyden's method.

    φ is near the offset itself, so the first guess at its Jacobian is I.
    """
    which, offsets = np.arange(len(goals)), goals.copy()
    reached, outputs = measure(which, offsets)
    errors, step, updates = reached - goals, goals, list[tuple[np.ndarray, np.ndarray]]()
    best, distances = offsets.copy(), np.nan_to_num(np.linalg.norm(errors, axis=1), nan=np.inf, posinf=np.inf)

    def solved(vectors: np.ndarray) -> np.ndarray:
        for left, right in updates:
            vectors = vectors + left * np.vecdot(right, vectors)[:, None]
        return vectors

    newton = -errors
    for _ in range(most - 1):
        which = np.flatnonzero((distances > tolerance) & np.isfinite(newton).all(axis=1))
        if not len(which):
            break
        step, errors = newton, np.full(goals.shape, np.nan)
        offsets = offsets + step
        reached, found = measure(which, offsets[which])
        errors[which] = reached - goals[which]
        is_nearer = (lengths := np.linalg.norm(errors, axis=1)) < distances
        best[is_nearer], distances[is_nearer] = offsets[is_nearer], lengths[is_nearer]
        outputs[is_nearer] = found[is_nearer[which]]
        newton = -solved(errors)
        newton = newton / (1 - np.vecdot(step, newton) / np.vecdot(step, step))[:, None]
        updates.append((newton, step / np.vecdot(step, step)[:, None]))
    return best, outputs, distances


@dataclass(frozen=True)
class _Chart:
    """Each member's φ."""

    at: Chains
    root: np.ndarray  # (members, p, p) L⁻¹
    of_outputs: np.ndarray  # (members, p, rows) L⁻¹ JᵀW, for whitened outputs
    of_states: np.ndarray  # (members, p, p) L⁻¹ P
    gradient: np.ndarray  # of the log posterior, in φ

    def place(
        self, which: np.ndarray | slice, states: np.ndarray, outputs: np.ndarray, rows: Rows
    ) -> np.ndarray:
        change = rows.whiten(outputs - self.at["outputs"][which])
        shift = states - self.at["states"][which]
        return np.matvec(self.of_outputs[which], change) + np.matvec(self.of_states[which], shift)

    def states(self, which: np.ndarray | slice, offsets: np.ndarray) -> np.ndarray:
        return self.at["states"][which] + np.vecmat(offsets, self.root[which])

    def proposal(self, step: Step) -> PooledStep:
        return PooledStep(step, np.zeros_like(self.gradient), self.gradient, np.ones_like(self.gradient))

    def log_density(self, step: Step, other: Chains, reached: np.ndarray) -> np.ndarray:
        """Of proposing `other`, whose φ is `reached`."""
        stretch = self.of_outputs @ other["jacobian"].mT + self.of_states
        return self.proposal(step).log_density(reached) + np.linalg.slogdet(stretch)[1]


@dataclass(frozen=True)
class CurvedKernel(CheckedKernel):
    def move(self, chains: Chains, stage: BatchStage, step: Step, turn: int = 0) -> tuple[Chains, np.ndarray]:
        rows, everyone = stage.rows, slice(None)
        if "jacobian" not in chains:
            chains = chains | {"jacobian": self._jacobian(chains["states"], chains["outputs"], rows)}
        here = self._chart(chains, rows)
        states, outputs, is_found = self._find(here, here.proposal(step).draw(stage.noise, turn), rows)
        # A member whose search failed proposes to stay, so that no model is asked about nonsense.
        states = np.where(is_found[:, None], states, chains["states"])
        outputs = np.where(is_found[:, None], outputs, chains["outputs"])
        proposal = Chains(
            states=states, sd=chains["sd"], outputs=outputs, jacobian=self._jacobian(states, outputs, rows)
        )
        there = self._chart(proposal, rows)
        ahead = here.place(everyone, states, outputs, rows)
        back = there.place(everyone, chains["states"], chains["outputs"], rows)
        log_ratio = self._rise(chains, proposal, rows)
        log_ratio += there.log_density(step, chains, back) - here.log_density(step, proposal, ahead)
        is_hopeful = is_found & (log_ratio > -20)
        returned, outputs, is_found = self._find(there, np.where(is_hopeful[:, None], back, 0), rows)
        strayed = np.linalg.norm(here.place(everyone, returned, outputs, rows), axis=1)
        is_retraced = is_hopeful & is_found & (strayed < 20 * self._tolerance)
        return judged(chains, proposal, np.where(is_retraced, log_ratio, -np.inf), stage, turn)

    def _find(
        self, chart: _Chart, goals: np.ndarray, rows: Rows
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        def measure(which: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            outputs = self._evaluate(states := chart.states(which, offsets), rows)[0]
            return chart.place(which, states, outputs, rows), outputs

        offsets, outputs, distances = search(measure, goals, _MOST_ANALYSES, self._tolerance)
        return chart.states(slice(None), offsets), outputs, distances <= self._tolerance

    def _chart(self, at: Chains, rows: Rows) -> _Chart:
        slopes, weights = self.target.problem.slopes_and_weights(at["outputs"], rows, at["sd"])
        is_finite = np.isfinite(at["jacobian"]).all(axis=(1, 2), keepdims=True)
        jacobian = np.where(is_finite, at["jacobian"], 0)
        weighted = jacobian * weights[:, None]
        matrix = weighted @ jacobian.mT + self._least_precision
        matrix *= 1 + 1e-13 * np.eye(matrix.shape[-1])  # so that rounding leaves it definite
        root = np.linalg.inv(np.linalg.cholesky(np.nan_to_num(matrix)))
        gradient = np.matvec(jacobian, slopes) + self.target.prior_gradient(at["states"])
        return _Chart(at, root, root @ weighted, root @ self._least_precision, np.matvec(root, gradient))

    def _jacobian(self, states: np.ndarray, outputs: np.ndarray, rows: Rows) -> np.ndarray:
        """(members, p, rows), whitened and in u."""
        target, steps = self.target, np.full(len(states), self._rounding**0.5)
        parameters, directions = target.parameters(states), target.about.root.T
        return rows.whiten(target.problem.model.slopes(parameters, outputs, rows.features, directions, steps))

    @cached_property
    def _least_precision(self) -> np.ndarray:
        """P: the prior's curvature, and a little that bounds a step where nothing else does."""
        about = self.target.about
        unit = about.root / (self.widening * np.linalg.norm(about.root, axis=1))[:, None]
        return np.diag(about.prior_share) + unit.T @ unit / _LONGEST_STEP**2

    @cached_property
    def _rounding(self) -> float:
        """In sds: how far the rounding of parameters, or of outputs, moves a member."""
        problem, about = self.target.problem, self.target.about
        spread = np.linalg.norm(about.root, axis=1)
        sharpness = np.linalg.norm(np.linalg.inv(about.root / spread[:, None]), axis=0) / spread
        return problem.model.precision * float(1e3 + np.abs(about.anchor) @ sharpness)

    @property
    def _tolerance(self) -> float:
        return max(_TOLERANCE, 3 * self._rounding)
