"""`lenkf ingest`."""

import argparse
from typing import Any

from lenkf_dist.cli.reading import add_reading_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="NetCDF, Zarr, CSV or Parquet; globs too")
    parser.add_argument("-o", "--output", required=True, metavar="STORE.zarr", help="the store to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing store")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add_reading_arguments(parser)
    table = parser.add_argument_group("a table for `lenkf invert`")
    table.add_argument("--response", metavar="COLUMN", help="the column to explain")
    table.add_argument("--columns", nargs="+", metavar="COLUMN", help="the predictors (default: the others)")
    table.add_argument("--noise-column", metavar="COLUMN", help="each row's noise standard deviation")
    table.add_argument("--block-size", type=int, metavar="N", help="keep runs of N rows together")
    for name, meaning in (
        ("--categorical-response", "the response holds class labels"),
        ("--drop-missing", "leave out rows with missing cells"),
    ):
        table.add_argument(name, action="store_true", default=None, help=meaning)


def run(args: argparse.Namespace) -> None:
    from lenkf_dist.api.ingest import ingest

    settings = dict(vars(args))
    quiet = settings.pop("quiet")
    store = ingest(**settings)
    if not quiet:
        print(f"{args.output}: {_sizes(store.sizes) if args.response else _field_summary(args.output)}")


def _field_summary(path: str) -> str:
    from lenkf_dist.observations.fields import FieldStore

    store = FieldStore(path)
    units = f" ({store.attrs['units']})" if "units" in store.attrs else ""
    first, last = store.time.labels[0], store.time.labels[-1]
    steps = f"{store.stages:,} steps from {first} to {last}" if store.stages > 1 else f"1 step at {first}"
    cells = _sizes(dict(zip(store.space_dims, store.space_shape, strict=True))) or "one series"
    return f"{store.name}{units}, {steps}, {cells}, {store.missing_fraction:.1%} missing"


def _sizes(sizes: Any) -> str:
    return " x ".join(f"{size:,} {dim}" for dim, size in sizes.items())
