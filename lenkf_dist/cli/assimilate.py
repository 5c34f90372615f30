"""`lenkf assimilate`"""

import argparse
from typing import Any

import lenkf_dist
from lenkf_dist.cli.flags import keywords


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
