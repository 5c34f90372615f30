"""`lenkf report`."""

import argparse

from lenkf_dist.cli.flags import keywords


def run(args: argparse.Namespace) -> None:
    from lenkf_dist.api.report import report

    print(f"wrote {report(**keywords(args))}")
