"""Every refusal of a job that needs no data, made before its first step and with nothing written."""

import os
from argparse import Namespace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import pandas as pd

from lenkf_dist.cli.actions import ACTIONS
from lenkf_dist.cli.job_files.job import Job
from lenkf_dist.cli.job_files.steps import JobStep
from lenkf_dist.errors import InputError, blaming
from lenkf_dist.locking import stopping_at_lock
from lenkf_dist.observations.fields.mask import mask_files
from lenkf_dist.observations.fields.opening import input_paths
from lenkf_dist.observations.tables.storage import stored_attributes
from lenkf_dist.outputs import check_output, resolve_output
from lenkf_dist.reads import files_read_by
from lenkf_dist.runtime.clusters.queues import BatchQueue
from lenkf_dist.runtime.workspace import Workspace


def check_job(job: Job, title: Path) -> None:
    """The current folder is the job file's. A step may write the data of a later one, and no other input."""
    if isinstance(job.cluster, BatchQueue):
        with blaming(f"{title}, [cluster]"):
            _check_writable(job.cluster.logs)
    written: dict[Path, JobStep] = {}
    others = [
        getattr(step.args, key, None) for step in job.steps for key in ("scheduler_file", "noise_covariance")
    ]
    read = [Path(title.name).resolve(), *files_read_by(others)]
    for step in job.steps:
        with blaming(f"{title}, [{step.command}]"):
            written[_check_step(step, written, read)] = step


def _check_step(step: JobStep, written: dict[Path, JobStep], read: list[Path]) -> Path:
    """Add its inputs to `read`, and return its output."""
    args = step.args
    given = {key: value for key, value in vars(args).items() if value is not None}
    awaited: dict[str, Any] = {}  # stand-ins for inputs that an earlier step has yet to write
    for key in given.keys() & {"inputs", "table", "predict", "result"}:
        for name in given[key] if isinstance(given[key], list) else [given[key]]:
            if writer := _writer(name, written):
                awaited[key] = pd.DataFrame()
                has_response = getattr(writer.args, "response", None) is not None
            else:
                read += map(Path, input_paths(name))
                has_response = key == "table" and stored_attributes(read[-1]) is not None
            if key == "table" and args.response is None and not has_response:
                raise InputError("the key response is missing; only a table ingested with one has its own")
    awaited |= {key: None for key in given.keys() & {"grid", "mask"} if _writer(given[key], written)}
    read += files_read_by([given.get("grid"), given.get("stations"), mask_files(given.get("mask"))])
    output = resolve_output(args.output)
    if output in written:
        raise InputError(
            f"[{written[output].command}] writes {output}, which this would overwrite; choose another"
        )
    _check_writable(output.parent)
    check_output(output, overwrite=args.overwrite or step.has_workers, inputs=[*read, *written])
    if step.samples:
        Workspace.earlier_run(output, overwrite=args.overwrite, resume=args.resume)
    if "result" not in awaited:
        with stopping_at_lock():  # the command's own checks come before it
            ACTIONS[step.command](Namespace(**vars(args) | awaited))
    return output


def _writer(name: str, written: dict[Path, JobStep]) -> JobStep | None:
    """The earlier step whose output `name` is or matches."""
    pattern = Path(name).resolve()
    matches = (step for path, step in written.items() if path == pattern or fnmatch(str(path), str(pattern)))
    return next(matches, None)


def _check_writable(folder: Path) -> None:
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"cannot write in {folder}: {nearest} is not a folder that you may write in")
