"""The folder beside an output that lets its run be resumed.

RESULT.checkpoint/run/           settings, digests of the data, fitted model, checkpoints
RESULT.checkpoint/replacement/   the same for a run that will replace RESULT once it finishes
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lenkf_dist.checks import flag
from lenkf_dist.errors import InputError
from lenkf_dist.outputs import PathLike, beside, check_output, remove, swap_in
from lenkf_dist.runtime.durable import load_json, save_json

FORMAT_VERSION = 1
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


@dataclass(frozen=True)
class Workspace:
    output: Path
    folder: Path

    @classmethod
    def claim(cls, output: Path, inputs: list[PathLike], *, overwrite: bool, resume: bool) -> "Workspace":
        """Find the run to resume, or start one. The caller holds the output's lock."""
        root = beside(output, ".checkpoint")
        earlier = [cls(output, root / name) for name in ("replacement", "run")]
        earlier = [space for space in earlier if space.manifest.exists()]
        if resume and earlier and (earlier[0].store.exists() or not earlier[0].has_progress):
            check_output(output, overwrite=True, inputs=inputs)
            return earlier[0]
        if resume and output.exists():
            raise InputError(f"{output} cannot be resumed without {root}; pass --overwrite to start again")
        check_output(output, overwrite=overwrite, inputs=inputs)
        if earlier and not overwrite and earlier[0].is_unfinished:
            raise InputError(
                f"{root} holds an unfinished run; pass --resume to finish it or --overwrite to discard it"
            )
        space = cls(output, root / ("replacement" if output.exists() else "run"))
        remove(root / "replacement")
        remove(space.folder)
        space.folder.mkdir(parents=True)
        return space

    @property
    def manifest(self) -> Path:
        return self.folder / "manifest.json"

    @property
    def store(self) -> Path:
        """The Zarr store that stages are written to."""
        in_place = self.folder.name == "run" and self.output.suffix not in NETCDF_SUFFIXES
        return self.output if in_place else self.folder / "result.zarr"

    @property
    def has_progress(self) -> bool:
        return any(self.folder.glob("*/latest.json"))

    @property
    def is_unfinished(self) -> bool:
        return self.has_progress and self.store.exists() and not (self.folder / "published").exists()

    def record(self, settings: dict[str, Any], digests: dict[str, str]) -> None:
        """Note what the run depends on, refusing anything that differs from the run being resumed."""
        settings = json.loads(json.dumps(settings))
        if self.manifest.exists():
            self._check_same(load_json(self.manifest), settings, digests)
        save_json(self.manifest, {"format_version": FORMAT_VERSION, "settings": settings, "digests": digests})

    def publish(self, netcdf: Path | None) -> None:
        """Put the finished result at the output path."""
        if netcdf or self.store != self.output:
            swap_in(netcdf or self.store, self.output)
        (self.folder / "published").touch()
        if self.folder.name == "replacement":
            swap_in(self.folder, self.folder.with_name("run"))

    def discard(self) -> None:
        """Leave no trace of a run that failed before it had anything worth resuming."""
        remove(self.store)
        remove(self.folder)
        if not any(self.folder.parent.iterdir()):
            self.folder.parent.rmdir()

    def _check_same(self, before: dict[str, Any], settings: dict[str, Any], digests: dict[str, str]) -> None:
        if before["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.folder} was written by a later release; upgrade lenkf-dist")
        changes = [
            f"{flag(name)} was {value} and is now {settings.get(name)}"
            for name, value in before["settings"].items()
            if settings.get(name) != value
        ]
        now = list(digests.items())
        changed = [part[0] for i, part in enumerate(before["digests"].items()) if now[i : i + 1] != [part]]
        if changed:
            changes.append(
                f"the input differs in {changed[0]}" + f" and {len(changed) - 1} more" * (len(changed) > 1)
            )
        if changes:
            raise InputError(
                f"cannot resume {self.output}: {'; '.join(changes)}. Undo that, or pass --overwrite"
            )
