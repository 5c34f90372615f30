"""One run from claim to result: what every public function wraps around its method.

with open_run(options, inputs) as run:
    observations = open_field(inputs, run.scratch / "observations.zarr", ...)
    run.describe("assimilation", settings, digests)
    run.connect(cost)
    run.lay_out(layout)
    state = run.execute(method)
    return run.finish()
"""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from lenkf_dist.methods.protocol import Arrays, Handle, Method
from lenkf_dist.outputs import PathLike, exclusive, remove
from lenkf_dist.results.layout import Layout, provenance
from lenkf_dist.results.store import MemoryResult, ZarrResult, open_result
from lenkf_dist.runtime.checkpoints import Checkpoints
from lenkf_dist.runtime.clusters import connect
from lenkf_dist.runtime.driver import Driver
from lenkf_dist.runtime.durable import load_arrays, save_arrays
from lenkf_dist.runtime.executors import Executor, InProcess, one_blas_thread
from lenkf_dist.runtime.options import Cost, RunOptions
from lenkf_dist.runtime.workspace import NETCDF_SUFFIXES, Workspace


class Run:
    def __init__(self, options: RunOptions, workspace: Workspace | None, cleanup: ExitStack) -> None:
        self.options, self._workspace, self._cleanup = options, workspace, cleanup
        self.executor: Executor = InProcess()
        self._attrs: dict[str, Any] = {}
        self._result: MemoryResult | ZarrResult | None = None

    @cached_property
    def scratch(self) -> Path:
        """A folder that the workers can see and that goes when the run ends."""
        if self._workspace is None:
            return Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="lenkf-")))
        folder = self._workspace.folder.parent / "scratch"
        remove(folder)
        folder.mkdir()
        self._cleanup.callback(remove, folder)
        return folder

    def describe(self, kind: str, settings: dict[str, Any], digests: Callable[[], dict[str, str]]) -> None:
        """State all that the result depends on. A resume may add digests at the end, and change nothing."""
        self._attrs = provenance(kind, settings["seed"], json.dumps(settings))
        if self._workspace:
            self._workspace.record(settings, digests())

    def connect(self, cost: Cost) -> None:
        self.executor = self._cleanup.enter_context(connect(self.options, cost))

    def map(self, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Run `task` on each item on the workers, and yield the results in order, a few at a time."""
        pending: list[Handle] = []
        if hasattr(task, "__self__"):
            self.executor.share(task.__self__)
        for lane, item in enumerate(items):
            pending.append(self.executor.submit(task, item, lane=lane))
            if len(pending) > (16 if self.executor.distributed else 0):
                yield self.executor.result(pending.pop(0))
        while pending:
            yield self.executor.result(pending.pop(0))

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Compute something once, such as a fitted model; a resumed run reads it back."""
        if self._workspace is None:
            return compute()
        path = self._workspace.folder / f"{name}.npz"
        if not path.exists():
            save_arrays(path, compute())
        return load_arrays(path)

    def lay_out(self, layout: Layout) -> None:
        """Create the result, all missing and marked unfinished."""
        space = self._workspace
        self._result = (
            ZarrResult(space.store, layout, self._attrs) if space else MemoryResult(layout, self._attrs)
        )

    def execute(self, method: Method, *, name: str = "stages", recorded: bool = True) -> list[Handle]:
        """Run a method, or what a resume left of it. Each `name` has checkpoints of its own."""
        checkpoints = None
        if self._workspace or self.executor.distributed:
            checkpoints = Checkpoints((self._workspace.folder if self._workspace else self.scratch) / name)
        sink = self._result if recorded else None
        options = self.options
        return Driver(
            self.executor, checkpoints, options.checkpoint_seconds, sink, name, options.progress
        ).run(method)

    def finish(self, closing: xr.Dataset | None = None) -> xr.Dataset:
        """Add the variables and attributes known only at the end, and publish the result."""
        result, space = self._result, self._workspace
        assert result is not None, "lay_out comes first"
        dataset = result.finish(xr.Dataset() if closing is None else closing)
        if space is None:
            return dataset
        netcdf = space.folder / "result.nc" if space.output.suffix in NETCDF_SUFFIXES else None
        if netcdf:
            assert isinstance(result, ZarrResult)
            result.export_netcdf(netcdf)
        space.publish(netcdf)
        return open_result(space.output)


@contextmanager
def open_run(options: RunOptions, inputs: Iterable[PathLike] = ()) -> Iterator[Run]:
    with ExitStack() as outer:
        outer.enter_context(one_blas_thread())
        workspace = None
        if options.output is not None:
            output = Path(options.output).resolve()
            outer.enter_context(exclusive(output))
            workspace = Workspace.claim(
                output, list(inputs), overwrite=options.overwrite, resume=options.resume
            )
        try:
            with ExitStack() as cleanup:
                yield Run(options, workspace, cleanup)
        except BaseException:
            if workspace and workspace.folder.exists() and not workspace.has_progress:
                workspace.discard()
            raise
