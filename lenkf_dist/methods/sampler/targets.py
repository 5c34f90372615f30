"""Estimates of the log posterior's gradient from one mini-batch: plain, or with a control variate."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.regression import Pullback
from lenkf_dist.likelihoods.families import slope_and_curvature
from lenkf_dist.methods.sampler.approximation import Approximation
from lenkf_dist.methods.sampler.problem import Problem, Rows

_LEAST_SIZE_TO_REMEMBER = 128  # for fewer parameters, comparing and copying cost as much as the product


@dataclass(frozen=True)
class Plain:
    """States are the parameters, and a batch stands for the table."""

    problem: Problem
    dtype: np.dtype
    is_controlled = is_quadratic = is_dense = False
    undetermined, aliased = 0, ()  # directions that nothing constrains, and the parameters in them

    @property
    def sd(self) -> float:
        return self.problem.sd

    def start(self, noise: Noise) -> np.ndarray:
        return self.problem.model.start(noise).astype(self.dtype)

    def parameters(self, states: np.ndarray) -> np.ndarray:
        return states

    def states(self, parameters: np.ndarray) -> np.ndarray:
        return parameters.astype(self.dtype)

    def pull(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients in the parameters, or rows of a Jacobian, to the same in the states."""
        return gradients

    def prior_drift(self, states: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """What a batch's analysis leaves to the forecast, times the column sd², as a new array."""
        drift = self.problem.prior.gradient(states)
        return drift * sd**2 if (sd != 1).any() else drift

    def gradient(
        self, states: np.ndarray, sd: np.ndarray, rows: Rows, noise: Noise, split: float
    ) -> np.ndarray:
        problem = self.problem
        outputs, pullback = problem.model.evaluate(states, rows.features)
        residuals = _split_residuals(problem, outputs, rows, sd, noise, split)
        weights = 1 / (problem.fraction(rows) * sd[:, None] ** 2)
        cotangents = (rows.whiten(residuals, adjoint=True).T * weights.T).T
        gradient = problem.prior.gradient(states)
        gradient += pullback(cotangents.astype(states.dtype))
        return gradient

    def misfit(self, states: np.ndarray, sd: np.ndarray, rows: Rows, noise: Noise) -> np.ndarray:
        outputs = self.problem.model.evaluate(states, rows.features)[0]
        return self.problem.misfit(outputs, rows, sd, noise) / self.problem.fraction(rows)


@dataclass(frozen=True)
class Controlled:
    """States are in the approximation's coordinates, and a batch estimates only what that leaves out."""

    problem: Problem
    about: Approximation
    dtype: np.dtype
    is_controlled = True

    @cached_property
    def sd(self) -> float:
        return float(self.about.sd)

    @property
    def undetermined(self) -> int:
        return int(self.about.undetermined)

    @property
    def aliased(self) -> list[str]:
        return np.array(self.problem.model.names)[self.about.aliased].tolist()

    @cached_property
    def is_dense(self) -> bool:
        return self.about.root.ndim == 2

    @cached_property
    def is_quadratic(self) -> bool:
        """The approximation holds the whole likelihood, so no batch has anything to add."""
        return self.problem.is_linear_gaussian and self.is_dense

    def start(self, noise: Noise) -> np.ndarray:
        return noise.normal(Stream.START, 0, len(self.about.anchor), self.dtype)

    def parameters(self, states: np.ndarray) -> np.ndarray:
        anchor, root = self.about.anchor, self.about.root
        if not self.is_dense:
            return anchor + states * root
        if len(root) < _LEAST_SIZE_TO_REMEMBER:
            return anchor + states @ root.T
        # A stage's trace, and then the next one's prior, misfit and likelihood, all ask for the same states'.
        last = self._last_mapped[0]
        if last is None or not np.array_equal(last[0], states):
            last = self._last_mapped[0] = states.copy(), anchor + states @ root.T
        return last[1].copy()

    @cached_property
    def _last_mapped(self) -> list[tuple[np.ndarray, np.ndarray] | None]:
        return [None]

    def states(self, parameters: np.ndarray) -> np.ndarray:
        offsets, root = parameters - self.about.anchor, self.about.root
        if not self.is_dense:
            return (offsets / root).astype(self.dtype)
        sizes = np.linalg.norm(root, axis=1)
        return np.linalg.solve(root / sizes[:, None], (offsets / sizes).T).T.astype(self.dtype)

    def pull(self, gradients: np.ndarray) -> np.ndarray:
        return gradients @ self.about.root if self.is_dense else gradients * self.about.root

    def prior_drift(self, states: np.ndarray, sd: np.ndarray) -> np.ndarray:
        drift = self.prior_gradient(states) * sd**2 + self.about.slope * self.sd**2
        return drift.astype(states.dtype, copy=False)

    def precision(self, sd: np.ndarray, split: float = 1.0) -> np.ndarray:
        """The approximation's for each member's σ, which is diagonal in u."""
        return self.about.prior_share + self.about.sharpness(sd) * self.about.share / split

    def prior_gradient(self, states: np.ndarray) -> np.ndarray:
        if self.problem.prior.is_normal and self.is_dense:
            return self.about.prior_slope - self.about.prior_share * states
        return self.pull(self.problem.prior.gradient(self.parameters(states)))

    def gradient(
        self, states: np.ndarray, sd: np.ndarray, rows: Rows, noise: Noise, split: float
    ) -> np.ndarray:
        problem, about = self.problem, self.about
        modelled = about.slope - about.share * states if problem.model.is_linear else about.slope
        gradient = self.prior_gradient(states) + about.sharpness(sd) * modelled
        if self.is_quadratic:
            return gradient
        outputs, pullback = problem.model.evaluate(self.parameters(states), rows.features)
        residuals = _split_residuals(problem, outputs, rows, sd, noise, split)
        # The anchor's residuals are in units of its own σ², and the members' in theirs.
        scale = about.sharpness(sd) * (sd[:, None] / about.sd) ** 2 if problem.is_dispersed else 1
        if problem.model.is_linear:
            left = pullback(residuals - scale * self._linearised_residuals(outputs, rows))
        else:
            left = pullback(rows.whiten(residuals, adjoint=True)) - scale * self._anchor_gradient(rows)
        return gradient + self.pull(left) / (problem.fraction(rows) * sd[:, None] ** 2)

    def misfit(self, states: np.ndarray, sd: np.ndarray, rows: Rows, noise: Noise) -> np.ndarray:
        problem, about = self.problem, self.about
        misfit = about.misfit - 2 * self.sd**2 * (states @ about.slope)
        if self.is_quadratic:
            return misfit + self.sd**2 * (np.square(states) @ about.share)
        parameters = self.parameters(states)
        left = problem.misfit(problem.model.evaluate(parameters, rows.features)[0], rows, sd, noise)
        left -= problem.expected_misfit(self._at_anchor(rows)[0], rows, about.sd[None])
        left += 2 * (parameters - about.anchor) @ self._anchor_gradient(rows)
        misfit += left / problem.fraction(rows)
        # While the anchor is far off, a batch's estimate can even be negative.
        return misfit if problem.fraction(rows) == 1 else np.maximum(misfit, about.misfit / 16)

    def _at_anchor(self, rows: Rows) -> tuple[np.ndarray, Pullback]:
        return self.problem.model.evaluate(self.about.anchor[None], rows.features)

    def _anchor_gradient(self, rows: Rows) -> np.ndarray:
        outputs, pullback = self._at_anchor(rows)
        residuals = self.problem.residuals(outputs, rows, self.about.sd[None])
        return pullback(rows.whiten(residuals, adjoint=True))[0]

    def _linearised_residuals(self, outputs: np.ndarray, rows: Rows) -> np.ndarray:
        """A family's residuals to first order about the anchor."""
        centre, sd = self._at_anchor(rows)[0], self.sd
        slope, curvature = slope_and_curvature(self.problem.family_at(sd), centre, rows.response)
        if outputs.ndim == 3:
            return sd**2 * (slope - np.einsum("nab,mnb->mna", curvature[0], outputs - centre))
        return sd**2 * (slope - curvature * (outputs - centre))


Target = Plain | Controlled


def _split_residuals(
    problem: Problem, outputs: np.ndarray, rows: Rows, sd: np.ndarray, noise: Noise, split: float
) -> np.ndarray:
    """Algorithm 3's (γ − G)/α, with γ drawn from its law given θ and y.

    That law is N(αy + (1 − α)G, sα(1 − α)V) once γ's gradient has the factor N/n that θ's has.
    It is where the printed inner iterations would end if they had that factor and ran for long.
    """
    residuals = problem.residuals(outputs, rows, sd)
    if split == 1:
        return residuals
    spread = sd[:, None] * sqrt(problem.fraction(rows) * (1 - split) / split)
    return residuals + spread * noise.normal(Stream.LATENT, 0, residuals.shape[1])
