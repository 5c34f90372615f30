"""A flow model without a gradient, against ES-MDA at equal calls. Both are scored on a long exact run."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import lenkf_dist
from benchmarks.darcy import NOISE_SD, Aquifer, reference
from benchmarks.harness import Row, headline, publish, table

CASES = {Aquifer((16, 10), 10): 10_000, Aquifer((40, 25), 1000): 3000}  # and their references' lengths
BUDGETS = 2000, 20_000
ASSIMILATIONS = 4, 16, 64
CACHE = Path("build") / "references"


class Errors(NamedTuple):
    """Over the parameters: of the means in reference sds, and of the sds as a share."""

    typical_mean: float
    worst_mean: float
    typical_sd: float
    worst_sd: float

    @classmethod
    def of(cls, mean: np.ndarray, sd: np.ndarray, exact: np.ndarray) -> "Errors":
        means = np.abs(mean - exact.mean(axis=(0, 1))) / exact.std(axis=(0, 1))
        sds = np.abs(sd / exact.std(axis=(0, 1)) - 1)
        return cls(np.mean(means**2) ** 0.5, means.max(), np.mean(sds**2) ** 0.5, sds.max())

    @property
    def cells(self) -> list[str]:
        return [
            f"{self.typical_mean:.2f} ({self.worst_mean:.2f})",
            f"{self.typical_sd:.0%} ({self.worst_sd:.0%})",
        ]


def measure() -> list[Row]:
    lines, rows = [], []
    for aquifer, length in CASES.items():
        observed = aquifer.observed(np.random.default_rng(0))
        exact, size = _reported(aquifer, _reference(aquifer, observed, length)), f"{aquifer.size:,}"
        for budget in BUDGETS:
            result = _ours(aquifer, observed, budget)
            calls = result.attrs["model_calls"]
            ours = Errors.of(result["posterior_mean"].values, result["posterior_sd"].values, exact)
            tried = {n: Errors.of(*_es_mda(aquifer, observed, calls, n), exact) for n in ASSIMILATIONS}
            best = min(tried, key=lambda n: tried[n].typical_mean + tried[n].typical_sd)
            name = "ours" + ", which warns that it has not converged" * (not result.attrs["converged"])
            lines += [[size, f"{calls:,}", name, *ours.cells]]
            lines += [["", "", f"ES-MDA, {best} assimilations", *tried[best].cells]]
            ratio = ours.typical_mean / tried[best].typical_mean
            rows.append(
                Row(f"{size} parameters, {budget} calls: error over ES-MDA's", ratio, 1, at_most=True)
            )
        if aquifer.size == 10:
            name = "10 parameters: the worst error of a mean, with sds within 15%"
            rows.append(Row(name, ours.worst_mean, 0.2, at_most=True, holds=ours.worst_sd < 0.15))
            summary = (
                f"After {calls:,} calls the means are within {ours.worst_mean:.2f} sd of the exact ones, "
                f"and ES-MDA's within {tried[best].worst_mean:.2f}"
            )
        first, second = np.split(exact, 2)
        halves = Errors.of(first.mean(axis=(0, 1)), first.std(axis=(0, 1)), second)
        lines.append(["", "", "half of the reference, against the other half", *halves.cells])
    header = "parameters", "calls", "method", "error of the means, in sds", "error of the sds"
    peers = ["iterative_ensemble_smoother"]
    publish("black_box", table(header, lines), command="make bench PARTS=black_box", peers=peers)
    headline("black_box", summary)
    return rows


def _is_field(aquifer: Aquifer) -> bool:
    """Its parameters are the cells' own values, and not the weights of a few modes."""
    return aquifer.size == len(aquifer.covariance)


def _reported(aquifer: Aquifer, weights: np.ndarray) -> np.ndarray:
    return weights @ aquifer.modes if _is_field(aquifer) else weights


def _reference(aquifer: Aquifer, observed: np.ndarray, length: int) -> np.ndarray:
    if not (path := CACHE / f"darcy-{aquifer.size}-{length}.npy").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, reference(aquifer, observed, length=length))
    return np.load(path)


def _ours(aquifer: Aquifer, observed: np.ndarray, budget: int) -> xr.Dataset:
    def heads(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        return aquifer.heads(theta if _is_field(aquifer) else theta @ aquifer.modes)

    covariance = aquifer.covariance if _is_field(aquifer) else np.ones(aquifer.size)
    with warnings.catch_warnings(action="ignore", category=lenkf_dist.LenkfWarning):
        return lenkf_dist.invert(
            (aquifer.wells[:, None], observed),
            model=lenkf_dist.ForwardModel(heads),
            prior_covariance=covariance,
            noise_sd=NOISE_SD,
            max_calls=budget,
            workers=0,
        )


def _es_mda(aquifer: Aquifer, observed: np.ndarray, calls: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    from iterative_ensemble_smoother import ESMDA

    weights = np.random.default_rng(1).standard_normal((aquifer.size, calls // steps))
    smoother = ESMDA(np.full(len(observed), NOISE_SD**2), observed, alpha=steps, seed=2)
    for _ in range(steps):
        heads = np.transpose([aquifer.heads(field) for field in weights.T @ aquifer.modes])
        smoother.prepare_assimilation(Y=heads, truncation=1.0)
        weights = smoother.assimilate_batch(X=weights)
    members = _reported(aquifer, weights.T)
    return members.mean(axis=0), members.std(axis=0, ddof=1)
