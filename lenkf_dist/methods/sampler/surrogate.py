"""A polynomial that stands in for a black box, so that each true call checks a move that is already likely.

Several steps on the surrogate's posterior make one proposal (Liu's surrogate transitions). They are
reversible for it, so the check needs only the ratio of the true likelihood to the surrogate's, and is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.regression import Pullback, Regression
from lenkf_dist.core.step import Step
from lenkf_dist.methods.sampler.checked import CheckedKernel, judged
from lenkf_dist.methods.sampler.curved import CurvedKernel
from lenkf_dist.methods.sampler.markov import BatchStage, Chains
from lenkf_dist.methods.sampler.problem import Problem, Rows

TURNS = 4  # on the surrogate, for each true call
REMEMBERED_CALLS = 2048
_MOST_TERMS = 700
_MOST_DEGREE = 6
_MOST_ROWS = 4000


def has_surrogate(problem: Problem) -> bool:
    """Whether a quadratic is within reach. A linear surrogate is the approximation itself."""
    is_small = comb(problem.size + 2, 2) <= _MOST_TERMS and problem.table.rows <= _MOST_ROWS
    return is_small and not problem.model.has_gradient


@dataclass(frozen=True)
class Surrogate(Regression):
    """The outputs at the table's rows, as polynomials in (state − centre) @ whitener."""

    model: Regression
    centre: np.ndarray
    whitener: np.ndarray
    loadings: np.ndarray  # (terms, patterns)
    patterns: np.ndarray  # (patterns, rows)
    level: np.ndarray  # (rows,)

    @property
    def names(self) -> Sequence[str]:
        return self.model.names

    def start(self, noise: Noise) -> np.ndarray:
        return self.model.start(noise)

    def features(self, x: np.ndarray) -> np.ndarray:
        return self.model.features(x)

    def evaluate(self, states: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        terms = _monomials((states - self.centre) @ self.whitener, self._degree)
        outputs = self.level + terms @ self.loadings @ self.patterns
        if self.model.is_truncated:
            outputs[~self.model.admits(states)] = np.nan
        return outputs, lambda cotangents: np.matvec(self._derivatives(states), cotangents @ self.patterns.T)

    def slopes(
        self,
        states: np.ndarray,
        outputs: np.ndarray,
        features: np.ndarray,
        directions: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        return directions @ self._derivatives(states) @ self.patterns

    def _derivatives(self, states: np.ndarray) -> np.ndarray:
        """(members, parameters, patterns)"""
        terms = _monomials((states - self.centre) @ self.whitener, self._degree - 1)
        return self.whitener @ (terms @ self._derived).reshape(*states.shape, -1)

    @cached_property
    def _degree(self) -> int:
        size, terms = len(self.centre), len(self.loadings)
        return next(degree for degree in range(terms) if comb(size + degree, degree) == terms)

    @cached_property
    def _derived(self) -> np.ndarray:
        """The coefficients of each partial derivative, which is of one degree less."""
        size = len(self.centre)
        places = {powers: i for i, powers in enumerate(_terms(size, self._degree))}
        rows = [
            (powers.count(j) + 1) * self.loadings[places[tuple(sorted((*powers, j)))]]
            for powers in _terms(size, self._degree - 1)
            for j in range(size)
        ]
        return np.reshape(rows, (len(rows) // size, -1))


@np.errstate(all="ignore")
def fit_surrogate(problem: Problem, rows: Rows, chains: Chains, least_spread: np.ndarray) -> Arrays:
    """By least squares on the calls that the members remember, with a degree and ridge that predict best."""
    states, sd = chains["tried"].reshape(-1, problem.size), np.median(chains["sd"], keepdims=True)
    outputs = chains["tried_outputs"].reshape(len(states), -1)
    typical = np.median(problem.log_likelihood(chains["outputs"], rows, sd))
    # Where the posterior is negligible, a rough value rules a point out as well as an exact one.
    weights = 1 / (
        1 + np.maximum(typical - problem.log_likelihood(outputs, rows, sd), 0) / (problem.size + 4)
    )
    states, outputs, weights = (values[weights > 1e-12] for values in (states, outputs, weights**2))
    centre, level = (np.average(values, 0, weights) for values in (states, outputs))
    unit = np.linalg.solve(least_spread, (states - centre).T).T
    spread = np.linalg.cholesky(unit.T * weights @ unit / weights.sum() + np.eye(problem.size) / 4)
    whitener = np.linalg.inv(least_spread @ spread).T
    root, scale = np.sqrt(weights)[:, None], np.sqrt(problem.slopes_and_weights(level[None], rows, sd)[1])
    left, sizes, _ = np.linalg.svd(root * scale * rows.whiten(outputs - level), full_matrices=False)
    rank = max(int((sizes > 1e-3 * weights.sum() ** 0.5).sum()), 1)
    left, sizes = left[:, :rank], sizes[:rank]
    most = min(_MOST_TERMS, max(len(states) / 2, problem.size + 1))
    degrees = [n for n in range(1, _MOST_DEGREE + 1) if comb(problem.size + n, n) <= most]
    points = (states - centre) @ whitener
    fits = (
        _ridge_fit(root * _monomials(points, n), _penalties(problem.size, n), left, sizes) for n in degrees
    )
    return {
        "centre": centre,
        "whitener": whitener,
        "loadings": min(fits, key=lambda fit: fit[0])[1],
        "patterns": left.T @ (root * (outputs - level)),
        "level": level,
    }


def _ridge_fit(
    design: np.ndarray, penalties: np.ndarray, values: np.ndarray, sizes: np.ndarray
) -> tuple[float, np.ndarray]:
    """The least error when each point is left out in turn, and the coefficients at that ridge."""
    left, singular, right = np.linalg.svd(design / penalties, full_matrices=False)
    projected, squares = left.T @ values, np.square(left)

    def error(ridge: float) -> float:
        kept = singular**2 / (singular**2 + ridge)
        misses = np.linalg.norm((values - left @ (kept[:, None] * projected)) * sizes, axis=1)
        # A miss of many sds loses one proposal, however large it is.
        return float(np.log1p(np.square(misses / np.maximum(1 - squares @ kept, 1e-12))).mean())

    least, ridge = min((error(ridge), ridge) for ridge in np.geomspace(1e-12, 100, 8))
    return least, right.T * (singular / (singular**2 + ridge)) @ projected / penalties[:, None]


def _penalties(size: int, degree: int) -> np.ndarray:
    return np.array([5.0 ** len(powers) for powers in _terms(size, degree)])


@cache
def _terms(size: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial's factors, by rising degree."""
    return [term for n in range(degree + 1) for term in combinations_with_replacement(range(size), n)]


@cache
def _recursion(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial of this degree is one of the degree below, times a variable."""
    below = {term: i for i, term in enumerate(combinations_with_replacement(range(size), degree - 1))}
    terms = list(combinations_with_replacement(range(size), degree))
    return np.array([below[term[:-1]] for term in terms]), np.array([term[-1] for term in terms])


def _monomials(points: np.ndarray, degree: int) -> np.ndarray:
    blocks = [np.ones((len(points), 1))]
    for n in range(1, degree + 1):
        earlier, variable = _recursion(points.shape[1], n)
        blocks.append(blocks[-1][:, earlier] * points[:, variable])
    return np.hstack(blocks)


@dataclass(frozen=True, kw_only=True)
class ScreenedKernel(CheckedKernel):
    surrogate: Surrogate

    def move(self, chains: Chains, stage: BatchStage, step: Step, turn: int = 0) -> tuple[Chains, np.ndarray]:
        problem, rows, sd, cheap = self.target.problem, stage.rows, chains["sd"], self._on_surrogate
        start = Chains(states=chains["states"], sd=sd, outputs=cheap._evaluate(chains["states"], rows)[0])
        end, share = start, np.zeros(len(sd))
        for turn in range(1, TURNS + 1):
            end, accepted = cheap.move(end, stage, step, turn)
            share += accepted / TURNS
        outputs, has_moved = np.full(chains["outputs"].shape, np.nan), share > 0
        if has_moved.any():
            outputs[has_moved] = self._evaluate(end["states"][has_moved], rows)[0]
            chains = self._counted(chains, end["states"][has_moved], outputs[has_moved])
        true, rough = (
            problem.log_likelihood(after, rows, sd) - problem.log_likelihood(before["outputs"], rows, sd)
            for before, after in ((chains, outputs), (start, end["outputs"]))
        )
        chains = chains | {
            "tried": _pushed(chains["tried"], self.target.parameters(end["states"])),
            "tried_outputs": _pushed(chains["tried_outputs"], outputs),
        }
        proposal = Chains(states=end["states"], sd=sd, outputs=outputs)
        chains, accepted = judged(chains, proposal, true - rough, stage, 0)
        return chains, accepted * share

    @cached_property
    def _on_surrogate(self) -> CurvedKernel:
        problem = replace(self.target.problem, model=self.surrogate)
        return CurvedKernel(replace(self.target, problem=problem), self.schedule, widening=self.widening)


def _pushed(window: np.ndarray, latest: np.ndarray) -> np.ndarray:
    return np.concatenate([window[:, 1:], latest[:, None]], axis=1)
