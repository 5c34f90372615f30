"""Adaptive inflation, which widens the next stage by what sampling error in this one's gain has cost.

It is ours. The analysis moves the mean by P·pull. With P estimated from m members, that move adds an error of
relative variance pullᵀ P pull / m, summed over what the taper lets through, and takes as much from
the ensemble's spread. So a variance is multiplied by 1 + 2b Σ ρ² pull ∘ (P pull) / (m − 1), for a taper
ρ. The boost b is 1 unless the moves are clearly larger than the filter expects.

That vanishes as m grows, and so cannot stand in for an error of the model. Where no U is given, one is learnt
once the moves have been too large for long. Each stage then adds to a component's U a share of the variance
that the analysis took from it, times the moves' relative excess. So U settles where there is no excess.
"""

from math import sqrt
from typing import Any

import numpy as np

from lenkf_dist.compiled import compiled

_LARGEST_INFLATION = 2.0  # of a variance, in one stage
_FORGETTING = 0.97
_STANDARD_ERRORS, _RESPONSE, _LARGEST_BOOST = 1.0, 30.0, 10.0
_SQUARE_ROOT_COST = 1.4  # in place of the 2, since no perturbations add their own sampling error
_EVIDENCE = 3.0  # standard errors
_LEARNING_RATE, _FASTEST, _LARGEST_EXCESS = 0.03, 3.0, 20.0


def no_history() -> np.ndarray:
    """Running sums of the moves' excess, of its square and of their expected size."""
    return np.zeros(3)


def with_added_noise(
    memory: Any, moved: float, expected: float, before: np.ndarray, after: np.ndarray
) -> Any:
    """`memory` with the next stage's U, unless that is 0, from the variances about the analysis."""
    if not expected > 0:
        return memory
    excess, (total, squares) = (
        min(moved / expected - 1, _LARGEST_EXCESS),
        memory.get("excesses", np.zeros(2)).tolist(),
    )
    total, squares = _FORGETTING * total + excess, _FORGETTING**2 * squares + excess**2
    memory = memory | {"excesses": np.array([total, squares])}
    if not ("added_noise" in memory or total > _EVIDENCE * sqrt(squares)):
        return memory
    change = _LEARNING_RATE * min((1 - _FORGETTING) * total, _FASTEST) * (before - after).clip(0)
    noise = (memory.pop("added_noise", 0.0) + change).clip(0)
    return memory | {"added_noise": noise} if noise.any() else memory


@compiled(error_model="numpy")
def inflation_rate(
    history: np.ndarray, moved: float, expected: float, members: int, square_root: bool
) -> tuple[float, np.ndarray]:
    """What multiplies pullᵀ P pull, and the next history. `moved` is its value and `expected` its mean."""
    sums = np.empty(3)
    sums[0] = _FORGETTING * history[0] + moved - expected
    sums[1] = _FORGETTING**2 * history[1] + (moved - expected) ** 2
    sums[2] = _FORGETTING * history[2] + expected
    excess = max(sums[0] - _STANDARD_ERRORS * np.sqrt(sums[1]), 0.0) / (sums[2] + 1e-300)
    return (_SQUARE_ROOT_COST if square_root else 2.0) * min(1 + _RESPONSE * excess, _LARGEST_BOOST) / (
        members - 1
    ), sums


@compiled(error_model="numpy")
def inflation_factors(extra: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    factors = np.empty(len(extra))
    for j in range(len(extra)):
        factors[j] = inflation_factor(extra[j], before[j], after[j])
    return factors


@compiled(error_model="numpy")
def inflation_factor(extra: float, before: float, after: float) -> float:
    """Never more than the analysis took, or what no observation reaches would grow without end."""
    taken = _LARGEST_INFLATION if before >= _LARGEST_INFLATION * after else before / (after + 1e-300)
    return np.sqrt(max(min(1 + extra, taken), 1.0))
