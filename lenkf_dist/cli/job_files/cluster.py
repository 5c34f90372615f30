"""A job file's [cluster] table."""

import datetime
from dataclasses import MISSING, fields
from typing import Any, get_origin, get_type_hints

from lenkf_dist.cli.job_files.tables import Table, known_keys
from lenkf_dist.errors import InputError
from lenkf_dist.options.declaring import suggestion
from lenkf_dist.runtime.clusters.mpi import Mpi
from lenkf_dist.runtime.clusters.queues import BatchQueue, Pbs, Slurm

# The product starts these; their keys are their classes' fields.
_STARTED: dict[str, type] = {"slurm": Slurm, "pbs": Pbs, "mpi": Mpi}
# These need only flags that the sampling commands have.
_BY_FLAGS = {"local": ("workers", "memory_limit"), "scheduler": ("scheduler", "scheduler_file")}
_ANY_KIND = ("worker_timeout",)
_TYPE_NAMES = {int: "a whole number", bool: "true or false"}


def read_cluster(table: Any) -> tuple[BatchQueue | Mpi | None, Table]:
    """The cluster to start, if any, and the keys that go to the sampling step."""
    keys = _BY_FLAGS | {kind: tuple(field.name for field in fields(made)) for kind, made in _STARTED.items()}
    kind = table.get("kind", "local") if isinstance(table, dict) else "local"
    if not isinstance(kind, str) or kind not in keys:
        raise InputError(f"kind cannot be {kind!r}; {suggestion(str(kind), keys)}")
    elsewhere = {key: f'it goes with kind = "{other}"' for other in reversed(keys) for key in keys[other]}
    table = known_keys(table, ("kind", *_ANY_KIND, *keys[kind]), elsewhere)
    table.pop("kind", None)
    if kind == "scheduler" and not table.keys() & keys[kind]:
        raise InputError("give the key scheduler, an address, or scheduler_file")
    if kind in _BY_FLAGS:
        return None, table
    flags = {key: table.pop(key) for key in _ANY_KIND if key in table}
    return _build(_STARTED[kind], table), flags


def _build(made: type, table: Table) -> Any:
    for field in fields(made):
        if field.default is MISSING and field.name not in table:
            raise InputError(f"the key {field.name} is missing")
    types = get_type_hints(made)
    return made(**{key: _typed(key, value, types[key]) for key, value in table.items()})


def _typed(key: str, value: Any, wanted: Any) -> Any:
    if get_origin(wanted) is tuple:
        return tuple(_typed(key, item, str) for item in (value if isinstance(value, list) else [value]))
    if isinstance(value, datetime.time):  # a wall time without quotes
        value = value.isoformat()
    if not isinstance(value, wanted) or isinstance(value, bool) != (wanted is bool):
        raise InputError(f"{key} must be {_TYPE_NAMES.get(wanted, 'text in quotes')}, not {value!r}")
    return value
