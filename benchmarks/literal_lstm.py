"""Section 5.2 of the paper, line by line in float64 NumPy: the baseline for speed, and for the tests.

It shares no code with the package. Every member carries its whole state through every iteration,
and is weighed against the whole pool.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax


@dataclass(frozen=True)
class LiteralLstm:
    cells: int
    units: int = 20
    lags: int = 6
    iterations: int = 10
    variance: float = 1e-4
    alpha: float = 0.9
    step_size: float = 1e-4

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Input, recurrent and bias weights of the gates; output weights and biases; c, ψ and γ."""
        d, s = self.cells, self.units
        return [(4 * s, self.lags * d), (4 * s, s), (4 * s,), (d, s), (d,), (s,), (s,), (d,)]

    @property
    def weights(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes[:5])

    def parts(self, x: np.ndarray) -> list[np.ndarray]:
        edges = np.cumsum([np.prod(shape) for shape in self.shapes])[:-1]
        return [part.reshape(shape) for part, shape in zip(np.split(x, edges), self.shapes, strict=True)]

    def start(self, members: int, rng: np.random.Generator) -> np.ndarray:
        ensemble = np.zeros((members, self.weights + 2 * self.units + self.cells))
        ensemble[:, : self.weights] = self.variance**0.5 * rng.standard_normal((members, self.weights))
        return ensemble

    def gates(self, x: np.ndarray, last_psi: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        w, r, b, *_ = self.parts(x)
        eta, i, f, o = np.split(w @ z + last_psi @ r.T + b, 4, axis=-1)
        return [np.tanh(eta), expit(i), expit(f), expit(o)]

    def log_density(
        self, x: np.ndarray, pool: np.ndarray, z: np.ndarray, distances: np.ndarray
    ) -> np.ndarray:
        """log π(x | each row of the pool, z), given the squared `distances` between their weights."""
        *_, out, bias, c, psi, gamma = self.parts(x)
        last_c, last_psi = np.split(pool[:, self.weights : -self.cells], 2, axis=1)
        eta, i, f, o = self.gates(x, last_psi, z)
        squares = distances + ((c - i * eta - f * last_c) ** 2 + (psi - o * np.tanh(c)) ** 2).sum(axis=1)
        return -(squares + ((gamma - out @ psi - bias) ** 2).sum() / self.alpha) / (2 * self.variance)

    def gradient(self, x: np.ndarray, ancestor: np.ndarray, z: np.ndarray) -> np.ndarray:
        *_, out, bias, c, psi, gamma = self.parts(x)
        *_, last_c, last_psi, _ = self.parts(ancestor)
        eta, i, f, o = self.gates(x, last_psi, z)
        on_c, on_psi = c - i * eta - f * last_c, psi - o * np.tanh(c)
        on_gamma = (gamma - out @ psi - bias) / self.alpha
        on_gates = np.r_[
            on_c * i * (1 - eta**2),
            on_c * eta * i * (1 - i),
            on_c * last_c * f * (1 - f),
            on_psi * np.tanh(c) * o * (1 - o),
        ]
        gradient = np.concatenate(
            [
                np.outer(on_gates, z).ravel(),
                np.outer(on_gates, last_psi).ravel(),
                on_gates,
                np.outer(on_gamma, psi).ravel(),
                on_gamma,
                on_psi * o * (1 - np.tanh(c) ** 2) - on_c,
                out.T @ on_gamma - on_psi,
                -on_gamma,
            ]
        )
        gradient[: self.weights] -= (x - ancestor)[: self.weights]
        return gradient / self.variance

    def stage(self, pool: np.ndarray, z: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The ensemble after one stage, from the ensemble after the last."""
        ensemble = np.array([self._propagate(last, z, y, rng) for last in pool])
        thetas, noise = pool[:, : self.weights], (1 - self.alpha) * self.variance
        norms = np.vecdot(thetas, thetas)
        for k in range(1, self.iterations + 1):
            epsilon = self.step_size / max(8, k) ** 0.95
            own = ensemble[:, : self.weights]
            distances = np.vecdot(own, own)[:, None] - 2 * own @ thetas.T + norms
            for x, row in zip(ensemble, distances, strict=True):
                ancestor = pool[rng.choice(len(pool), p=softmax(self.log_density(x, pool, z, row)))]
                x += epsilon / 2 * self.gradient(x, ancestor, z) + epsilon**0.5 * rng.standard_normal(len(x))
                innovation = y - x[-self.cells :] - (2 * noise) ** 0.5 * rng.standard_normal(self.cells)
                x[-self.cells :] += epsilon / (epsilon + 2 * noise) * innovation
        return ensemble

    def _propagate(
        self, last: np.ndarray, z: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        x = self.variance**0.5 * rng.standard_normal(len(last))
        x[: self.weights] += last[: self.weights]
        *_, c, psi, gamma = self.parts(x)
        *_, last_c, last_psi, _ = self.parts(last)
        eta, i, f, o = self.gates(x, last_psi, z)
        c += i * eta + f * last_c
        psi += o * np.tanh(c)
        gamma[:] = y
        return x
