"""The paper's section 4.2 and Table 1: input selection by a Bayesian network, N = 2,000,000."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import paper_tables as tables

import lenkf_dist

TRUE_INPUTS = 5
STABLE_SHARE = 1 / 8  # of the printed step sizes, at which most members blow up on the printed function


def unsquared_mean(x: np.ndarray) -> np.ndarray:
    """The paper's function with x₁ in place of x₁², on which its step size is stable."""
    return tables.nonlinear_mean(x) + 10 * (x[:, 0] - x[:, 0] ** 2) / (1 + x[:, 1] ** 2)


def runs(args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    stages = 20_000 if not args.quick else 100 if args.table else 600
    share = 1 if args.unsquared else STABLE_SHARE
    common = {"scheme": "paper", "members": 20, "batch_size": 100}

    def lenkf(split: float = 0.9, iterations: int = 5) -> dict[str, Any]:
        # γ stays near y, so the weights' step is 1/α times as long, and a small α needs a small ε.
        step = {"step_size": 4e-4 * share * split / 0.9, "split": split, "iterations": iterations}
        return common | step | {"stages": stages}

    def rival(method: str, step_size: float, batch_size: int = 100) -> dict[str, Any]:
        step = {"step_size": step_size, "step_decay": 1, "step_plateau": 10_000}
        return (
            common
            | step
            | {"method": method, "batch_size": batch_size, "stages": 5 * stages, "burn_in": 15 * stages // 4}
        )

    if not args.table:
        return {"default": {}, "paper": lenkf(), "paper, spike sd 0.05": lenkf() | {"spike_sd": 0.05}}
    settings = [(0.1, 5), (0.3, 5), (0.5, 5), (0.8, 5), (0.9, 5), (0.9, 10), (0.9, 2), (0.9, 1)]
    return {f"LEnKF, K = {k}, alpha = {alpha}": lenkf(alpha, k) for alpha, k in settings} | {
        "SGLD, n = 100": rival("sgld", 1e-4 * share),
        "SGLD, n = 900": rival("sgld", 1e-4 * share, 900),
        "pSGLD, n = 100": rival("psgld", 1e-4),
    }


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tables.parser(__doc__)
    parser.add_argument("--data-sets", type=int, default=3, help="the paper has 10")
    parser.add_argument("--table", action="store_true", help="run the rows of Table 1")
    parser.add_argument("--unsquared", action="store_true", help=unsquared_mean.__doc__)
    parser.add_argument("--only", metavar="RUN", help="the name of the one run to make")
    args, scores = parser.parse_args(argv), []
    chosen = {name: settings for name, settings in runs(args).items() if args.only in (None, name)}
    if not chosen:
        parser.error(f"--only takes one of: {'; '.join(runs(args))}")
    mean = unsquared_mean if args.unsquared else tables.nonlinear_mean
    rows, columns = (20_000, 9) if args.quick else (2_000_000, 99)
    for seed in range(args.seed, args.seed + (1 if args.quick else args.data_sets)):
        rng = np.random.default_rng(seed)
        (x, y), test = tables.simulate(mean, rows, columns, rng), tables.simulate(mean, 200, columns, rng)
        with tables.ingested(x, y) as store:
            for name, settings in chosen.items():
                settings |= tables.placement(args) | {"seed": seed} | ({"members": 4} if args.quick else {})
                scores.append(
                    {"run": name, "data set": seed} | score(store, settings, (x[:2000], y[:2000]), test)
                )
                print(scores[-1], file=sys.stderr)  # a full-size run is long
    table = pd.DataFrame(scores)
    print(table.to_string(index=False, float_format="{:.3f}".format))
    means = table.filter(regex="run|error").groupby("run", sort=False).mean()
    print("\nMeans over the data sets", means.to_string(float_format="{:.2f}".format), sep="\n")
    if not (args.only or args.unsquared):
        _publish(args, table)
    return table


def _publish(args: argparse.Namespace, table: pd.DataFrame) -> None:
    """Each outcome of the selection, the worst inclusions, and the mean errors."""
    pooling: dict[str, Any] = {"selected": lambda found: "; ".join(dict.fromkeys(found))}
    pooling |= {"least true": "min", "greatest false": "max", "fit error": "mean", "prediction error": "mean"}
    pooled = table.reindex(columns=["run", *pooling]).groupby("run", sort=False).agg(pooling).reset_index()
    command = f"network_selection.py{' --table' * args.table} --data-sets {args.data_sets}"
    if args.table:
        errors = pooled.filter(regex="run|error").astype(object).fillna("diverged")
        tables.publish(args, "network-table", errors, command)
    else:
        tables.publish(args, "network-selection", pooled, command)


def score(
    store: Path, settings: dict[str, Any], train: tuple[np.ndarray, ...], test: tuple[np.ndarray, ...]
) -> dict[str, Any]:
    """Mean squared errors are of the members' average at each kept stage, then averaged over those."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lenkf_dist.LenkfWarning)  # a network's weights never agree
        try:
            result = lenkf_dist.invert(store, model="network", noise_sd=1, draws=1000, **settings)
        except lenkf_dist.DivergenceError:
            return {"selected": "diverged"}
    inclusion = result["input_inclusion_probability"].values
    scores = {
        "selected": " ".join(result["column"].values[inclusion > 0.5]),
        "least true": inclusion[:TRUE_INPUTS].min(),
        "greatest false": inclusion[TRUE_INPUTS:].max(),
    }
    for name, (x, y) in {"fit": train, "prediction": test}.items():
        errors = lenkf_dist.predict(result, x, keep_draws=True)["fitted_draws"].values - y[:, None, None]
        scores[f"{name} error"] = np.mean(errors.mean(axis=1) ** 2)
    return scores | {"one member's prediction error": np.mean(errors**2)}


if __name__ == "__main__":
    main()
