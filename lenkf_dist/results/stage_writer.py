"""Filling one variable of a Zarr result, a chunk of stages at a time."""

import json
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lenkf_dist.durable import durable_file, sync
from lenkf_dist.results.chunks import Chunks, Drafted
from lenkf_dist.results.float_arrays import CODECS, packed, unpacked
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.ledger import LOST, checksum


class StageWriter:
    """Steps wait until their chunk is full or their chain has left it, whichever way the chain runs."""

    def __init__(self, store: Path, name: str, layout: Layout, before_writing: Callable[[], None]) -> None:
        self.chunks, self._before_writing = Chunks.of(store, name, layout), before_writing
        self._folder, self._per_chunk = self.chunks.folder, self.chunks.stages
        self._drafts: dict[int, str] = {}  # by chunk
        self._waiting = defaultdict[int, dict[int, np.ndarray]](dict)  # by chunk and step
        self._latest: dict[str, set[int]] = {}  # the chunks of each chain's last write
        self._stored: set[int] = set()  # the chunks that are known to have been on disk

    def expect(self, found: list[int]) -> None:
        """Take the checksums of the steps that an earlier job left."""
        self._stored = {step // self._per_chunk for step, one in enumerate(found) if one != LOST}

    def hold(self, step: int, values: np.ndarray | Drafted) -> tuple[int, int]:
        """Return the step, and its checksum as it will be stored."""
        if step >= self.chunks.shape[self.chunks.axis]:
            raise IndexError(f"{self._folder.name} has no step {step}")
        if isinstance(values, Drafted):
            if values.file:
                self._drafts[step // self._per_chunk] = values.file
            return step, values.checksum
        row = self.chunks.as_stored(values)
        self._waiting[step // self._per_chunk][step] = row
        return step, checksum(row)

    def store_ready(self, chain: str, steps: list[int]) -> None:
        while self._drafts:
            self._put_in_place(*self._drafts.popitem())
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
            tuple(stored["chunk_grid"]["configuration"]["chunk_shape"]) == self.chunks.chunk_shape
            and stored["data_type"] == self.chunks.dtype.name
            and stored["chunk_key_encoding"].get("configuration") == {"separator": "."}
            and [codec["name"] for codec in stored["codecs"]] == [codec["name"] for codec in CODECS]
        )

    def check_stored(self) -> None:
        for chunk in self._stored:
            self._check(chunk)

    def _check(self, chunk: int) -> None:
        if all(self.chunks.stage_shape) and not self.chunks.path(chunk).exists():
            raise self.chunks.lost()

    def _put_in_place(self, chunk: int, draft: str) -> None:
        self._before_writing()
        try:
            (self._folder / draft).replace(self.chunks.path(chunk))
        except FileNotFoundError:
            raise self.chunks.lost() from None
        self._waiting.pop(chunk, None)
        self._stored.add(chunk)

    def _store(self, chunk: int) -> None:
        """Always a whole chunk, so that a damaged one is replaced without being read.

        It is written even when all missing, so that an absent chunk always means a lost one.
        """
        self._before_writing()
        chunks, steps, rows = self.chunks, self.chunks.steps(chunk), self._waiting.pop(chunk)
        if not all(chunks.stage_shape):
            return
        block = np.full((len(steps), *chunks.stage_shape), np.nan, chunks.dtype)
        if len(rows) < len(steps) and chunk in self._stored:
            self._check(chunk)
            earlier = unpacked(chunks.path(chunk).read_bytes(), chunks.chunk_shape, chunks.dtype)
            block[:] = np.moveaxis(earlier, chunks.axis, 0)[: len(steps)]
        block[np.array(list(rows)) - steps.start] = list(rows.values())
        # A chunk is rewritten as it fills, so an unsynced rename could lose stages that were committed.
        with durable_file(chunks.path(chunk)) as file:
            file.write(packed(np.moveaxis(block, 0, chunks.axis), chunks.chunk_shape))
        self._stored.add(chunk)
