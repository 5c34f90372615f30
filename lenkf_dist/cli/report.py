"""`lenkf report`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="the output of assimilate or invert: Zarr or NetCDF")
    parser.add_argument("-o", "--output", required=True, metavar="REPORT.html", help="the page to write")
    parser.add_argument("--overwrite", action="store_true", help="replace the page if it exists")


def run(args: argparse.Namespace) -> None:
    from lenkf_dist.api.report import report

    print(f"wrote {report(args.result, args.output, overwrite=args.overwrite)}")
