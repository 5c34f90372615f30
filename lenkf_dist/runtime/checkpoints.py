"""A method's state on disk. Workers write the pieces, and renaming one marker commits them."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from lenkf_dist.methods.protocol import Handle
from lenkf_dist.outputs import remove
from lenkf_dist.runtime.durable import load_arrays, load_json, save_arrays, save_json
from lenkf_dist.runtime.executors import Executor


class Marker(NamedTuple):
    rounds_done: int
    pieces: int
    stopped: bool  # the method ended the run before its last round


@dataclass(frozen=True)
class Checkpoints:
    folder: Path

    def latest(self) -> Marker | None:
        path = self.folder / "latest.json"
        return Marker(**load_json(path)) if path.exists() else None

    def save(self, executor: Executor, state: list[Handle], marker: Marker) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        paths = self._paths(marker)
        for write in [executor.submit(save_arrays, paths[i], piece, lane=i) for i, piece in enumerate(state)]:
            executor.result(write)
        save_json(self.folder / "latest.json", marker._asdict())
        for stale in set(self.folder.iterdir()) - {*paths, self.folder / "latest.json"}:
            remove(stale)

    def load(self, executor: Executor, marker: Marker) -> list[Handle]:
        return [executor.submit(load_arrays, path, lane=i) for i, path in enumerate(self._paths(marker))]

    def _paths(self, marker: Marker) -> list[Path]:
        return [self.folder / f"round-{marker.rounds_done}-piece-{i}.npz" for i in range(marker.pieces)]
