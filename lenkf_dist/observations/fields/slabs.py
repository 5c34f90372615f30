"""Reading whole stages from an array of any layout, in bounded memory and linear time."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from lenkf_dist.durable import durable_file
from lenkf_dist.observations.fields.opening import load
from lenkf_dist.observations.fields.piece import block_length, blocks


class SlabReader:
    """Stored values at `steps` along `time_dim` and at `index` along every other dimension.

    A file that keeps each cell's whole series together would be read in full for every block of stages.
    Such a file is copied once, tile by tile, to files in the folder `copies`, from which stages come cheaply.
    """

    def __init__(
        self,
        variable: xr.Variable,
        time_dim: str | None,
        steps: np.ndarray,
        index: dict[str, np.ndarray],
        copies: Path,
    ) -> None:
        self._variable, self._time_dim, self._steps, self._copies = variable, time_dim, steps, copies
        self._box = {dim: slice(int(kept.min()), int(kept.max()) + 1) for dim, kept in index.items()}
        self._shape = tuple(side.stop - side.start for side in self._box.values())
        self._picks = {
            axis: kept - kept.min()
            for axis, kept in enumerate(index.values(), start=1)
            if np.any(np.diff(kept) != 1)
        }
        self._block = block_length(math.prod(self._shape) * max(4, variable.dtype.itemsize))
        self._native = _native_chunks(variable, time_dim)
        jumps = np.diff(steps)
        is_shuffled = np.any(jumps > 0) and np.any(jumps < 0)
        depth = min(self._native.get(time_dim or "", 1), steps.size)
        self._needs_copy = (
            depth > self._block or (depth > 1 and is_shuffled)
        ) and variable.dtype.kind not in "OT"
        self.depth = 1 if self._needs_copy else depth

    def preparations(self) -> list[Callable[[], None]]:
        tiles = itertools.product(self._spans(), self._tiles()) if self._needs_copy else ()
        return [partial(self._copy, span, tile) for span, tile in tiles]

    def read(self, stages: np.ndarray) -> np.ndarray:
        """(stages, cells), as stored."""
        wanted, inverse = np.unique(self._steps[stages], return_inverse=True)
        parts = []
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1):
            for times in blocks(int(run[0]), int(run[-1]) + 1, self._block):
                part = self._from_copy(times) if self._needs_copy else self._from_source(times, self._box)
                for axis, kept in self._picks.items():
                    part = part.take(kept, axis)
                parts.append(part.reshape(len(part), -1))
        return np.concatenate(parts)[inverse]

    def _from_source(self, times: slice, box: dict[str, slice]) -> np.ndarray:
        order = [self._time_dim, *box] if self._time_dim else [*box]
        part = self._variable.isel({self._time_dim: times, **box} if self._time_dim else box)
        values = load(part).transpose([part.dims.index(dim) for dim in order])
        return values if self._time_dim else values[None]

    def _from_copy(self, times: slice) -> np.ndarray:
        values = np.empty((times.stop - times.start, *self._shape), self._variable.dtype)
        spans = [span for span in self._spans() if span.start < times.stop and times.start < span.stop]
        for span, tile in itertools.product(spans, self._tiles()):
            first, last = max(times.start, span.start), min(times.stop, span.stop)
            target = values[(slice(first - times.start, last - times.start), *tile)]
            self._copy(span, tile)
            with self._path(span, tile).open("rb") as copy:
                copy.seek((first - span.start) * target[:1].nbytes)
                target[...] = np.frombuffer(copy.read(target.nbytes), values.dtype).reshape(target.shape)
        return values

    def _spans(self) -> Iterator[slice]:
        return blocks(int(self._steps.min()), int(self._steps.max()) + 1, self._native[str(self._time_dim)])

    def _tiles(self) -> Iterator[tuple[slice, ...]]:
        room = block_length(self._native[str(self._time_dim)] * self._variable.dtype.itemsize)
        sides = [self._native[dim] for dim in self._box]
        for axis in reversed(range(len(sides))):
            sides[axis] = min(self._shape[axis], sides[axis] * max(1, room // math.prod(sides)))
        return itertools.product(*map(blocks, [0] * len(sides), self._shape, sides))

    def _path(self, span: slice, tile: tuple[slice, ...]) -> Path:
        return self._copies / "_".join(f"{side.start}-{side.stop}" for side in (span, *tile))

    def _copy(self, span: slice, tile: tuple[slice, ...]) -> None:
        if (path := self._path(span, tile)).exists():
            return
        box = {
            dim: slice(whole.start + part.start, whole.start + part.stop)
            for (dim, whole), part in zip(self._box.items(), tile, strict=True)
        }
        self._copies.mkdir(parents=True, exist_ok=True)
        with durable_file(path) as copy:
            copy.write(self._from_source(span, box).astype(self._variable.dtype, copy=False).tobytes())


def _native_chunks(variable: xr.Variable, time_dim: str | None) -> dict[str, int]:
    """The shape of the pieces in which the array is cheapest to read."""
    dims = tuple(map(str, variable.dims))
    if variable.chunks:
        return {dim: max(sizes) for dim, sizes in zip(dims, variable.chunks, strict=True)}
    native = dict.fromkeys(dims, 1)
    if variable._in_memory or time_dim is None:
        return native
    stored = variable.encoding.get("preferred_chunks")
    if stored:
        return {dim: min(stored.get(dim, 1), size) for dim, size in zip(dims, variable.shape, strict=True)}
    axis = dims.index(time_dim)
    # Contiguous storage is slow to read by stage when a stage is many short runs.
    if math.prod(variable.shape[:axis]) > 1 and math.prod(variable.shape[axis + 1 :]) < 1024:
        native[time_dim] = variable.shape[axis]
    return native
