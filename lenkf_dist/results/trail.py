"""What a forward pass leaves for the backward one. It is stored like a result, but with the checkpoints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.errors import RunError
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.store import Draft, Sink


@dataclass(frozen=True)
class Sinks(Sink):
    """Each takes from a record the variables that it has."""

    sinks: Sequence[Sink]

    def holds(self, chain: str, rounds: int, version: int) -> bool:
        return all(sink.holds(chain, rounds, version) for sink in self.sinks)

    def write(self, chain: str, number: int, step: int, record: Arrays) -> None:
        for sink in self.sinks:
            sink.write(chain, number, step, record)

    def drafts(self) -> list[Draft]:
        return [draft for sink in self.sinks for draft in sink.drafts()]

    def flush(self, chain: str) -> None:
        for sink in self.sinks:
            sink.flush(chain)


@dataclass(frozen=True)
class HeldTrail:
    arrays: Arrays  # each has the stages first

    def __getitem__(self, stage: int) -> Arrays:
        return {name: values[stage] for name, values in self.arrays.items()}


class StoredTrail:
    """Read where it is used, a chunk of stages at a time."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._names = path, list(layout.variables)
        first = self._names[0]
        self._per_chunk = layout.chunks(layout.variables[first].dims, layout.shape(first))[0]
        self._held: tuple[int, HeldTrail | None] = (-1, None)

    def __getitem__(self, stage: int) -> Arrays:
        (chunk, held), (wanted, row) = self._held, divmod(stage, self._per_chunk)
        if held is None or chunk != wanted:
            self._held = wanted, (held := self._read(slice(stage - row, stage - row + self._per_chunk)))
        return held[row]

    def _read(self, stages: slice) -> HeldTrail:
        arrays = {name: np.asarray(array[stages]) for name, array in self._arrays.items()}
        if np.isnan(arrays[self._names[0]]).any():  # as an absent chunk reads
            raise RunError(f"files were removed from {self._path} while it was in use")
        return HeldTrail(arrays)

    @cached_property
    def _arrays(self) -> dict:
        import zarr

        return {name: zarr.open_array(self._path / name, mode="r") for name in self._names}
