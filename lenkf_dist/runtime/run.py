"""One run from claim to result: what every public function wraps around its method.

with open_run(options, reads=inputs) as run:
    observations = open_field(inputs, run.ingested, ...)
    run.describe("assimilation", settings, digests)
    run.connect(cost)
    run.lay_out(layout)
    state = run.execute(method)
    return run.finish()
"""

import errno
import inspect
import json
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

import xarray as xr

from lenkf_dist.core.method import Arrays, Chain, Handle, Method
from lenkf_dist.core.reduction import Reduce
from lenkf_dist.core.stage import Trail
from lenkf_dist.errors import DivergenceError, InputError, RunError, kw, spelled
from lenkf_dist.options import GriddedOptions, RunOptions
from lenkf_dist.outputs import PathLike, check_spares, exclusive, is_csv, remove, resolve_output
from lenkf_dist.reads import files_read_by
from lenkf_dist.results.layout import Layout, provenance
from lenkf_dist.results.store import MemoryResult, RecordLists, Sink, ZarrResult, export_netcdf, open_result
from lenkf_dist.results.trail import HeldTrail, Sinks, StoredTrail
from lenkf_dist.runtime.blas import one_blas_thread
from lenkf_dist.runtime.checkpoints import MARKER_NAME, Checkpoints, InClient, OnDisk
from lenkf_dist.runtime.clusters.choice import Site
from lenkf_dist.runtime.clusters.moving import Move
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.driver import Driver, Upgrade
from lenkf_dist.runtime.executors import Executor
from lenkf_dist.runtime.manifest import as_json
from lenkf_dist.runtime.memory import check_result, give_back_freed_memory
from lenkf_dist.runtime.passes import Passes
from lenkf_dist.runtime.workspace import Workspace
from lenkf_dist.signals import Interrupted, Stop, interruptible


