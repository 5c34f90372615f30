"""The flags that settle how field files are read, shared by `ingest` and `assimilate`."""

import argparse

from lenkf_dist.cli.tables import add_table_arguments


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Each flag's destination is the field of `FieldOptions` with the same name."""
    files = parser.add_argument_group("reading the input")
    files.add_argument("--var", metavar="NAME", help="the variable, or a point table's value column")
    files.add_argument(
        "--sel",
        action="append",
        metavar="NAME=VALUE",
        help="keep a level, region or period: level=850, lat=-30:30, time=1990:1999-06 (repeatable)",
    )
    files.add_argument(
        "--missing-value",
        action="append",
        metavar="X",
        help="a value that means missing (repeatable); 'none' stops the search for undeclared ones",
    )
    files.add_argument("--time-var", metavar="NAME", help="the variable, dimension or column of the times")
    files.add_argument("--time-units", metavar="UNITS", help="such as 'days since 1990-01-01', or 'none'")
    files.add_argument("--calendar", metavar="NAME", help="a CF calendar, in place of the file's")
    files.add_argument("--lat-var", metavar="NAME", help="the variable or column of the latitudes")
    files.add_argument("--lon-var", metavar="NAME", help="the variable or column of the longitudes")
    points = parser.add_argument_group("point observations")
    points.add_argument(
        "--grid",
        metavar="GRID",
        help="bin onto this grid: a spacing in degrees, lat=SOUTH:NORTH:STEP,lon=WEST:EAST:STEP, or a file",
    )
    points.add_argument("--time-step", metavar="STEP", help="bin in time: 6h, 1d, 1month, 1year")
    points.add_argument("--error-var", metavar="NAME", help="the column of the error standard deviations")
    add_table_arguments(parser)
