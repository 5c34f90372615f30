"""Filling one variable of a Zarr result, a chunk of stages at a time."""

import json
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from lenkf_dist.durable import durable_file, sync
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.ledger import checksum


class _DurableStore(LocalStore):
    """A chunk is rewritten as it fills, so an unsynced rename could lose stages that were committed."""

    async def set(self, key: str, value: Buffer) -> None:
        with durable_file(self.root / key) as file:
            file.write(value.to_bytes())


class StageWriter:
    def __init__(self, store: Path, name: str, layout: Layout, before_writing: Callable[[], None]) -> None:
        self._folder, self._before_writing = store / name, before_writing
        self._axis, self._dtype = layout.stage_axes[name], np.dtype(layout.variables[name].dtype)
        self._chunks = layout.chunks(layout.variables[name].dims, layout.shape(name))
        self._per_chunk = self._chunks[self._axis]
        self._stage_shape = layout.shape(name)[: self._axis] + layout.shape(name)[self._axis + 1 :]
        self._buffer = np.empty((self._per_chunk, *self._stage_shape), self._dtype)
        self._start = self._end = 0  # the stages that are in the buffer and not yet on disk

    def write(self, index: int, values: np.ndarray) -> int:
        """Return the checksum of the stage as it is stored."""
        if index != self._end:  # the run went on from a checkpoint
            self._start = index
        self._buffer[index % self._per_chunk] = values.reshape(self._stage_shape)
        self._end = index + 1
        if self._end % self._per_chunk == 0:
            self._flush()
        return checksum(self._buffer[index % self._per_chunk])

    def sync(self) -> None:
        self._flush()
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
        )

    def has_chunks(self, stages: int) -> bool:
        """Whether each chunk of the first `stages` exists."""
        after = ".0" * (len(self._chunks) - self._axis - 1)
        keys = (f"c{'.0' * self._axis}.{i}{after}" for i in range(-(-stages // self._per_chunk)))
        return not self._buffer.size or all((self._folder / key).exists() for key in keys)

    def _flush(self) -> None:
        if self._start == self._end:
            return
        offset = self._start % self._per_chunk
        filled = offset + self._end - self._start
        if not offset:
            # A whole chunk is written without reading the old one, which may be damaged.
            self._buffer[filled:] = np.nan
            filled = min(self._per_chunk, self._array.shape[self._axis] - self._start)
        stages = slice(self._start, self._start + filled - offset)
        self._array[self._along_stages(stages)] = np.moveaxis(self._buffer[offset:filled], 0, self._axis)
        self._start = self._end

    def _along_stages(self, stages: slice) -> tuple[slice, ...]:
        return (slice(None),) * self._axis + (stages,)

    @cached_property
    def _array(self) -> zarr.Array:
        self._before_writing()
        # Written even when all missing, so that an absent chunk always means a lost one.
        with zarr.config.set({"array.write_empty_chunks": True}):
            return zarr.open_array(_DurableStore(self._folder), mode="r+")