class Run:
    def __init__(
        self,
        options: RunOptions,
        stores: Iterable[PathLike],
        space: Workspace | None,
        stop: Stop,
        cleanup: ExitStack,
    ) -> None:
        self.options, self._workspace, self._stop, self._cleanup = options, space, stop, cleanup
        self._site = Site(options, stop, cleanup)
        self._stores = [Path(name).resolve() for name in stores if Path(name).is_dir()]
        self._attrs: dict[str, Any] = {}
        self._observed: Callable[[int], xr.Variable] | None = None
        self._stage_dim: str | None = None
        self._lasting: dict[str, list[OnDisk]] = {}
        self._result: MemoryResult | ZarrResult | None = None
        self._trail: MemoryResult | ZarrResult | None = None
        self._move: Move | None = None

    @property
    def executor(self) -> Executor:
        return self._site.executor

    @cached_property
    def scratch(self) -> Path:
        """A folder that the workers can see and that goes when the run ends."""
        if self._workspace is None:
            return Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="lenkf-")))
        folder = self._workspace.scratch
        remove(folder)
        folder.mkdir()
        self._cleanup.callback(remove, folder)
        return folder

    @property
    def ingested(self) -> Path:
        """A folder for the ingested input. Unlike the scratch, it outlasts a job that is stopped."""
        return self._workspace.ingested if self._workspace else self.scratch / "ingested"

    def describe(
        self,
        kind: str,
        settings: dict[str, Any],
        digests: Callable[[], dict[str, str]],
        observed: Callable[[int], xr.Variable] | None = None,
    ) -> None:
        """State all that the result depends on. A resume may add digests at the end, and change nothing.

        The options that are stored count by themselves, and `settings` has what the job made of any.
        `observed` gives a stage's input, by which a result without checksums is told from another's.
        """
        text, self._observed = as_json(settings := self.options.stored | settings), observed
        self._attrs = provenance(kind, settings["seed"], text)
        if self._workspace:
            self._workspace.record(json.loads(text), digests(), self.options)

    def admit(self, least: Cost) -> None:
        """Refuse, before its data are read, a job that cannot fit even if it costs no more than this."""
        self._site.admit(least)

    def connect(self, cost: Cost, *, at_most: bool = False) -> None:
        """Refuse a job that cannot fit, and start its cluster. Call again once the cost is better known.

        A cost that is only an upper bound (`at_most`) refuses nothing.
        """
        self._site.connect(cost, self._make_probe, self._stores, at_most=at_most)

    @contextmanager
    def moving_if_long(self, cost: Cost, trial: Callable[[], object]) -> Iterator[None]:
        """The block executes one chain, which may turn out to be worth local workers. See `Move`."""
        self._move = Move(self._site, cost, trial) if self._site.is_undecided else None
        try:
            yield
        finally:
            self._move = None

    def map(self, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Run `task` on each item on the workers, and yield the results in order, a few at a time."""
        executor, pending = self.executor, deque[Handle]()
        _held = executor.share(task.__self__ if inspect.ismethod(task) else task)
        for lane, item in enumerate(items):
            pending.append(executor.submit(task, item, lane=lane))
            if len(pending) > 3 * executor.worker_count:
                yield executor.result(pending.popleft())
        while pending:
            yield executor.result(pending.popleft())

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Compute something once, such as a fitted model; a resumed run reads it back."""
        return self._workspace.remember(name, compute) if self._workspace else compute()

    def fit(self, name: str, compute: Callable[[Reduce], Arrays]) -> Arrays:
        """`remember` what takes passes over the data. They run on the workers, and outlast a kill."""
        folder = self._workspace.folder / f"{name}-passes" if self._workspace else None
        arrays = self.remember(name, lambda: compute(Passes(self.map, self.options, folder)))
        if folder:
            remove(folder)
        if self.executor.distributed:  # otherwise the stages will reuse it
            give_back_freed_memory()
        return arrays

    def choose(self, name: str, rule: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Decide something once, as JSON; a resumed run keeps to it, even if a later rule would not."""
        return self._workspace.choose(name, rule) if self._workspace else rule()

    def revise(self, name: str, choice: dict[str, Any]) -> None:
        """Change what `choose` gives to later jobs, once this one has finished."""
        if self._workspace:
            self._workspace.revise(name, choice)

    @property
    def has_saved_work(self) -> bool:
        return self._workspace is not None and self._workspace.has_committed_work

    def lay_out(self, layout: Layout) -> None:
        """Create the result, all missing and marked unfinished."""
        self._stage_dim = layout.stage_dim
        if (space := self._workspace) is None:
            check_result(layout.nbytes)
            self._result = MemoryResult(layout, self._attrs)
        else:
            with space.laying_out() as store:
                self._result = ZarrResult(
                    store, layout, self._attrs, space.ledger, space.commit, space.published, self._observed
                )

    def lay_out_trail(self, layout: Layout) -> Trail:
        """Keep these variables of the records too, apart from the result, for a later pass to read."""
        if (space := self._workspace) is None:
            self._trail = kept = MemoryResult(layout, {})
            return HeldTrail({name: kept.written()[name].values for name in layout.variables})
        store, ledger = space.trail
        self._trail = ZarrResult(store, layout, self._attrs, ledger, space.commit)
        return StoredTrail(store, layout)

    def first_lost(self, name: str) -> float:
        """The first step that the result has lost of what this pass once wrote."""
        assert self._result is not None, "lay_out comes first"
        return self._result.first_lost(name)

    def has_begun(self, name: str) -> bool:
        """Whether an earlier job saved a checkpoint of this name."""
        folders = self._workspace.chains(name) if self._workspace else ()
        return any((folder / MARKER_NAME).exists() for folder in folders)

    def execute(
        self,
        *chains: Method | Chain,
        name: str = "stages",
        recorded: bool = True,
        upgrade: Upgrade | None = None,
    ) -> list[Handle]:
        """Run one pass, or what a resume left of it, and return the final state of its last chain.

        Its chains run side by side. Each `name` has checkpoints of its own.
        """
        named = {_chain_name(name, chain): chain for chain in map(_as_chain, chains)}
        assert len(named) == len(chains), "chains must differ in their first step or their spin-up"
        space, sinks = self._workspace, [sink for sink in (self._result, self._trail) if sink and recorded]
        sink = Sinks(sinks) if len(sinks) > 1 else next(iter(sinks), None)
        driver = self._driver(sink, name, space is not None, upgrade)
        if space is None:
            return driver.run(named, self._passing_checkpoints)
        lasting = {one: OnDisk(space.folder / one, space.commit) for one in named}
        self._lasting[name] = list(lasting.values())
        return driver.run(named, lasting.__getitem__)

    def collect(self, methods: Sequence[Method | Chain], *, name: str) -> list[list[Arrays]]:
        """Run short methods side by side, which a resume starts afresh, and return the records of each."""
        named, sink = {f"{name}@{i}": _as_chain(method) for i, method in enumerate(methods)}, RecordLists()
        if named:
            self._driver(sink, name, is_resumable=False).run(named, self._passing_checkpoints)
        return [sink.records[one] for one in named]

    def written(self) -> xr.Dataset:
        """The result as written so far."""
        assert self._result is not None, "lay_out comes first"
        return self._result.written()

    def finish(
        self, closing: xr.Dataset | None = None, tabulate: Callable[[xr.Dataset, Path], None] | None = None
    ) -> xr.Dataset:
        """Add the variables and attributes known only at the end, and publish the result.

        `tabulate` writes a result as CSV.
        """
        result, space, closing = self._result, self._workspace, xr.Dataset() if closing is None else closing
        if isinstance(result, MemoryResult):
            return result.finish(closing)
        assert result is not None and space is not None, "lay_out comes first"
        for name, lasting in self._lasting.items():
            for checkpoints in lasting:
                checkpoints.drop_spare()
            for replaced in space.chains(name) - {checkpoints.folder for checkpoints in lasting}:
                remove(replaced)
        space.commit()
        names = result.finish(closing)
        is_table = is_csv(space.output)
        if space.exported and is_table and tabulate:
            tabulate(open_result(space.store), space.exported)
        elif space.exported:
            export_netcdf(space.store, names, space.exported, space.published, self._stage_dim)
        remove(space.ingested)
        space.publish()
        return open_result(space.folder.with_name("run") / space.store.name if is_table else space.output)

    def _driver(
        self, sink: Sink | None, name: str, is_resumable: bool, upgrade: Upgrade | None = None
    ) -> Driver:
        least = self._site.workers_per_chain
        return Driver(
            self.executor, sink, self._stop, self.options, name, is_resumable, upgrade, least, self._move
        )

    def _passing_checkpoints(self, _: str) -> Checkpoints:
        """No job will resume from these, but on a cluster they bound what a lost worker costs."""
        if self._move or (self.executor.distributed and self._site.shares_files):
            return OnDisk(self.scratch / f"checkpoints-{uuid4().hex}")
        return InClient()

    def _make_probe(self) -> Path:
        """A new folder in the scratch, which only a node that shares this file system can have."""
        return Path(tempfile.mkdtemp(prefix="probe-", dir=self.scratch))


def _as_chain(one: Method | Chain) -> Chain:
    return one if isinstance(one, Chain) else Chain(one, range(one.rounds))


def _chain_name(name: str, chain: Chain) -> str:
    """Part of the format: it names the chain's folder of checkpoints."""
    return f"{name}@{chain.steps.start}+{chain.spin_up}" if chain.steps.start or chain.spin_up else name


@contextmanager
def open_run(options: RunOptions, stores: Iterable[PathLike] = (), *, reads: Any = ()) -> Iterator[Run]:
    """`reads` are the arguments that the run reads, in any form. Workers must see the folders in `stores`."""
    stores, began = list(stores), time.monotonic()
    with interruptible() as stop, one_blas_thread(), ExitStack() as claims:
        space = None
        if options.output is not None:
            output = resolve_output(options.output)
            check_spares(output, files_read_by([stores, reads, options.scheduler_file]))
            if is_csv(output) and not isinstance(options, GriddedOptions):
                raise InputError(
                    f"only a field's result can be CSV; name it {output.with_suffix('.nc').name}"
                )
            claims.enter_context(exclusive(output))
            space = Workspace.claim(output, overwrite=options.overwrite, resume=options.resume)
        try:
            with ExitStack() as cleanup:
                yield Run(options, stores, space, stop, cleanup)
        except BaseException as error:
            # A refusal comes again on a resume, so a short run that ends in one is not worth keeping.
            is_refusal = isinstance(error, InputError | DivergenceError)
            is_cheap = is_refusal and time.monotonic() - began < options.checkpoint_seconds
            if space and is_refusal:
                remove(space.ingested)
            resumable = space is not None and _keep_or_discard(space, is_cheap)
            if (plain := _in_plain_words(error, options, resumable)) is not error:
                raise plain from None
            raise


def _keep_or_discard(space: Workspace, is_cheap: bool) -> bool:
    """Return whether the failed run is kept. One that was resumed always is."""
    if space.is_resumed or space.is_published or (space.has_progress and not is_cheap):
        return True
    space.discard()
    return space.ingested.exists()


def _in_plain_words(error: BaseException, options: RunOptions, resumable: bool) -> BaseException:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        where = options.output or tempfile.gettempdir()
        error = RunError(f"the disk or quota that holds {where} is full; free some space")
    elif isinstance(error, MemoryError):
        error = RunError(f"out of memory ({error}); lower {kw.members}, or use a larger machine")
    if resumable and isinstance(error, RunError | Interrupted) and not isinstance(error, DivergenceError):
        message = spelled(f"{error}. Saved work is kept: pass {kw('resume', True)} to continue")
        error.args = (message,)
        vars(error)["marked"] = message
    return error
