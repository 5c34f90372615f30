"""A chain's state, kept so that a run can go on from it. Workers write it, and one marker commits it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from lenkf_dist.core.method import Arrays, Handle, Submit
from lenkf_dist.durable import sync
from lenkf_dist.errors import warn
from lenkf_dist.outputs import remove
from lenkf_dist.runtime.saving import DamagedFile, load_arrays, load_json, save_arrays, save_json

MARKER_NAME = "latest.json"


class Marker(NamedTuple):
    rounds_done: int
    pieces: int
    stopped: bool  # the method ended the chain before its last round
    version: int = 1  # of the format that the pieces are in


class OnDisk:
    """While a run lasts, the checkpoint before the latest is kept too, in case that one is damaged."""

    def __init__(self, folder: Path, before_commit: Callable[[], None] = lambda: None) -> None:
        self.folder, self._before_commit, path = folder, before_commit, folder / MARKER_NAME
        self.markers: list[Marker] = []  # newest first; the driver deletes those that it cannot use
        try:
            self.markers += [Marker(**entry) for entry in load_json(path)] if path.exists() else []
        except (DamagedFile, TypeError):
            warn_of(f"{path} is damaged")

    def write(self, marker: Marker, state: list[Handle], submit: Submit) -> list[Handle]:
        """The tasks whose results `save` needs."""
        if not self.folder.exists():
            self.folder.mkdir()
            sync(self.folder.parent)
        return [submit(save_arrays, path, state[i], lane=i) for i, path in enumerate(self._paths(marker))]

    def save(self, marker: Marker, written: list[None]) -> None:
        self._before_commit()
        self._keep_only([marker, *self.markers[:1]])

    def load(self, marker: Marker, submit: Submit) -> list[Handle]:
        """A saved state, as tasks that depend on no earlier task."""
        return [submit(load_arrays, path, lane=i) for i, path in enumerate(self._paths(marker))]

    def drop_spare(self) -> None:
        if self.markers:
            self._keep_only(self.markers[:1])

    def _keep_only(self, kept: list[Marker]) -> None:
        save_json(self.folder / MARKER_NAME, [entry._asdict() for entry in kept])
        self.markers = kept
        wanted = {self.folder / MARKER_NAME, *(path for entry in kept for path in self._paths(entry))}
        for stale in set(self.folder.iterdir()) - wanted:
            remove(stale)

    def _paths(self, marker: Marker) -> list[Path]:
        return [self.folder / f"round-{marker.rounds_done}-piece-{i}.npz" for i in range(marker.pieces)]


class InClient:
    """For a run without an output, on workers that share no folder with the client."""

    def __init__(self) -> None:
        self.markers: list[Marker] = []
        self._pieces: list[Arrays] = []

    def write(self, marker: Marker, state: list[Handle], submit: Submit) -> list[Handle]:
        return state

    def save(self, marker: Marker, written: list[Arrays]) -> None:
        self.markers, self._pieces = [marker], written

    def load(self, marker: Marker, submit: Submit) -> list[Handle]:
        return [submit(dict, piece, lane=i) for i, piece in enumerate(self._pieces)]


Checkpoints = OnDisk | InClient


def warn_of(damage: object) -> None:
    warn(f"{damage}, so that part of the run is computed again")
