"""What section 4.1 is timed against."""

import time
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.step import Schedule
from lenkf_dist.methods.sampler.kernels import BatchKernel
from lenkf_dist.methods.sampler.markov import BatchStage
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.targets import Plain
from lenkf_dist.models.priors import SpikeSlab
from lenkf_dist.models.regression import LinearModel
from pipelines.paper_tables import TRUE_COEFFICIENTS

MEMBERS, BATCH, SPIKE_SD = 100, 100, 0.1
_BLOCK = 25  # BlackJAX steps in one compiled call
_MOST_STEPS = 6000


def literal(x: np.ndarray, y: np.ndarray, rows: int, stages: int) -> np.ndarray:
    """Algorithm 2 as one would first write it: float64, all members at once, no p × p matrix."""
    rng, size, fraction = np.random.default_rng(0), x.shape[1], BATCH / rows
    states, chance = np.zeros((MEMBERS, size)), 1 / size
    for stage in range(1, stages + 1):
        taken, step = rng.choice(len(x), BATCH, replace=False), 0.2 / max(100, stage) ** 0.6
        h = x[taken]
        gain = step * h.T @ np.linalg.inv(step * h @ h.T + 2 * np.eye(BATCH))
        slab = chance * np.exp(-(states**2) / 2)
        spike = (1 - chance) / SPIKE_SD * np.exp(-(states**2) / (2 * SPIKE_SD**2))
        gradient = -states * (slab + spike / SPIKE_SD**2) / (slab + spike)
        states = (
            states + step * fraction / 2 * gradient + rng.normal(0, np.sqrt(fraction * step), states.shape)
        )
        errors = rng.normal(0, np.sqrt(2 * fraction), (MEMBERS, BATCH))
        states = states + (y[taken] - states @ h.T - errors) @ gain.T
    return states


def floor(x: np.ndarray, stages: int) -> None:
    """A stage's three float32 products and its noise, on data that stay in the cache."""
    h, states = x[:BATCH], x[BATCH : BATCH + MEMBERS]
    for stage in range(stages):
        noise = Noise(0, stage, range(MEMBERS))
        noise.normal(Stream.FORECAST, 0, x.shape[1])
        noise.normal(Stream.ANALYSIS, 0, BATCH)
        _ = h @ h.T, (states @ h.T) @ h


def bare_loop(x: np.ndarray, y: np.ndarray, stages: int) -> np.ndarray:
    """The package's own stage on slices of arrays: no reading, driver, moments or result."""
    size, table = x.shape[1], SimpleNamespace(rows=len(x))
    model = LinearModel([f"x{j}" for j in range(size)], None, x.dtype)
    prior = SpikeSlab.build(np.full(size, SPIKE_SD), np.ones(size), 1 / size)
    problem = Problem(table, model, prior, None, None, 1.0, None)
    kernel = BatchKernel(Plain(problem, x.dtype), Schedule(0.2, 0.6, 100))
    chain = {"states": np.zeros((MEMBERS, size), x.dtype), "sd": np.ones(MEMBERS)}
    for number in range(stages):
        taken = slice(start := number * BATCH % len(x), start + BATCH)
        rows = problem.rows(x[taken], y[taken], None)
        chain = kernel.advance(chain, BatchStage(number, rows, Noise(0, number, range(MEMBERS))))
    return chain["states"]


def prior_gradient(theta: Any) -> Any:
    """The paper's spike and slab, in JAX."""
    import jax

    spike = jax.nn.sigmoid(np.log((len(theta) - 1) / SPIKE_SD) - (SPIKE_SD**-2 - 1) * theta**2 / 2)
    return -theta * (1 + (SPIKE_SD**-2 - 1) * spike)


class Walk(NamedTuple):
    """A peer's way from 0 until every true coefficient's mean over the chains is within 0.1."""

    step_size: float
    steps: int
    seconds: float


class BlackjaxSampler:
    """100 chains in float32, jitted in blocks. Sharing each batch makes their gradients one product."""

    def __init__(self, name: str, x: np.ndarray, y: np.ndarray) -> None:
        import blackjax
        import jax
        import jax.numpy as jnp

        rows, size = x.shape

        def gradient(theta: Any, batch: Any) -> Any:
            return prior_gradient(theta) + rows / BATCH * (batch[1] - batch[0] @ theta) @ batch[0]

        sampler = getattr(blackjax, name)(gradient)

        def block(state: Any, key: Any, step_size: Any, data: Any) -> Any:
            def step(state: Any, key: Any) -> tuple[Any, None]:
                keys = jax.random.split(key, MEMBERS + 1)
                taken = jax.random.randint(keys[0], (BATCH,), 0, rows)
                batch = data[0][taken], data[1][taken]
                return jax.vmap(sampler.step, (0, 0, None, None))(keys[1:], state, batch, step_size), None

            return jax.lax.scan(step, state, jax.random.split(key, _BLOCK))[0]

        self._key, self._data = jax.random.key, (jnp.asarray(x), jnp.asarray(y, jnp.float32))
        self._start = jnp.zeros((MEMBERS, size), jnp.float32)
        if name == "sgnht":
            self._start = jax.vmap(sampler.init)(self._start, jax.random.split(self._key(0), MEMBERS))
        began = time.perf_counter()
        self._block = jax.jit(block).lower(self._start, self._key(0), 1.0, self._data).compile()
        self.compile_seconds = time.perf_counter() - began

    def longest_stable(self, step_sizes: Sequence[float]) -> Walk:
        return next(filter(None, (self._walk(size, _MOST_STEPS) for size in step_sizes)))

    def fastest(self, step_sizes: Sequence[float]) -> Walk:
        best = Walk(np.nan, _MOST_STEPS, np.nan)
        for size in step_sizes:
            best = self._walk(size, best.steps) or best
        return best

    def _walk(self, step_size: float, most_steps: int) -> Walk | None:
        state, began = self._start, time.perf_counter()
        for block in range(most_steps // _BLOCK):
            state, positions = self._advance(state, block, step_size)
            error = np.abs(positions[:, : len(TRUE_COEFFICIENTS)].mean(axis=0) - TRUE_COEFFICIENTS).max()
            if error < 0.1:
                return Walk(step_size, (block + 1) * _BLOCK, time.perf_counter() - began)
            if not error < 10:
                break
        return None

    def _advance(self, state: Any, block: int, step_size: float) -> tuple[Any, np.ndarray]:
        state = self._block(state, self._key(block + 1), step_size, self._data)
        return state, np.asarray(getattr(state, "position", state))
