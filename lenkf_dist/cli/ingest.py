"""`lenkf ingest`."""

import argparse
from typing import Any

from lenkf_dist.cli.flags import keywords


def run(args: argparse.Namespace) -> None:
    from lenkf_dist.api.ingest import ingest

    store = ingest(**keywords(args))
    if not args.quiet:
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
