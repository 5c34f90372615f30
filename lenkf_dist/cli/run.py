"""`lenkf run`: the steps of a job file, on the cluster that it describes."""

import argparse
import logging
from contextlib import chdir
from pathlib import Path
from typing import Any

from lenkf_dist.cli.actions import ACTIONS
from lenkf_dist.cli.job_files.check import check_job
from lenkf_dist.cli.job_files.job import Job, read_job
from lenkf_dist.options import JobOptions
from lenkf_dist.runtime.clusters.mpi import Mpi

logger = logging.getLogger(__name__)


def run(args: argparse.Namespace) -> None:
    path, options = Path(args.job).expanduser(), JobOptions(resume=args.resume, overwrite=args.overwrite)
    job = read_job(path, resume=options.resume, overwrite=options.overwrite, quiet=args.quiet)
    with chdir(path.parent):
        if args.check:
            check_job(job, path)
            print(job.describe())
        elif isinstance(job.cluster, Mpi):
            with job.cluster.start() as address:
                if address:
                    check_job(job, path)
                    _run_steps(job, {"scheduler": address})
        else:
            check_job(job, path)
            _run_steps(job, {"_queue": job.cluster} if job.cluster else {})


def _run_steps(job: Job, where: dict[str, Any]) -> None:
    for step in job.steps:
        logger.info("running %s", step.command_line)
        args = argparse.Namespace(**vars(step.args) | (where if step.has_workers else {}))
        ACTIONS[step.command](args)
