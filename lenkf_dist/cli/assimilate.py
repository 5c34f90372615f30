"""`lenkf assimilate`"""

import argparse
from typing import Any

import lenkf_dist
from lenkf_dist.cli.lstm import add_lstm_arguments
from lenkf_dist.cli.reading import add_reading_arguments
from lenkf_dist.cli.running import FAMILIES, add_run_arguments, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="NetCDF or Zarr files, a glob, a table of points or an ingested store",
    )
    add("--model", choices=["field", "lstm"], help="default field")
    add("--holdout", type=float, metavar="FRACTION", help="hide this share in patches, and score it")
    add("--train-until", metavar="DATE", help="fit the model up to this year, month or day only")
    add_run_arguments(parser)

    add = parser.add_argument_group("the filter").add_argument
    add("--members", type=int, metavar="M", help="ensemble size (default 64; 100 for the LSTM)")
    add("--batch-size", type=int, metavar="n", help="observations in a mini-batch (default all)")
    add("--predictive", choices=["gaussian", "mixture"], help="mixture is the paper's importance resampling")
    add("--iterations", type=int, metavar="K", help="iterations at each stage")
    add("--burn-in", type=int, metavar="K0", help="iterations dropped at each stage (default half)")
    add("--step-size", type=float, metavar="EPS", help="the first iteration's step size")
    add("--step-decay", type=float, metavar="D", help="iteration k takes the step EPS / k^D")
    add("--shard-size", type=int, metavar="S", help="members that one task advances")

    add = parser.add_argument_group("the field model (each is fitted unless given)").add_argument
    add("--harmonics", type=int, metavar="N", help="annual waves in the seasonal cycle; 0 for no cycle")
    add("--persistence", type=float, metavar="PHI", help="correlation of anomalies with the step before")
    add("--correlation-length", type=float, metavar="KM", help="length of a Matérn 3/2 correlation")
    add("--model-error-sd", type=float, metavar="SD", help="over one step, in the data's units")
    add("--obs-error-sd", type=float, metavar="SD", help="in the data's units")

    add = parser.add_argument_group("responses that are not Gaussian (the field model)").add_argument
    add(
        "--family",
        choices=FAMILIES,
        help="default gaussian",
    )
    add(
        "--latent-sd",
        type=float,
        metavar="S",
        help="the latent noise of poisson and censored (default fitted)",
    )
    add("--lower-bound", type=float, metavar="A", help="where censored values stop (default 0)")
    add("--upper-bound", type=float, metavar="B", help="the same above")
    add_lstm_arguments(parser)
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> None:
    with lenkf_dist.assimilate(**keywords(args)) as result:
        print(closing_table(result))
    print(f"\nwrote {args.output}")


def closing_table(result: Any) -> str:
    hidden = "overall_holdout_rmse" in result
    target, title = ("holdout", "hidden") if hidden else ("observed", "observed")
    units = result["analysis_mean"].attrs.get("units")
    lines = [
        f"{result.variable}{f' ({units})' if units else ''}: scores on {title} values "
        f"from {result.scored_from}, model fitted until {result.fitted_until}",
        f"{'':<12}{'RMSE':>11}{'CRPS':>11}{'95% coverage':>14}",
    ]
    columns = [result[f"overall_{target}_{score}"].values for score in ("rmse", "crps", "coverage")]
    for estimate, rmse, crps, coverage in zip(result["estimate"].values, *columns, strict=True):
        # The analysis has seen the observed values, so its error on them is no test.
        if hidden or estimate != "analysis":
            lines.append(f"{estimate:<12}{rmse:>11.4g}{crps:>11.4g}{coverage:>14.3f}")
    if not hidden:
        lines.append("Pass --holdout 0.1 to score the analysis in gaps too.")
    return "\n".join(lines)
