"""`ingest` of a field: on the workers, in a folder beside the output that outlasts a kill."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lenkf_dist.durable import sync_tree
from lenkf_dist.errors import InputError, RunError, kw, spelled
from lenkf_dist.observations.fields.ingestion import (
    Extent,
    check_reading,
    files_under,
    has_finished_blocks,
    write_field,
)
from lenkf_dist.observations.fields.opening import input_paths
from lenkf_dist.observations.fields.piece import BLOCK_BYTES
from lenkf_dist.observations.fields.store import FieldStore, is_field_store
from lenkf_dist.options import FieldOptions, IngestFieldOptions
from lenkf_dist.outputs import (
    check_output,
    exclusive,
    partial_path,
    remove,
    resolve_output,
    swap_in,
)
from lenkf_dist.reads import files_read_by, is_url
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.progress import with_progress
from lenkf_dist.runtime.run import Run
from lenkf_dist.signals import Interrupted, interruptible

_SECONDS_PER_VALUE = 3e-8
_SECONDS_WORTH_A_QUEUE = 300


def ingest_field(inputs: Any, options: IngestFieldOptions) -> None:
    assert options.output is not None
    check_reading(options)
    path, reading = resolve_output(options.output), options.only(FieldOptions)
    folder, read = partial_path(path), files_read_by([inputs, options.files, options.scheduler_file])
    may_replace = folder / "overwrite"  # so that a resume finishes what `overwrite` began
    if options.resume and not may_replace.exists() and _is_made_from(path, inputs, reading):
        return
    replaces = options.overwrite or (options.resume and may_replace.exists())
    check_output(path, overwrite=replaces, inputs=read)
    with interruptible() as stop, exclusive(path):
        check_output(path, overwrite=replaces, inputs=read)
        remove(folder / "scratch" if options.resume else folder)
        (folder / "scratch").mkdir(parents=True)
        if replaces:
            may_replace.touch()
        try:
            with ExitStack() as cleanup:
                run = Run(options.replace(output=None), (), None, stop, cleanup)
                run.scratch = folder / "scratch"
                shown = with_progress(run.map, "reading", shown=options.progress)
                store = write_field(
                    inputs, folder / "field", reading, lambda size: _start(run, options, size), shown
                )
            sync_tree(store)
            swap_in(store, path)
        except BaseException as error:
            if isinstance(error, InputError) or not has_finished_blocks(folder / "field"):
                remove(folder)
            elif isinstance(error, RunError | Interrupted):
                advice = spelled(f"{error}. Saved work is kept: pass {kw('resume', True)} to continue")
                error.args, vars(error)["marked"] = (advice,), advice
            raise
        remove(folder)


def _start(run: Run, options: IngestFieldOptions, extent: Extent) -> None:
    values = extent.stages * extent.cells
    is_binned = options.grid is not None  # points are binned a whole step at a time
    cost = Cost(
        seconds=_SECONDS_PER_VALUE * values,
        shards=min(extent.stages, 1 + 4 * values // BLOCK_BYTES),
        shard_bytes=0,
        task_bytes=(120 if is_binned else 40) * extent.cells,
        advice=f"choose a coarser {kw.grid}" if is_binned else f"take fewer cells with {kw.sel}",
    )
    if options._queue is None or cost.seconds > _SECONDS_WORTH_A_QUEUE:
        run.admit(cost)
        run.connect(cost)


def _is_made_from(path: Path, inputs: Any, reading: FieldOptions) -> bool:
    """Whether `path` is the store of these files and options, and none has changed since."""
    if not (is_field_store(path) and (paths := input_paths(inputs))) or any(map(is_url, paths)):
        return False
    asked = json.loads(json.dumps({"inputs": paths, **reading.given}, default=str))
    made = (path / ".zmetadata").stat().st_mtime_ns
    changes = (file.stat().st_ctime_ns for file in files_under(paths, reading))
    return FieldStore(path).settings == asked and max(changes, default=0) <= made
