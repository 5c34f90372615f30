"""`lenkf invert`."""

import argparse
from typing import Any

from lenkf_dist.cli.running import FAMILIES, add_run_arguments, keywords
from lenkf_dist.cli.tables import add_table_arguments

_MOST_PRINTED = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", nargs="+", metavar="TABLE", help="CSV, Parquet, NetCDF or Zarr files, or an ingested store")
    add("--response", metavar="COLUMN", help="the column to explain")
    add("--columns", nargs="+", metavar="COLUMN", help="the predictors (default: all other columns)")
    add("--drop-missing", action="store_true", help="skip rows with a missing cell, and say how many")
    add("--predict", metavar="TABLE", help="add predictions for this table's rows to the result")
    _add_model(parser.add_argument_group("model and prior").add_argument)
    _add_noise(parser.add_argument_group("response and noise").add_argument)
    _add_sampler(
        parser.add_argument_group("sampler (each is chosen automatically unless given)").add_argument
    )
    add_run_arguments(parser)
    add_table_arguments(parser)


def _add_model(add: Any) -> None:
    add("--model", choices=["linear", "network"], help="default linear")
    add("--no-intercept", dest="intercept", action="store_false", default=None, help="fit no intercept")
    add("--hidden-units", type=int, nargs="+", metavar="N", help="the network's layers (default 5 5 5)")
    add("--prior", choices=["normal", "spike-slab"], help="default normal; for a network, spike-slab")
    add(
        "--prior-sd", type=float, metavar="S", help="of each coefficient, in the table's units (default flat)"
    )
    add(
        "--spike-sd",
        type=float,
        metavar="S",
        help="of an excluded coefficient (default a tenth of --prior-sd)",
    )
    add("--prior-inclusion", type=float, metavar="P", help="prior chance of the slab (default 1/predictors)")


def _add_noise(add: Any) -> None:
    add("--family", choices=FAMILIES, help="the law of the response (default gaussian)")
    add("--noise-sd", type=float, metavar="S", help="default: estimated")
    add("--noise-column", metavar="COLUMN", help="the column of each row's noise sd")
    add("--noise-covariance", metavar="FILE", help="a text matrix: the covariance of each block of rows")
    add(
        "--estimator",
        choices=["augmentation", "em", "stochastic"],
        help="how to estimate the noise sd, starting from any that is given (default augmentation)",
    )
    add("--latent-sd", type=float, metavar="S", help="the Poisson family's latent noise (default 0.3)")
    add("--lower-bound", type=float, metavar="A", help="where a censored response stops (default 0)")
    add("--upper-bound", type=float, metavar="B", help="the same above")


def _add_sampler(add: Any) -> None:
    add("--method", choices=["lenkf", "sgld", "psgld", "sgnht"], help="default lenkf")
    add("--members", type=int, metavar="M", help="the ensemble's size")
    add("--shard-size", type=int, metavar="M", help="members in one task")
    add("--batch-size", type=int, metavar="N", help="rows in a mini-batch")
    add("--stages", type=int, metavar="T", help="stages after the automatic warm-up")
    add("--burn-in", type=int, metavar="T", help="how many of those to discard")
    add("--step-size", type=float, metavar="E", help="the step at stage t is E / max(T, t)^D")
    add("--step-decay", type=float, metavar="D", help="see --step-size")
    add("--step-plateau", type=int, metavar="T", help="see --step-size")
    add("--split", type=float, metavar="ALPHA", help="the variance split of a nonlinear model (default 0.9)")
    add("--iterations", type=int, metavar="K", help="of the printed Algorithm 3, per stage (default 5)")
    add("--draws", type=int, metavar="N", help="thinned draws to keep, over all members")


def run(args: argparse.Namespace) -> None:
    from lenkf_dist.api.invert import invert

    result = invert(**keywords(args))
    print(_table(result))
    if "noise_sd_trace" in result:
        print(f"noise sd, estimated: {float(result['noise_sd']):.5g}")
    print(f"wrote {args.output}")


def _table(result: Any) -> str:
    """The parameters, or a network's inputs. Of many, those most likely to matter."""
    if "input_inclusion_probability" in result:
        table = result["input_inclusion_probability"].to_series().to_frame("inclusion")
    else:
        names = [name for name, variable in result.data_vars.items() if variable.dims == ("parameter",)]
        order = ["mean", "sd", "lower", "upper", "rhat", "ess", "inclusion"]
        table = result[names].to_dataframe()
        table.columns = [name.removeprefix("posterior_").removesuffix("_probability") for name in names]
        table = table[[name for name in order if name in table]]
    weight = table["inclusion"] if "inclusion" in table else (table["mean"] / table["sd"]).abs()
    shown = table[weight.rank(method="first", ascending=False) <= _MOST_PRINTED].rename_axis(None)
    formats = {"rhat": "{:.3f}".format, "ess": "{:.0f}".format, "inclusion": "{:.3f}".format}
    text = shown.to_string(float_format="{:.5g}".format, formatters=formats)
    return text + f"\nand {len(table) - len(shown)} more" * (len(shown) < len(table))
