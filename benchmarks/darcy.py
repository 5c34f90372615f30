"""Steady flow through an aquifer of unknown conductivity, and exact draws from its posterior.

Nothing here uses the package, so the references are independent of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

NOISE_SD = 0.02
_LENGTH = 0.3  # of the log conductivity's correlation, as a share of the aquifer's length
_WELLS = 8, 5


@dataclass(frozen=True)
class Aquifer:
    """Heads of 1 and 0 at its two ends, with even recharge. Its log conductivity is Matérn 3/2, of sd 1."""

    shape: tuple[int, int]
    size: int  # leading modes of the prior, whose weights are standard normal

    @cached_property
    def covariance(self) -> np.ndarray:
        places = np.indices(self.shape).reshape(2, -1).T / self.shape[0]
        distances = 3**0.5 * cdist(places, places) / _LENGTH
        return (1 + distances) * np.exp(-distances)

    @cached_property
    def modes(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.covariance)
        modes = (vectors * np.sqrt(values)).T[::-1][: self.size]
        return modes * np.sign(modes @ np.cos(np.arange(len(values)) ** 2))[:, None]

    @cached_property
    def wells(self) -> np.ndarray:
        along, across = (
            ((np.arange(k) + 0.5) * n / k).astype(int) for k, n in zip(_WELLS, self.shape, strict=True)
        )
        return (along[:, None] * self.shape[1] + across).ravel()

    def heads(self, field: np.ndarray) -> np.ndarray:
        """At the wells, for the log conductivity of each cell."""
        return self._solved(field)[0][self.wells]

    def pullback(
        self, field: np.ndarray, weights_of: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The heads, and by the adjoint the gradient of their sum under the weights `weights_of(heads)`."""
        heads, factor, (along, across, ends) = self._solved(field)
        sources = np.zeros(len(heads))
        sources[self.wells] = weights_of(heads[self.wells])
        adjoint = cho_solve_banded((factor, True), sources, check_finite=False).reshape(self.shape)
        grid, gradient = heads.reshape(self.shape), np.zeros(self.shape)
        for axis, conductance in enumerate((along, across)):
            flow = np.swapaxes(conductance * np.diff(grid, axis=axis) * np.diff(adjoint, axis=axis), 0, axis)
            np.swapaxes(gradient, 0, axis)[:-1] -= flow / 2
            np.swapaxes(gradient, 0, axis)[1:] -= flow / 2
        gradient[[0, -1]] -= ends * (grid[[0, -1]] - [[1], [0]]) * adjoint[[0, -1]]
        return heads[self.wells], gradient.ravel()

    def _solved(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """By finite volumes, with the geometric mean between cells."""
        root, width = np.exp(field.reshape(self.shape) / 2), self.shape[1]
        along, across, ends = root[:-1] * root[1:], root[:, :-1] * root[:, 1:], 2 * root[[0, -1]] ** 2
        bands = np.zeros((width + 1, *self.shape))
        bands[1, :, :-1], bands[width, :-1] = -across, -along
        bands[0] = -bands[1] - bands[width]
        bands[0, 1:] += along
        bands[0, :, 1:] += across
        bands[0, [0, -1]] += ends
        sources = np.full(self.shape, 2 / self.shape[0] ** 2)
        sources[0] += ends[0]
        factor = cholesky_banded(bands.reshape(width + 1, -1), lower=True, check_finite=False)
        return (
            cho_solve_banded((factor, True), sources.ravel(), check_finite=False),
            factor,
            (along, across, ends),
        )

    def observed(self, rng: np.random.Generator) -> np.ndarray:
        heads = self.heads(rng.standard_normal(self.size) @ self.modes)
        return heads + NOISE_SD * rng.standard_normal(len(heads))


def reference(aquifer: Aquifer, observed: np.ndarray, length: int, chains: int = 8) -> np.ndarray:
    """(chains, draws, modes) by Hamiltonian Monte Carlo, under the Gauss–Newton metric at the mode."""
    rng, modes = np.random.default_rng(0), aquifer.modes

    def energy(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = [aquifer.pullback(field, lambda h: (h - observed) / NOISE_SD**2) for field in weights @ modes]
        heads, gradients = map(np.array, zip(*pairs, strict=True))
        squares = np.square((heads - observed) / NOISE_SD).sum(axis=1) + np.square(weights).sum(axis=1)
        return squares / 2, gradients @ modes.T + weights

    mode = minimize(
        lambda w: [part[0] for part in energy(w[None])], np.zeros(aquifer.size), jac=True, method="L-BFGS-B"
    ).x
    rows = [aquifer.pullback(mode @ modes, lambda _, unit=unit: unit)[1] for unit in np.eye(len(observed))]
    _, singular, informed = np.linalg.svd(rows @ modes.T / NOISE_SD, full_matrices=False)

    def scaled(vectors: np.ndarray) -> np.ndarray:
        return vectors + vectors @ informed.T * ((1 + singular**2) ** -0.5 - 1) @ informed

    states, step, draws = np.tile(mode, (chains, 1)), 0.1, []
    height, slope = energy(states)
    for index in range(-length // 8, length):
        moved, steps = states, step * rng.uniform(0.3, 1, (chains, 1))
        momenta = rng.standard_normal(states.shape)
        before, new_slope = height + np.square(momenta).sum(axis=1) / 2, slope
        for _ in range(int(np.clip(2.5 / step, 5, 25))):
            momenta = momenta - steps / 2 * scaled(new_slope)
            moved = (moved + steps * scaled(momenta)).clip(-8, 8)
            new_height, new_slope = energy(moved)
            momenta = momenta - steps / 2 * scaled(new_slope)
        gain = before - new_height - np.square(momenta).sum(axis=1) / 2
        kept = np.log(rng.uniform(size=chains)) < gain
        states, slope = np.where(kept[:, None], moved, states), np.where(kept[:, None], new_slope, slope)
        height = np.where(kept, new_height, height)
        if index < 0:
            step *= np.exp(0.2 * (kept.mean() - 0.85))
        else:
            draws.append(states)
    return np.swapaxes(draws, 0, 1)
