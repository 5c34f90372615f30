"""Filling one variable of a Zarr result, a chunk of stages at a time."""

import json
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lenkf_dist.durable import durable_file, sync
from lenkf_dist.errors import RunError
from lenkf_dist.results.float_arrays import CODECS, chunk_file, packed, unpacked
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.ledger import LOST, checksum


class StageWriter:
    """Steps wait until their chunk is full or their chain has left it, whichever way the chain runs."""

    def __init__(self, store: Path, name: str, layout: Layout, before_writing: Callable[[], None]) -> None:
        self._folder, self._before_writing = store / name, before_writing
        self._axis, self._dtype = layout.stage_axes[name], np.dtype(layout.variables[name].dtype)
        self._chunks = layout.chunks(layout.variables[name].dims, layout.shape(name))
        self._per_chunk, self._length = self._chunks[self._axis], layout.shape(name)[self._axis]
        self._stage_shape = layout.shape(name)[: self._axis] + layout.shape(name)[self._axis + 1 :]
        self._waiting = defaultdict[int, dict[int, np.ndarray]](dict)  # by chunk and step
        self._latest: dict[str, set[int]] = {}  # the chunks of each chain's last write
        self._stored: set[int] = set()  # the chunks that are known to have been on disk

    def expect(self, found: list[int]) -> None:
        """Take the checksums of the steps that an earlier job left."""
        self._stored = {step // self._per_chunk for step, one in enumerate(found) if one != LOST}

    def hold(self, step: int, values: np.ndarray) -> tuple[int, int]:
        """Return the step, and its checksum as it will be stored."""
        if step >= self._length:
            raise IndexError(f"{self._folder.name} has no step {step}")
        row = values.astype(self._dtype).reshape(self._stage_shape)
        self._waiting[step // self._per_chunk][step] = row
        return step, checksum(row)

    def store_ready(self, chain: str, steps: list[int]) -> None:
        latest, before = {step // self._per_chunk for step in steps}, self._latest.get(chain, ())
        self._latest[chain] = latest
        for chunk in latest.union(before):
            rows = self._waiting.get(chunk)
            if rows and (chunk not in latest or len(rows) == self._per_chunk):
                self._store(chunk)

    def sync(self, chain: str) -> None:
        self.store_ready(chain, [])
        sync(self._folder)

    def fits(self) -> bool:
        """Whether the stored array, if there is one, differs from this variable in its length alone."""
        if not (self._folder / "zarr.json").exists():
            return True
        stored = json.loads((self._folder / "zarr.json").read_bytes())
        return (
            tuple(stored["chunk_grid"]["configuration"]["chunk_shape"]) == self._chunks
            and stored["data_type"] == self._dtype.name
            and stored["chunk_key_encoding"].get("configuration") == {"separator": "."}
            and [codec["name"] for codec in stored["codecs"]] == [codec["name"] for codec in CODECS]
        )

    def check_stored(self) -> None:
        for chunk in self._stored:
            self._check(chunk)

    def _file(self, chunk: int) -> Path:
        return chunk_file(self._folder, tuple(chunk * (i == self._axis) for i in range(len(self._chunks))))

    def _check(self, chunk: int) -> None:
        if all(self._stage_shape) and not self._file(chunk).exists():
            raise RunError(f"files were removed from {self._folder.parent} while it was being written")

    def _store(self, chunk: int) -> None:
        """Always a whole chunk, so that a damaged one is replaced without being read.

        It is written even when all missing, so that an absent chunk always means a lost one.
        """
        self._before_writing()
        steps = range(self._length)[chunk * self._per_chunk :][: self._per_chunk]
        rows = self._waiting.pop(chunk)
        if not all(self._stage_shape):
            return
        block = np.full((len(steps), *self._stage_shape), np.nan, self._dtype)
        if len(rows) < len(steps) and chunk in self._stored:
            self._check(chunk)
            earlier = unpacked(self._file(chunk).read_bytes(), self._chunks, self._dtype)
            block[:] = np.moveaxis(earlier, self._axis, 0)[: len(steps)]
        block[np.array(list(rows)) - steps.start] = list(rows.values())
        # A chunk is rewritten as it fills, so an unsynced rename could lose stages that were committed.
        with durable_file(self._file(chunk)) as file:
            file.write(packed(np.moveaxis(block, 0, self._axis), self._chunks))
        self._stored.add(chunk)
