"""The whole posterior of section 4.1: our defaults against BlackJAX at its best, at equal accuracy."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

import lenkf_dist
from benchmarks.harness import Row, duration, headline, publish, speed, table
from benchmarks.regression_peers import SPIKE_SD, prior_gradient
from pipelines.paper_tables import LINEAR_MODEL, exact_posterior

CHAINS, _BLOCK = 64, 10  # the steps of one compiled call
# For each bound on the errors, batch sizes and steps near the best. A step ε on batches of n rows widens
# the sds by about ε (1 + p/n) / 4, and costs in proportion to n + p.
SETTINGS = {
    0.1: [(2000, 0.17), (1000, 0.11), (4000, 0.22)],
    0.03: [(2000, 0.049), (1000, 0.032)],
    0.015: [(2000, 0.024)],
}
_MOST_SECONDS = 240.0

Exact = tuple[np.ndarray, np.ndarray]  # the true means and sds


class Accuracy(NamedTuple):
    """Root mean squares over the coefficients: of the means' errors in true sds, and of the sds' own."""

    mean: float
    sd: float

    @classmethod
    def of(cls, mean: np.ndarray, sd: np.ndarray, exact: Exact) -> "Accuracy":
        errors = (mean - exact[0]) / exact[1], sd / exact[1] - 1
        return cls(*(float(np.sqrt(np.mean(np.square(one)))) for one in errors))


class Sampled(NamedTuple):
    seconds: float  # from the table in memory, without compiling
    accuracy: Accuracy
    setting: str


def laplace(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and R with R Rᵀ the covariance there. A fit under the slab tells which prior each takes."""
    gram, moment, size = (x.T @ x).astype(float), y.astype(x.dtype) @ x, x.shape[1]
    slab = linalg.cho_solve(linalg.cho_factor(gram + np.eye(size)), moment)
    in_spike = np.log((size - 1) / SPIKE_SD) > (SPIKE_SD**-2 - 1) * slab**2 / 2
    factor = linalg.cholesky(gram + np.diag(np.where(in_spike, SPIKE_SD**-2, 1)))
    root = linalg.lapack.dtrtri(factor)[0]
    return root @ (moment @ root), root


class PreconditionedSgld:
    """BlackJAX's SGLD with its control variates, in float32 and in the coordinates that whiten the mode.

    Its chains start as ours do, from draws of that approximation, and share each batch.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        import blackjax
        import jax.numpy as jnp

        self._data, rows = (jnp.asarray(x), jnp.asarray(y, jnp.float32)), len(x)
        began = time.perf_counter()
        self._mode, root = laplace(x, y)
        self.setup_seconds = time.perf_counter() - began
        mode, self._root = jnp.asarray(self._mode, jnp.float32), jnp.asarray(root, jnp.float32)

        def gradient(state: Any, batch: Any) -> Any:
            theta = mode + self._root @ state
            residuals = rows / len(batch[1]) * (batch[1] - batch[0] @ theta)
            return (prior_gradient(theta) + residuals @ batch[0]) @ self._root

        controlled = blackjax.sgmcmc.gradients.control_variates(gradient, 0 * mode, self._data)
        self._sampler = blackjax.sgld(controlled)

    def fastest(self, bound: float, exact: Exact) -> Sampled:
        best = Sampled(_MOST_SECONDS, Accuracy(np.nan, np.nan), "stopped short")
        for batch_size, step_size in SETTINGS[bound]:
            best = self._run(batch_size, step_size, bound, best.seconds, exact) or best
        return best

    def _run(self, size: int, step: float, bound: float, most_seconds: float, exact: Exact) -> Sampled | None:
        """It stops as soon as both errors are within `bound`, which no user could know."""
        import jax

        def block(states: Any, key: Any, data: Any) -> Any:
            def advance(states: Any, key: Any) -> tuple[Any, Any]:
                keys, offsets = jax.random.split(key, CHAINS + 1), jax.vmap(self._root.dot)(states)
                taken = jax.random.randint(keys[0], (size,), 0, len(data[1]))
                batch = data[0][taken], data[1][taken]
                moved = jax.vmap(self._sampler.step, (0, 0, None, None))(keys[1:], states, batch, step)
                return moved, (offsets.mean(axis=0), (offsets**2).mean(axis=0))

            return jax.lax.scan(advance, states, jax.random.split(key, _BLOCK))

        states = jax.random.normal(jax.random.key(0), (CHAINS, len(self._mode)))
        compiled = jax.jit(block).lower(states, jax.random.key(0), self._data).compile()
        began, sums, blocks = time.perf_counter() - self.setup_seconds, np.zeros((2, len(self._mode))), 0
        while time.perf_counter() - began < most_seconds:
            states, moments = compiled(states, jax.random.key(blocks := blocks + 1), self._data)
            sums += np.mean(moments, axis=1)
            shift, square = sums / blocks
            accuracy = Accuracy.of(self._mode + shift, np.sqrt(square - shift**2), exact)
            if max(accuracy) <= bound and (seconds := time.perf_counter() - began) < most_seconds:
                return Sampled(seconds, accuracy, f"batches of {size:,}, step {step:g}")
        return None


def compare(store: Path, x: np.ndarray, y: np.ndarray) -> Row:
    exact = exact_posterior(x, y)

    def default(source: Any, setting: str) -> Sampled:
        began = time.perf_counter()
        result = lenkf_dist.invert(source, workers=0, **LINEAR_MODEL)
        accuracy = Accuracy.of(result["posterior_mean"].values, result["posterior_sd"].values, exact)
        return Sampled(time.perf_counter() - began, accuracy, setting)

    stored, ours, peer = (
        default(store, "from a store"),
        default((x, y), "from arrays"),
        PreconditionedSgld(x, y),
    )
    theirs, (mode, root) = {bound: peer.fastest(bound, exact) for bound in SETTINGS}, laplace(x, y)
    direct = Sampled(peer.setup_seconds, Accuracy.of(mode, np.linalg.norm(root, axis=1), exact), "no draws")
    runs = [("`invert`, defaults", ours), ("`invert`, defaults", stored)]
    runs += [(f"BlackJAX SGLD, to errors of {bound}", run) for bound, run in theirs.items()]
    lines = [
        [
            f"{name}: {run.setting}",
            duration(run.seconds),
            *(f"{error:.3f}" for error in run.accuracy),
            "" if "invert" in name else speed(ours.seconds, run.seconds),
        ]
        for name, run in [*runs, ("a direct solve", direct)]
    ]
    header = [
        "sampler",
        "time",
        "error of the means, in sds",
        "relative error of the sds",
        "`invert` from arrays",
    ]
    publish(
        "regression-posterior",
        table(header, lines),
        command="make bench PARTS=regression",
        peers=["blackjax", "jax"],
    )
    name, equal = "section 4.1, the defaults against SGLD at its best, at equal accuracy", min(SETTINGS)
    loose = max(SETTINGS)
    headline(
        "regression",
        f"Against BlackJAX's preconditioned SGLD, {speed(ours.seconds, theirs[equal].seconds)} at equal "
        f"accuracy, and {speed(ours.seconds, theirs[loose].seconds)} if errors of {loose} sd will do",
    )
    details = {"seconds": ours.seconds} | {f"sgld_seconds_to_{k}": run.seconds for k, run in theirs.items()}
    return Row(
        name, theirs[equal].seconds / ours.seconds, 1, holds=max(ours.accuracy) <= equal, details=details
    )
