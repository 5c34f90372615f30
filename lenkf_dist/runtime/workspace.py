"""The folder beside an output that lets its run be resumed.

RESULT.checkpoint/run/           settings, digests of the data and the result, fitted model, checkpoints
RESULT.checkpoint/replacement/   the same for a run that will replace RESULT once it finishes
RESULT.checkpoint/scratch/       files that last only while a job runs
RESULT.checkpoint/ingested/      the input as a store, until the run finishes

A folder counts only while it has a manifest. Two empty files mark how far its run has come.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lenkf_dist.core.method import Arrays
from lenkf_dist.durable import sync, write_durably
from lenkf_dist.errors import InputError, kw
from lenkf_dist.options.declaring import Group, Options
from lenkf_dist.outputs import beside, check_output, is_csv, is_netcdf, remove, resolve_output, swap_in
from lenkf_dist.results.ledger import Ledger
from lenkf_dist.runtime.checkpoints import MARKER_NAME
from lenkf_dist.runtime.manifest import Manifest
from lenkf_dist.runtime.saving import DamagedFile, load_arrays, save_arrays

_LAID_OUT = "laid-out"  # the store was created, so if it is gone the user has given the run up
_FINISHED = "finished"  # the result is complete, and at most remains to be moved into place


@dataclass
class Workspace:
    output: Path
    folder: Path
    is_resumed: bool = False
    _manifest: Manifest | None = None
    _is_committed: bool = False
    _made_store: bool = False

    @classmethod
    def claim(cls, output: Path, *, overwrite: bool, resume: bool) -> "Workspace":
        """Find the run to resume, or start one. The caller holds the output's lock."""
        root = beside(output, ".checkpoint")
        check_output(output, overwrite=True)
        if root.exists() and not root.is_dir():
            raise InputError(
                f"{root} is in the way of this job's checkpoints; move it or choose another output"
            )
        replacement, run = cls(output, root / "replacement"), cls(output, root / "run")
        remove(run.scratch)
        if replacement._is_alive and (replacement.folder / _FINISHED).exists():
            replacement._move_into_place()
        earlier = cls.earlier_run(output, overwrite=overwrite, resume=resume)
        if not resume:
            remove(run.ingested)
        if resume and earlier:
            earlier.is_resumed = True
            return earlier
        unfinished = earlier == run and run._is_unfinished
        space = replacement if output.exists() or unfinished else run
        replacement._clear()
        space._clear()
        space.folder.mkdir(parents=True)
        sync(root)
        sync(root.parent)
        return space

    @classmethod
    def earlier_run(cls, output: Path, *, overwrite: bool, resume: bool) -> "Workspace | None":
        """The run that is there, if these flags may continue or replace it. This changes nothing."""
        root = beside(output, ".checkpoint")
        spaces = (cls(output, root / name) for name in ("replacement", "run"))
        earlier = next((space for space in spaces if space._is_alive), None)
        if resume and earlier:
            return earlier
        if resume and output.exists():
            raise InputError(
                f"{output} cannot be resumed without {root}; pass {kw('overwrite', True)} to start again"
            )
        if earlier and earlier._is_unfinished and not overwrite:
            raise InputError(
                f"{output} has an unfinished run; "
                f"pass {kw('resume', True)} to finish it or {kw('overwrite', True)} to discard it"
            )
        check_output(output, overwrite=overwrite)
        return earlier

    @property
    def store(self) -> Path:
        """The Zarr store that stages are written to."""
        in_place = self.folder.name == "run" and self.exported is None
        return self.output if in_place else self.folder / "result.zarr"

    @property
    def exported(self) -> Path | None:
        """Where the NetCDF or CSV form is written before it is published, if the output is one."""
        name = "result.nc" if is_netcdf(self.output) else "result.csv" if is_csv(self.output) else None
        return self.folder / name if name else None

    @property
    def published(self) -> Path | None:
        """The NetCDF result that this run continues, if there is one."""
        return (
            self.output
            if is_netcdf(self.output) and self.folder.name == "run" and self.output.exists()
            else None
        )

    @property
    def ledger(self) -> Path:
        return self.folder / "checksums.jsonl"

    @property
    def trail(self) -> tuple[Path, Path]:
        """The store of what a backward pass needs, and its ledger."""
        return self.folder / "trail.zarr", self.folder / "trail.jsonl"

    @property
    def scratch(self) -> Path:
        return self.folder.parent / "scratch"

    @property
    def ingested(self) -> Path:
        return self.folder.parent / "ingested"

    @property
    def has_progress(self) -> bool:
        return any(self.folder.glob(f"*/{MARKER_NAME}")) or any(self.folder.glob("*.npz"))

    @property
    def has_committed_work(self) -> bool:
        """A crash may leave a file of arrays that the manifest, and so its choices, never caught up with."""
        return bool(self._manifest and self._manifest.remembered) or any(self.folder.glob(f"*/{MARKER_NAME}"))

    def chains(self, name: str) -> set[Path]:
        """The folders of checkpoints that the chains of this pass have made."""
        return {path for path in self.folder.iterdir() if path.name.partition("@")[0] == name}

    def record(self, settings: dict[str, Any], digests: dict[str, str], options: Options) -> None:
        """Note what the run depends on, refusing anything that differs from the run being resumed."""
        self._manifest = Manifest(settings, digests, defaulted=sorted(settings.keys() - options.changed))
        if not self.is_resumed:
            (ledger := Ledger(self.ledger)).adopt({})  # an empty file would look damaged
            ledger.save()
            self.commit()
            return
        before = Manifest.load(self.manifest_path)
        if changes := before.changes(self._manifest, type(options)):
            raise InputError(
                f"cannot resume {self.output}: "
                f"{'; '.join(changes)}. Undo that, or pass {kw('overwrite', True)}"
                + f", or delete {self.folder} to give up that replacement"
                * (self.folder.name != "run")
            )
        self._manifest.remembered, self._manifest.choices = before.remembered, before.choices
        if before.raised(self._manifest, type(options)):  # an empty choice was to stop, and is made again
            self._manifest.choices = {name: choice for name, choice in before.choices.items() if choice}
        self._manifest.defaulted = sorted({*before.defaulted, *self._manifest.defaulted})

    def commit(self) -> None:
        """Bind the run to its data. New time steps are bound only once saved work depends on them."""
        if not self._is_committed:
            assert self._manifest is not None, "record comes first"
            (self.folder / _FINISHED).unlink(missing_ok=True)
            self._manifest.save(self.manifest_path)
            self._is_committed = True

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        assert self._manifest is not None, "record comes first"
        path = self.folder / f"{name}.npz"
        if name not in self._manifest.remembered:
            save_arrays(path, compute())
            self._manifest.remembered.append(name)
            self._is_committed = False
            self.commit()
        try:
            return load_arrays(path)
        except DamagedFile as damage:
            # Computed again from a longer input, it would not be what the finished stages used.
            raise InputError(
                f"cannot resume {self.output}: {damage}; restore it, or pass {kw('overwrite', True)}"
            ) from None

    def choose(self, name: str, rule: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A new choice is saved by the next commit, which comes before any work that depends on it."""
        assert self._manifest is not None, "record comes first"
        if name not in self._manifest.choices:
            self._manifest.choices[name] = rule()
            self._is_committed = False
        return self._manifest.choices[name]

    def revise(self, name: str, choice: dict[str, Any]) -> None:
        assert self._manifest is not None, "record comes first"
        if self._manifest.choices.get(name) != choice:
            self._manifest.choices[name], self._is_committed = choice, False

    @contextmanager
    def laying_out(self) -> Iterator[Path]:
        self._made_store = self._made_store or not self.store.exists()
        yield self.store
        write_durably(self.folder / _LAID_OUT, b"")

    def publish(self) -> None:
        """Put the finished result at the output path."""
        if self.exported:
            sync(self.exported)
        write_durably(self.folder / _FINISHED, b"")
        self._move_into_place()

    def discard(self) -> None:
        """Leave no trace of a new run that failed before it had anything worth resuming."""
        with suppress(OSError):  # the failure that led here is the one to report
            if self._made_store and self.store.exists():
                self.store.rename(self.folder / "discarded")  # at once, so that no half of it is ever seen
            self._clear()
            self.folder.parent.rmdir()

    @property
    def is_published(self) -> bool:
        return (self.folder / _FINISHED).exists() or not self.folder.exists()

    @property
    def manifest_path(self) -> Path:
        return self.folder / "manifest.json"

    @property
    def _is_alive(self) -> bool:
        if not self.manifest_path.exists():
            return False
        is_moving = self.folder.name == "replacement" and (self.folder / _FINISHED).exists()
        return is_moving or self.store.exists() or not (self.folder / _LAID_OUT).exists()

    @property
    def _is_unfinished(self) -> bool:
        awaits_move = self.exported is not None and self.exported.exists()
        has_begun = self.has_progress or (self.store == self.output and self.output.exists())
        return has_begun and (awaits_move or not (self.folder / _FINISHED).exists())

    def _move_into_place(self) -> None:
        """Each step can be repeated, so the next job completes a move that a crash cut short."""
        finished = self.exported or self.store
        if finished != self.output and finished.exists():
            swap_in(finished, self.output)
        if self.folder.name == "replacement":
            run = Workspace(self.output, self.folder.with_name("run"))
            run._clear()
            self.folder.rename(run.folder)
            sync(run.folder.parent)

    def _clear(self) -> None:
        self.manifest_path.unlink(missing_ok=True)
        remove(self.folder)


def options_of_run(group: type[Group], given: dict[str, Any]) -> Group:
    """The checked options. A run that is resumed keeps the defaults that it was started with."""
    inherited = None
    if given.get("resume") and "output" in given:
        with suppress(InputError, OSError):  # claiming the output will say what is wrong
            output = resolve_output(given["output"])
            if earlier := Workspace.earlier_run(output, overwrite=False, resume=True):
                inherited = Manifest.load(earlier.manifest_path).defaults(group)
    return group(inherited, **given)
