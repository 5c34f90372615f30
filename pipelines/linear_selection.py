"""The paper's section 4.1: variable selection in a linear regression, N = 50,000 and p = 2,000."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import paper_tables as tables

import lenkf_dist


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tables.parser(__doc__)
    parser.add_argument("--data-sets", type=int, default=1, help="the paper has 10")
    args, scores = parser.parse_args(argv), []
    rows, columns, stages = (10_000, 200, 400) if args.quick else (50_000, 2000, 10_000)
    for seed in range(args.seed, args.seed + args.data_sets):
        rng = np.random.default_rng(seed)
        x, y = tables.simulate(tables.linear_mean, rows, columns, rng)
        exact, test = tables.exact_posterior(x, y), tables.simulate(tables.linear_mean, 200, columns, rng)
        with tables.ingested(x, y) as store:
            for name, settings in [("paper", {"scheme": "paper", "stages": stages}), ("default", {})]:
                settings |= tables.LINEAR_MODEL | tables.placement(args) | {"seed": seed}
                scores.append({"scheme": name, "data set": seed} | score(store, settings, exact, test))
    table = pd.DataFrame(scores).set_index(["scheme", "data set"]).sort_index()
    print(table.T.to_string(float_format="{:.4g}".format))
    means = table.groupby("scheme").mean().T.rename_axis("").reset_index()
    tables.publish(args, "linear-selection", means, f"linear_selection.py --data-sets {args.data_sets}")
    return table


def score(
    store: Path, settings: dict[str, Any], exact: tuple[np.ndarray, ...], test: tuple[np.ndarray, ...]
) -> dict[str, Any]:
    count, (mean, sd), scores = len(tables.TRUE_COEFFICIENTS), exact, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lenkf_dist.LenkfWarning)  # R-hat is in the table
        result = lenkf_dist.invert(store, **settings)
        if "stages" in settings:
            # A short run traces every stage, and its stages are the long run's first.
            trace = lenkf_dist.invert(store, **settings | {"stages": 200})["trace"]
            scores["stages until within 0.1"] = tables.stages_to_converge(trace["stage"].values, trace.values)
            scores["worst error at stage 100"] = (
                np.abs(trace[99, :count] - tables.TRUE_COEFFICIENTS).max().item()
            )
    inclusion, new = result["inclusion_probability"].values, lenkf_dist.predict(result, test[0])
    return scores | {
        "least true inclusion": inclusion[:count].min(),
        "greatest false inclusion": inclusion[count:].max(),
        "mean error, in true sd": np.mean(np.abs(result["posterior_mean"].values - mean) / sd),
        "sd over true sd": np.mean(result["posterior_sd"].values / sd),
        "greatest R-hat": result["rhat"].max().item(),
        "prediction error": np.mean((new["prediction_mean"].values - test[1]) ** 2),
    }


if __name__ == "__main__":
    main()
