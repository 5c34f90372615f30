"""A whole job file, checked before any of it runs."""

from dataclasses import dataclass
from pathlib import Path

from lenkf_dist.cli.job_files.cluster import read_cluster
from lenkf_dist.cli.job_files.steps import JobStep, StepParser
from lenkf_dist.cli.job_files.tables import Table, known_keys, read_toml
from lenkf_dist.errors import InputError, blaming
from lenkf_dist.options.commands import COMMANDS
from lenkf_dist.runtime.clusters.mpi import Mpi
from lenkf_dist.runtime.clusters.queues import BatchQueue

FORMAT_VERSION = 1
_STEPS = [command for command in COMMANDS if command != "run"]  # in the order in which they run


@dataclass(frozen=True)
class Job:
    steps: list[JobStep]
    cluster: BatchQueue | Mpi | None

    def describe(self) -> str:
        lines = [step.command_line for step in self.steps]
        if isinstance(self.cluster, BatchQueue):
            lines += ["", f"Submitted {self.cluster.jobs} times:", "", self.cluster.script()]
        return "\n".join(lines)


def read_job(path: Path, *, resume: bool = False, overwrite: bool = False, quiet: bool = False) -> Job:
    """The three flags are those of `lenkf run`, which take precedence over the file."""
    document = read_toml(path)
    with blaming(str(path)):
        document = _checked_outline(document)
    with blaming(f"{path}, [cluster]"):
        cluster, cluster_keys = read_cluster(document.get("cluster", {}))
    steps = []
    for parser in (StepParser(command) for command in _STEPS if command in document):
        with blaming(f"{path}, [{parser.command}]"):
            table = known_keys(document[parser.command], parser.keys)
            table |= _overrides(parser, table, resume=resume, overwrite=overwrite, quiet=quiet)
            steps.append(_step(parser, table, cluster_keys, has_cluster=cluster is not None))
    if (cluster or cluster_keys) and not any(step.has_workers for step in steps):
        raise InputError(
            f"{path}: only [assimilate], [invert] and the [ingest] of a field use a cluster; remove [cluster]"
        )
    return Job(steps, cluster)


def _checked_outline(document: Table) -> Table:
    version = document.get("format_version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"format_version cannot be {version!r}; write {FORMAT_VERSION}, without quotes")
    if version > FORMAT_VERSION:
        raise InputError(
            f"format_version is {version!r}, and this release reads {FORMAT_VERSION}; upgrade lenkf-dist"
        )
    names = ("format_version", "cluster", *_STEPS)
    loose = {key.replace("-", "_") for key in document} - {*names}
    homes = {
        key: f"put it under [{command}]"
        for command in reversed(_STEPS if loose else [])
        for key in loose.intersection(StepParser(command).keys)
        if command in document or not document.keys() & _STEPS
    }
    document = known_keys(document, names, homes)
    if not document.keys() & _STEPS:
        raise InputError(f"there is nothing to run; add one of {', '.join(f'[{name}]' for name in _STEPS)}")
    return document


def _overrides(parser: StepParser, table: Table, *, resume: bool, overwrite: bool, quiet: bool) -> Table:
    wanted: Table = {"quiet": True} if quiet else {}
    # A store that is to be replaced takes in the files' new steps, for the resume that follows.
    renews = parser.command == "ingest" and table.get("overwrite")
    if overwrite or (resume and _has_workers(parser, table) and not renews):
        wanted |= {"resume": resume, "overwrite": overwrite}
    return {key: value for key, value in wanted.items() if key in parser.keys}


def _has_workers(parser: StepParser, table: Table) -> bool:
    return "scheduler" in parser.keys and not (parser.command == "ingest" and "response" in table)


def _step(parser: StepParser, table: Table, cluster_keys: Table, *, has_cluster: bool) -> JobStep:
    if not _has_workers(parser, table):
        return parser.step(table)
    placing = {"workers", "memory_limit", "scheduler", "scheduler_file"} if has_cluster else set()
    for key in table.keys() & {*placing, *cluster_keys}:
        raise InputError(f"{key} conflicts with [cluster]; remove one of them")
    return parser.step(table | cluster_keys)
