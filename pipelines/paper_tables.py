"""The simulated tables of the paper's section 4, and the flags that its scripts share."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lenkf_dist

TRUE_COEFFICIENTS = np.array([1.0, 1, 1, 1, 1, -1, -1, -1])
# Section 4.1's model. Its prior is the paper's: a slab of sd 1, a spike of 0.1 and a chance of 1/p.
LINEAR_MODEL: dict[str, Any] = {"prior": "spike-slab", "prior_sd": 1, "noise_sd": 1, "intercept": False}


def linear_mean(x: np.ndarray) -> np.ndarray:
    return x[:, : len(TRUE_COEFFICIENTS)] @ TRUE_COEFFICIENTS


def nonlinear_mean(x: np.ndarray) -> np.ndarray:
    return 10 * x[:, 0] ** 2 / (1 + x[:, 1] ** 2) + 5 * np.sin(x[:, 2] * x[:, 3]) + x[:, 4]


def simulate(
    mean: Callable[[np.ndarray], np.ndarray], rows: int, columns: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal predictors with correlation 0.5, and a response with noise of sd 1."""
    x = rng.standard_normal((rows, columns), np.float32)
    x += rng.standard_normal((rows, 1), np.float32)
    x *= np.float32(0.5**0.5)
    return x, mean(x) + rng.standard_normal(rows)


@contextmanager
def ingested(x: np.ndarray, y: np.ndarray) -> Iterator[Path]:
    """A store beside the working folder, where a cluster's workers can see it."""
    with tempfile.TemporaryDirectory(prefix="table-", dir=".") as folder:
        store = Path(folder, "table.zarr").resolve()
        lenkf_dist.ingest((x, y), store, response="y")
        yield store


def exact_posterior(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Section 4.1's means and sds, given that the true variables are the included ones.

    No other choice has posterior weight that would change them: each coefficient is known far
    more closely than the spike is wide.
    """
    from scipy import linalg

    precision = np.diag(np.where(np.arange(x.shape[1]) < len(TRUE_COEFFICIENTS), 1.0, 100.0))
    moment = np.zeros(x.shape[1])
    for start in range(0, len(x), 5000):
        part = x[start : start + 5000].astype(float)
        precision += part.T @ part
        moment += y[start : start + 5000] @ part
    root = linalg.lapack.dtrtri(linalg.cholesky(precision))[0]
    return root @ (moment @ root), np.linalg.norm(root, axis=1)


def stages_to_converge(stages: np.ndarray, trace: np.ndarray) -> int | None:
    """The first traced stage at which every true coefficient's ensemble mean is within 0.1."""
    close = (np.abs(trace[:, : len(TRUE_COEFFICIENTS)] - TRUE_COEFFICIENTS) < 0.1).all(axis=1)
    return int(stages[close.argmax()]) if close.any() else None


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small version that takes seconds")
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--workers", type=int, help="local worker processes; 0 for none")
    flags.add_argument("--scheduler", help="the address of a Dask scheduler")
    flags.add_argument("--publish", action="store_true", help="write the table into the manual")
    return flags


def publish(args: argparse.Namespace, name: str, scores: pd.DataFrame, command: str) -> None:
    """`scores` has a column for each of the manual's, and `command` is the script with its flags."""
    if not args.publish:
        return
    sys.path.append(str(Path(__file__).parents[1]))
    from benchmarks import harness

    def shown(cell: Any) -> str:
        return "" if pd.isna(cell) else f"{cell:.3g}" if isinstance(cell, float) else str(cell)

    text = harness.table(list(scores), [list(map(shown, row)) for row in scores.itertuples(index=False)])
    command = (
        f"python pipelines/{command}" + " --quick" * args.quick + f" --seed {args.seed}" * bool(args.seed)
    )
    harness.publish(name, text, command=command, page="paper-inversion.md")


def placement(args: argparse.Namespace) -> dict[str, Any]:
    return {"workers": args.workers, "scheduler": args.scheduler}
