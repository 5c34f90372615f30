"""Section 5.2 of the paper: an LSTM learns monthly winds online, beside SGD and three baselines.

python pipelines/lstm_winds.py                                              # the sample
python pipelines/lstm_winds.py fsu.nc --var absuv --missing-value 999       # the paper's data
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import lenkf_dist
from lenkf_dist.errors import showing_flags

SAMPLE = Path(__file__).parent.parent / "data" / "pacific_winds.nc"
PAPER_STAGES = 300
RUNS: dict[str, dict[str, Any]] = {
    "paper": {"model": "lstm", "scheme": "paper"},
    "sgd": {"model": "lstm", "method": "sgd"},
    "default": {"model": "lstm"},
    "field": {"model": "field"},
}
QUICK: dict[str, dict[str, Any]] = {
    "paper": {"members": 4},
    "sgd": {},
    "default": {"members": 8},
    "field": {"members": 16, "correlation_length": 1000},  # fitting the correlation would take longest
}
Results = dict[str, xr.Dataset]


def parse_arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("input", nargs="?", default=SAMPLE, help="a field on a grid (default: the sample)")
    add(
        "-o", "--output", type=Path, default=Path("build/lstm_winds"), help="a folder for results and figures"
    )
    add("--var", help="the variable, if the file has several")
    add("--missing-value", type=float, help="a value that means missing but is not declared")
    add("--stages", type=int, help=f"use the first this many steps (default {PAPER_STAGES})")
    add("--train-until", help="forecasts after this date are scored (default: the year at 70%% of the steps)")
    add("--holdout", type=float, help="hide this share in patches, and score the analyses there too")
    add("--workers", type=int, help="local worker processes; 0 for none")
    add("--scheduler", help="the address of a Dask scheduler")
    add("--seed", type=int, default=0)
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--resume", action="store_true", help="continue earlier results")
    add("--quick", action="store_true", help="a coarse grid, three years and few members")
    add("--publish", action="store_true", help="write the sample's scores into the manual")
    args = parser.parse_args(words)
    experiment = ("input", "var", "missing_value", "stages", "train_until", "holdout", "seed", "quick")
    if args.publish and any(
        getattr(args, name) not in (parser.get_default(name), False) for name in experiment
    ):
        parser.error("--publish is for the sample at the default settings")
    return args


def read_field(args: argparse.Namespace) -> xr.DataArray:
    """The field as (time, row, column), cut to the experiment."""
    reading = {"var": args.var, "missing_value": args.missing_value}
    store = lenkf_dist.ingest(
        args.input, args.output / "input.zarr", overwrite=args.overwrite or args.resume, **reading
    )
    fields = [field for field in store.data_vars.values() if field.ndim == 3]
    if len(fields) != 1 or not hasattr(fields[0][fields[0].dims[0]], "dt"):
        raise lenkf_dist.InputError(
            f"{args.input} must hold dated maps on a grid; use lenkf assimilate for other data"
        )
    stride = 4 if args.quick else 1
    return fields[0][: args.stages or (36 if args.quick else PAPER_STAGES), ::stride, ::stride].load()


def run_all(field: xr.DataArray, args: argparse.Namespace) -> Results:
    years = field[field.dims[0]].dt.year.values
    shared = {
        name: getattr(args, name)
        for name in ("holdout", "workers", "scheduler", "seed", "overwrite", "resume")
    }
    shared |= {"train_until": args.train_until or int(years[len(years) * 7 // 10 - 2]), "progress": True}
    results = {}
    for name, settings in RUNS.items():
        size = QUICK[name] if args.quick else {}
        print(f"running {name}", file=sys.stderr)
        result = lenkf_dist.assimilate(field, args.output / f"{name}.zarr", **settings, **shared, **size)
        results[name] = result.load()
    return results


def scores(results: Results) -> dict[str, dict[str, float]]:
    """For each run and baseline: the fit, the one-step forecast and, with a holdout, the gaps."""

    def row(result: xr.Dataset, forecast: str, analysis: str) -> dict[str, float]:
        found = {"fit_rmse": result["overall_observed_rmse"].loc[analysis]} if analysis == "analysis" else {}
        for score in "rmse", "crps", "coverage":
            found[f"forecast_{score}"] = result[f"overall_observed_{score}"].loc[forecast]
        for score in ("rmse", "coverage") * ("held_out" in result):
            found[f"gap_{score}"] = result[f"overall_holdout_{score}"].loc[analysis]
        return {name: float(value) for name, value in found.items()}

    table = {name: row(result, "forecast", "analysis") for name, result in results.items()}
    return table | {name: row(results["default"], name, name) for name in ("climatology", "persistence")}


def print_table(table: dict[str, dict[str, float]]) -> None:
    columns = list(table["paper"])
    print(" " * 12 + "".join(f"{column:>19}" for column in columns))
    for name, row in table.items():
        print(
            f"{name:<12}"
            + "".join(f"{row[column]:>19.3f}" if column in row else " " * 19 for column in columns)
        )


def publish(table: dict[str, dict[str, float]]) -> None:
    from pipelines.lorenz96 import publish_table  # only `python -m` finds it

    titles = {
        "default": "LSTM, default scheme",
        "paper": "LSTM, paper's scheme",
        "sgd": "LSTM, SGD",
        "field": "`field` model",
        "climatology": "climatology",
        "persistence": "persistence of the anomaly",
    }
    rows = [[title, *(table[run].get(key, "") for key in table["paper"])] for run, title in titles.items()]
    header = ["", "fit RMSE", "forecast RMSE", "forecast CRPS", "forecast 95% coverage"]
    publish_table("lstm_winds", "lstm_winds", "paper-lstm.md", header, rows)


def band_figure(field: xr.DataArray, result: xr.Dataset, sgd: xr.Dataset, estimate: str) -> Figure:
    """Four places through time, with the 95% interval for an observation."""
    figure, stages = Figure(figsize=(10, 8), layout="constrained"), np.arange(len(field))
    counts = field.count(field.dims[:1]).values
    places = np.argwhere(counts >= np.median(counts[counts > 0]))
    for ax, place in zip(
        figure.subplots(4, sharex=True), places[len(places) * np.arange(1, 8, 2) // 8], strict=True
    ):
        at = dict(zip(field.dims[1:], place, strict=True))
        cell = result.isel(at)
        mean, reach = cell[f"{estimate}_mean"], 1.96 * np.hypot(cell[f"{estimate}_sd"], cell["obs_error_sd"])
        ax.fill_between(stages, mean - reach, mean + reach, color="pink", label="95% interval")
        ax.plot(stages, mean, color="firebrick", lw=1, label=f"LEnKF {estimate}")
        ax.plot(stages, sgd[f"{estimate}_mean"].isel(at), color="green", lw=0.7, label=f"SGD {estimate}")
        ax.plot(stages, field.isel(at), "+", color="navy", ms=4, label="observed")
        ax.set_title(", ".join(f"{dim} {field[dim].values[i]}" for dim, i in at.items()), loc="left", size=10)
        ax.set_ylabel(field.attrs.get("units", ""))
    ax.set_xlabel("stage")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def error_figure(field: xr.DataArray, results: Results) -> Figure:
    figure, paper = Figure(figsize=(10, 4), layout="constrained"), results["paper"]
    averaged = (paper["analysis_mean"] - paper["observed"]) ** 2
    curves = {
        "SGD": (results["sgd"]["analysis_mean"] - paper["observed"]) ** 2,
        "LEnKF, one sample": averaged + paper["analysis_sd"] ** 2,
        "LEnKF, ensemble average": averaged,
    }
    ax = figure.subplots()
    for label, squares in curves.items():
        ax.semilogy(squares.mean(field.dims[1:]).values, lw=1, label=label)
    ax.set(xlabel="stage", ylabel="mean squared fitting error")
    ax.legend(frameon=False)
    return figure


def heat_figure(field: xr.DataArray, results: Results) -> Figure:
    figure, limit = Figure(figsize=(12, 8), layout="constrained"), float(abs(field).quantile(0.99))
    columns = {
        "observed": field,
        "LEnKF fit": results["paper"]["analysis_mean"],
        "SGD fit": results["sgd"]["analysis_mean"],
        "default scheme's forecast": results["default"]["forecast_mean"],
    }
    axes = figure.subplots(6, len(columns), sharex=True, sharey=True)
    dates, (rows, across) = field[field.dims[0]].dt.strftime("%Y-%m").values, field.dims[1:]
    for row, stage in zip(axes, len(field) * np.arange(1, 7) // 6 - 1, strict=True):
        for ax, (title, maps) in zip(row, columns.items(), strict=True):
            mesh = ax.pcolormesh(
                maps[across], maps[rows], maps[stage], cmap="RdBu_r", vmin=-limit, vmax=limit
            )
            ax.set_facecolor("0.75")
            ax.set_title(f"{title}, {dates[stage]}", size=9)
    figure.colorbar(mesh, ax=axes, shrink=0.5, label=field.attrs.get("units", ""))
    return figure


def main(words: list[str] | None = None) -> int:
    args = parse_arguments(words)
    args.output.mkdir(parents=True, exist_ok=True)
    try:
        field = read_field(args)
        results = run_all(field, args)
    except lenkf_dist.LenkfError as error:
        with showing_flags():
            print(f"error: {error}", file=sys.stderr)
        return error.exit_status
    figures = {
        "fit_bands": band_figure(field, results["paper"], results["sgd"], "analysis"),
        "forecast_bands": band_figure(field, results["default"], results["sgd"], "forecast"),
        "fit_errors": error_figure(field, results),
        "heat_maps": heat_figure(field, results),
    }
    for name, figure in figures.items():
        figure.savefig(args.output / f"{name}.png", dpi=60 if args.quick else 110)
    table = scores(results)
    (args.output / "scores.json").write_text(json.dumps(table, indent=1))
    print(f"scores from {results['default'].scored_from}; results and figures are in {args.output}")
    print_table(table)
    if args.publish:
        publish(table)
    return 0


if __name__ == "__main__":
    sys.exit(main())
