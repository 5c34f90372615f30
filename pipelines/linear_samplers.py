"""The LEnKF against SGLD, pSGLD and SGNHT on section 4.1's regression, at the paper's settings.

"single" is the comparison in that section, and "parallel" the one in the appendix.
"""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import paper_tables as tables
import xarray as xr

import lenkf_dist

# For each comparison and method, the members and the stages. A run here has two chains at least.
RUNS = {
    "single": {"lenkf": (100, 10_000), "sgld": (2, 20_000), "psgld": (2, 10_000), "sgnht": (2, 15_000)},
    "parallel": dict.fromkeys(["lenkf", "sgld", "psgld", "sgnht"], (100, 1000)),
}


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tables.parser(__doc__)
    parser.add_argument("--figure", type=Path, help="save the trajectories of the first nine coefficients")
    args, scores, traces = parser.parse_args(argv), {}, {}
    rows, columns, shorter = (10_000, 100, 20) if args.quick else (50_000, 2000, 1)
    x, y = tables.simulate(tables.linear_mean, rows, columns, np.random.default_rng(args.seed))
    settings = tables.LINEAR_MODEL | tables.placement(args) | {"scheme": "paper", "seed": args.seed}
    with tables.ingested(x, y) as store, warnings.catch_warnings():
        warnings.simplefilter("ignore", lenkf_dist.LenkfWarning)  # how far each has come is the point
        for comparison, runs in RUNS.items():
            for method, (members, stages) in runs.items():
                began, key = time.perf_counter(), (comparison, method)
                result = lenkf_dist.invert(
                    store, method=method, members=members, stages=stages // shorter, **settings
                )
                traces[key] = trace = result["trace"][:, :9].copy()
                scores[key] = {
                    "members": members,
                    "stages": stages // shorter,
                    "seconds": time.perf_counter() - began,
                    "within 0.1 by stage": tables.stages_to_converge(trace["stage"].values, trace.values),
                    "last error": np.abs(trace.values[-1, :8] - tables.TRUE_COEFFICIENTS).max(),
                }
    table = pd.DataFrame(list(scores.values()), pd.MultiIndex.from_tuples(scores))
    print(table.to_string(float_format="{:.4g}".format, na_rep="never"))
    shown = table.drop(columns="seconds").rename_axis(["comparison", "method"]).reset_index()
    passage = shown["within 0.1 by stage"].map(lambda stage: "never" if pd.isna(stage) else f"{stage:.0f}")
    tables.publish(args, "linear-samplers", shown.assign(**{passage.name: passage}), "linear_samplers.py")
    if args.figure:
        draw(traces, args.figure)
    return table


def draw(traces: dict[tuple[str, str], xr.DataArray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 9), layout="constrained")
    for axes, (key, trace) in zip(figure.subplots(4, 2, sharey=True).T.flat, traces.items(), strict=True):
        axes.plot(trace["stage"], trace, linewidth=1)
        axes.set(title=", ".join(key), xlabel="stage")
    figure.savefig(path)


if __name__ == "__main__":
    main()
