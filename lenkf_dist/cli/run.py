"""`lenkf run`: the steps of a job file, on the cluster that it describes."""

import argparse
import logging
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lenkf_dist.cli.jobs.job import Job

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", metavar="JOB.toml", help="paths in it are relative to its folder")
    add("--check", action="store_true", help="check the job, show what would run, and write nothing")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--resume", action="store_true", help="continue the sampling step from its last checkpoint")
    either("--overwrite", action="store_true", help="replace the output of every step")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> None:
    from lenkf_dist.cli.jobs.check import check_job
    from lenkf_dist.cli.jobs.job import read_job
    from lenkf_dist.runtime.clusters.mpi import Mpi

    path = Path(args.job).expanduser()
    job = read_job(path, resume=args.resume, overwrite=args.overwrite, quiet=args.quiet)
    with chdir(path.parent):
        if args.check:
            check_job(job, str(path))
            print(job.describe())
        elif isinstance(job.cluster, Mpi):
            with job.cluster.start() as address:
                if address:
                    check_job(job, str(path))
                    _run_steps(job, {"scheduler": address})
        else:
            check_job(job, str(path))
            _run_steps(job, {"_queue": job.cluster} if job.cluster else {})


def _run_steps(job: "Job", where: dict[str, Any]) -> None:
    for step in job.steps:
        logger.info("running %s", step.command_line)
        args = argparse.Namespace(**vars(step.args) | (where if step.samples else {}))
        import_module(f"lenkf_dist.cli.{step.command}").run(args)
