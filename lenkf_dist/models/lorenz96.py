"""The Lorenz-96 model: dx_i/dt = (x_i+1 − x_i−2) x_i−1 − x_i + F on a ring."""

import numpy as np

from lenkf_dist.compiled import compiled


def lorenz96_step(states: np.ndarray, dt: float, forcing: float | np.ndarray = 8.0) -> np.ndarray:
    """One Runge–Kutta step of each row. `forcing` is one number, or one per row."""
    rows = np.ascontiguousarray(states, float).reshape(-1, states.shape[-1])
    return _runge_kutta(rows, float(dt), np.array(forcing, float).ravel()).reshape(states.shape)


@compiled(nogil=True)
def _runge_kutta(states: np.ndarray, dt: float, forcing: np.ndarray) -> np.ndarray:
    count, size = states.shape
    moved, ring, slope = states.copy(), np.empty(size + 3), np.empty(size)
    for row in range(count):
        start, total, force = states[row], moved[row], forcing[row % len(forcing)]
        slope[:] = 0
        for reach, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            # Two components before the first and one after the last, so that no index wraps.
            for i in range(size):
                ring[i + 2] = start[i] + reach * dt * slope[i]
            ring[0], ring[1], ring[size + 2] = ring[size], ring[size + 1], ring[2]
            for i in range(size):
                slope[i] = (ring[i + 3] - ring[i]) * ring[i + 1] - ring[i + 2] + force
                total[i] += weight * dt * slope[i]
    return moved
