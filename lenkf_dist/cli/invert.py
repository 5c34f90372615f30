"""`lenkf invert`."""

import argparse
from typing import Any

from lenkf_dist.cli.flags import keywords

_MOST_PRINTED = 30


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
