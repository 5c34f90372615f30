"""The flags that every sampling command shares."""

import argparse
from typing import Any

# Not imported from the models, which would make --help wait for NumPy and Numba.
FAMILIES = ["gaussian", "bernoulli", "multinomial", "poisson", "censored"]


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("-o", "--output", required=True, metavar="RESULT", help="a Zarr store, or NetCDF if it ends in .nc")
    add("--overwrite", action="store_true", help="replace the output once this run has finished")
    add("--resume", action="store_true", help="continue from the last checkpoint, or start if there is none")
    add("--seed", type=int, help="the same seed gives the same result on any cluster (default 0)")
    add(
        "--scheme",
        choices=["calibrated", "paper"],
        help="paper runs the algorithm as printed (default calibrated)",
    )
    add(
        "--workers",
        type=int,
        metavar="N",
        help="local worker processes; 0 for none (default: by the job's size)",
    )
    add("--memory-limit", metavar="SIZE", help="memory of each local worker, such as 4GB (default: no limit)")
    add("--scheduler", metavar="ADDRESS", help="join a running Dask scheduler")
    add("--scheduler-file", metavar="FILE", help="join the Dask scheduler that this file names")
    add("--checkpoint-seconds", type=float, metavar="S", help="time between checkpoints (default 60)")
    add(
        "--worker-timeout",
        type=float,
        metavar="S",
        help="give up after this long without a worker (default 600)",
    )
    add("--quiet", action="store_true", help="show no progress")


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords of the API, which alone knows the defaults."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    given["progress"] = not given.pop("quiet")
    return given
