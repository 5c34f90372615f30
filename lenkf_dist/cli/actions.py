"""The commands that can be steps of a job: each calls the public function of its name, and prints."""

from argparse import Namespace
from typing import Any

import lenkf_dist
from lenkf_dist.cli.flags import keywords

_MOST_PRINTED = 30


def _ingest(args: Namespace) -> None:
    store = lenkf_dist.ingest(**keywords(args))
    if not args.quiet:
        print(f"{args.output}: {_sizes(store.sizes) if args.response else _field_summary(args.output)}")


def _assimilate(args: Namespace) -> None:
    with lenkf_dist.assimilate(**keywords(args)) as result, _reading_here():
        print(_own_summary(result) if ":" in (args.model or "") else _score_table(result))
    print(f"\nwrote {args.output}")


def _invert(args: Namespace) -> None:
    with lenkf_dist.invert(**keywords(args)) as result, _reading_here():
        print(_parameter_table(result))
        if "noise_sd_trace" in result:
            name = "latent" if args.family == "poisson" else "noise"
            ends = [
                f"{float(result[end]):.5g}" for end in ("noise_sd_lower", "noise_sd_upper") if end in result
            ]
            print(
                f"{name} sd, estimated: {float(result['noise_sd']):.5g}"
                + f" ({' to '.join(ends)})" * bool(ends)
            )
    print(f"wrote {args.output}")


def _report(args: Namespace) -> None:
    print(f"wrote {lenkf_dist.report(**keywords(args))}")


ACTIONS = {"ingest": _ingest, "assimilate": _assimilate, "invert": _invert, "report": _report}


def _reading_here() -> Any:
    """Left to choose its scheduler, Dask imports `distributed`, which a small job has not needed."""
    import dask

    return dask.config.set(scheduler=dask.get)


def _field_summary(path: str) -> str:
    from lenkf_dist.observations.fields.store import FieldStore

    store = FieldStore(path)
    units = f" ({store.attrs['units']})" if "units" in store.attrs else ""
    first, last = store.time.axis.take([0, -1]).labels(exact=True)
    steps = f"{store.stages:,} steps from {first} to {last}" if store.stages > 1 else f"1 step at {first}"
    cells = _sizes(dict(zip(store.space_dims, store.space_shape, strict=True))) or "one series"
    dates = f"dates from {store.time_source}, in the {store.time.axis.calendar} calendar"
    lines = [
        f"{store.name}{units}, {steps}, {cells}, {store.missing_fraction:.1%} missing",
        f"times:     {dates if store.time.axis.calendar else 'plain steps, without dates'}",
        f"positions: {_positions(store.grid)}",
        *(f"masked:    {count:,} values that {reason}" for reason, count in store.masked.items()),
    ]
    rest = "other gaps are" if store.masked else "nothing; any gaps are"
    return "\n  ".join([*lines, f"masked:    {rest} the input's own: absent, empty or its fill value"])


def _positions(grid: Any) -> str:
    flat = list("yx") if len(grid.dims) == 1 and {*"xy"} <= {*grid.coords} else grid.dims
    names = [grid.lat_name, grid.lon_name] if grid.lat_name else flat
    words = [
        f"the order of {name}"
        if name in grid.unplaced_dims or name not in grid.coords or grid.coords[name].dtype.kind not in "fiu"
        else f"{name} {float(grid.coords[name].min()):g} to {float(grid.coords[name].max()):g}"
        for name in names
    ]
    return ", ".join(words + [f"in the projection {grid.projection}"] * bool(grid.projection)) or "none"


def _sizes(sizes: Any) -> str:
    return " x ".join(f"{size:,} {dim}" for dim, size in sizes.items())


def _own_summary(result: Any) -> str:
    """A user's own model has no scores, but may have a likelihood and estimates."""
    mean = next(array for name, array in result.items() if name.endswith("analysis_mean"))
    lines = [f"{len(mean):,} stages"]
    if "log_likelihood" in result:
        lines.append(f"log-likelihood: {float(result['log_likelihood'].sum()):.8g}")
    for name in (name.removesuffix("_estimate") for name in result if name.endswith("_estimate")):
        value, lower, upper = (float(result[f"{name}_{end}"]) for end in ("estimate", "lower", "upper"))
        lines.append(f"{name}: {value:.5g}, from {lower:.5g} to {upper:.5g}")
    return "\n".join(lines)


def _score_table(result: Any) -> str:
    hidden = "overall_holdout_rmse" in result
    target, title = ("holdout", "hidden") if hidden else ("observed", "observed")
    units = result["analysis_mean"].attrs.get("units")
    lines = [
        f"{result.variable}{f' ({units})' if units else ''}: scores on {title} values "
        f"from {result.scored_from}, model fitted until {result.fitted_until}",
        f"{'':<20}{'RMSE':>11}{'CRPS':>11}{'95% coverage':>14}",
    ]
    columns = [result[f"overall_{target}_{score}"].values for score in ("rmse", "crps", "coverage")]
    rows = zip(result["estimate"].values, *columns, strict=True)
    # These have seen the observed values, so their error on them is no test.
    unshown = [] if hidden else ["smoothed", "analysis"]
    if len(result["analysis_mean"]) == 1:  # without other steps, these only repeat climatology
        unshown += ["forecast", "persistence", "time_interpolation"]
    for estimate, rmse, crps, coverage in sorted(rows, key=lambda row: row[0] != "smoothed"):
        if estimate not in unshown:
            lines.append(f"{estimate:<20}{rmse:>11.4g}{crps:>11.4g}{coverage:>14.3f}")
    if not hidden:
        lines.append("Pass --holdout 0.1 to score the filled gaps too.")
    return "\n".join(lines)


def _parameter_table(result: Any) -> str:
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
