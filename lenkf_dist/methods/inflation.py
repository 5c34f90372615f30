"""Adaptive inflation, which widens the next stage by what sampling error in this one's gain has cost.

It is ours. The analysis moves the mean by P·pull. With P estimated from m members, that move adds an error of
relative variance pullᵀ P pull / m, summed over what the taper lets through, and takes as much from
the ensemble's spread. So a variance is multiplied by 1 + 2b Σ ρ² pull ∘ (P pull) / (m − 1), for a taper
ρ. The boost b is 1 unless the moves are clearly larger than the filter expects.
"""

from typing import Any

import numpy as np

from lenkf_dist.compiled import compiled

_LARGEST_INFLATION = 2.0  # of a variance, in one stage
_FORGETTING = 0.97
_STANDARD_ERRORS, _RESPONSE, _LARGEST_BOOST = 1.0, 30.0, 10.0


def no_history() -> np.ndarray:
    """Running sums of the moves' excess, of its square and of their expected size."""
    return np.zeros(3)


def learnt_inflation(
    memory: Any, members: int, moved: float, expected: float, cost: Any, before: np.ndarray, after: np.ndarray
) -> Any:
    """What to change in `memory`. `cost` is Σ ρ² pull ∘ (P pull), and the last two are variances."""
    rate, history = inflation_rate(memory.get("moves", no_history()), moved, expected, members)
    return {"inflation": inflation_factor(rate * cost, before, after), "moves": history}


@compiled(error_model="numpy")
def inflation_rate(
    history: np.ndarray, moved: float, expected: float, members: int
) -> tuple[float, np.ndarray]:
    """What multiplies pullᵀ P pull, and the next history. `moved` is its value and `expected` its mean."""
    sums = np.empty(3)
    sums[0] = _FORGETTING * history[0] + moved - expected
    sums[1] = _FORGETTING**2 * history[1] + (moved - expected) ** 2
    sums[2] = _FORGETTING * history[2] + expected
    excess = max(sums[0] - _STANDARD_ERRORS * np.sqrt(sums[1]), 0.0) / (sums[2] + 1e-300)
    return 2 * min(1 + _RESPONSE * excess, _LARGEST_BOOST) / (members - 1), sums


@compiled(elementwise=True)
def inflation_factor(extra: Any, before: Any, after: Any) -> Any:
    """Never more than the analysis took, or what no observation reaches would grow without end."""
    taken = _LARGEST_INFLATION if before >= _LARGEST_INFLATION * after else before / (after + 1e-300)
    return np.sqrt(max(min(1 + extra, taken), 1.0))
