"""A method's state, kept so that a run can go on from it. Workers write it, and one marker commits it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

from lenkf_dist.core.method import Arrays, Handle
from lenkf_dist.durable import sync
from lenkf_dist.errors import LenkfWarning
from lenkf_dist.outputs import remove
from lenkf_dist.runtime.executors import Executor
from lenkf_dist.runtime.saving import DamagedFile, load_arrays, load_json, save_arrays, save_json

MARKER_NAME = "latest.json"


class Marker(NamedTuple):
    rounds_done: int
    pieces: int
    stopped: bool  # the method ended the run before its last round
    version: int = 1  # of the format that the pieces are in


class Checkpoints(Protocol):
    def restore(self, is_recorded: Callable[[int], bool]) -> tuple[Marker, list[Handle]] | None:
        """The newest sound checkpoint whose rounds are all in the result."""

    def save(self, marker: Marker, state: list[Handle]) -> None: ...

    def load(self, marker: Marker) -> list[Handle]:
        """The state just saved, as tasks that depend on no earlier task."""


@dataclass
class OnDisk:
    """While a run lasts, the checkpoint before the latest is kept too, in case that one is damaged."""

    executor: Executor
    folder: Path
    before_commit: Callable[[], None] = lambda: None
    _sound: Marker | None = None

    def restore(self, is_recorded: Callable[[int], bool]) -> tuple[Marker, list[Handle]] | None:
        for marker in self._markers():
            try:
                if not is_recorded(marker.rounds_done):
                    raise DamagedFile(f"the result has lost stages that {self.folder} counts as done")
                state = self.load(marker)
                self._await([self.executor.submit(len, piece, lane=i) for i, piece in enumerate(state)])
            except DamagedFile as damage:
                _warn_of(damage)
            else:
                self._sound = marker
                return marker, state
        return None

    def save(self, marker: Marker, state: list[Handle]) -> None:
        if not self.folder.exists():
            self.folder.mkdir()
            sync(self.folder.parent)
        paths, submit = self._paths(marker), self.executor.submit
        self._await([submit(save_arrays, paths[i], piece, lane=i) for i, piece in enumerate(state)])
        self.before_commit()
        self._keep_only([marker, self._sound] if self._sound else [marker])
        self._sound = marker

    def drop_spare(self) -> None:
        if self._sound:
            self._keep_only([self._sound])

    def _keep_only(self, kept: list[Marker]) -> None:
        save_json(self.folder / MARKER_NAME, [entry._asdict() for entry in kept])
        wanted = {self.folder / MARKER_NAME, *(path for entry in kept for path in self._paths(entry))}
        for stale in set(self.folder.iterdir()) - wanted:
            remove(stale)

    def load(self, marker: Marker) -> list[Handle]:
        return [self.executor.submit(load_arrays, path, lane=i) for i, path in enumerate(self._paths(marker))]

    def _markers(self) -> list[Marker]:
        path = self.folder / MARKER_NAME
        try:
            return [Marker(**entry) for entry in load_json(path)] if path.exists() else []
        except (DamagedFile, TypeError):
            _warn_of(DamagedFile(f"{path} is damaged"))
            return []

    def _paths(self, marker: Marker) -> list[Path]:
        return [self.folder / f"round-{marker.rounds_done}-piece-{i}.npz" for i in range(marker.pieces)]

    def _await(self, handles: list[Handle]) -> None:
        for handle in handles:
            self.executor.result(handle)


@dataclass
class InClient:
    """For a run without an output, on workers that share no folder with the client."""

    executor: Executor
    _marker: Marker | None = None
    _pieces: list[Arrays] = field(default_factory=list)

    def restore(self, is_recorded: Callable[[int], bool]) -> tuple[Marker, list[Handle]] | None:
        return (self._marker, self.load(self._marker)) if self._marker else None

    def save(self, marker: Marker, state: list[Handle]) -> None:
        self._marker, self._pieces = marker, [self.executor.result(piece) for piece in state]

    def load(self, marker: Marker) -> list[Handle]:
        return [self.executor.submit(dict, piece, lane=i) for i, piece in enumerate(self._pieces)]


def _warn_of(damage: DamagedFile) -> None:
    warnings.warn(f"{damage}, so that part of the run is computed again", LenkfWarning, stacklevel=2)
