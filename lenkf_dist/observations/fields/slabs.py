"""Reading whole stages from an array of any layout, in bounded memory and linear time."""

import itertools
import math
import tempfile
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from lenkf_dist.observations.fields.opening import load
from lenkf_dist.observations.fields.piece import block_length, blocks


class SlabReader:
    """Stored values at `steps` along `time_dim` and at `index` along every other dimension.

    A file that keeps each cell's whole series together would be read in full for every block of stages.
    Such a file is copied once, tile by tile, to a temporary file in `workdir` from which stages come cheaply.
    """

    def __init__(
        self,
        variable: xr.Variable,
        time_dim: str | None,
        steps: np.ndarray,
        index: dict[str, np.ndarray],
        workdir: Path,
    ) -> None:
        self._variable, self._time_dim, self._steps, self._workdir = variable, time_dim, steps, workdir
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
        self._needs_copy = depth > self._block or (depth > 1 and is_shuffled)
        self._copy: IO[bytes] | None = None
        self._tiles: list[list[tuple[slice, tuple[slice, ...], int]]] = []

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

    def close(self) -> None:
        if self._copy:
            self._copy.close()
        self._copy, self._tiles = None, []

    def _from_source(self, times: slice, box: dict[str, slice]) -> np.ndarray:
        order = [self._time_dim, *box] if self._time_dim else [*box]
        part = self._variable.isel({self._time_dim: times, **box} if self._time_dim else box)
        values = load(part).transpose([part.dims.index(dim) for dim in order])
        return values if self._time_dim else values[None]

    def _from_copy(self, times: slice) -> np.ndarray:
        copy = self._copy or self._make_copy()
        values = np.empty((times.stop - times.start, *self._shape), self._variable.dtype)
        depth, origin = self._native[str(self._time_dim)], int(self._steps.min())
        for layer in self._tiles[(times.start - origin) // depth : (times.stop - 1 - origin) // depth + 1]:
            for span, tile, offset in layer:
                first, last = max(times.start, span.start), min(times.stop, span.stop)
                target = values[(slice(first - times.start, last - times.start), *tile)]
                copy.seek(offset + (first - span.start) * target[:1].nbytes)
                target[...] = np.frombuffer(copy.read(target.nbytes), values.dtype).reshape(target.shape)
        return values

    def _make_copy(self) -> IO[bytes]:
        self._copy = copy = tempfile.TemporaryFile(dir=self._workdir)  # noqa: SIM115 - closed by close()
        depth, dtype = self._native[str(self._time_dim)], self._variable.dtype
        room, sides = block_length(depth * dtype.itemsize), [self._native[dim] for dim in self._box]
        for axis in reversed(range(len(sides))):
            sides[axis] = min(self._shape[axis], sides[axis] * max(1, room // math.prod(sides)))
        for span in blocks(int(self._steps.min()), int(self._steps.max()) + 1, depth):
            self._tiles.append([])
            for tile in itertools.product(*map(blocks, [0] * len(sides), self._shape, sides)):
                box = {
                    dim: slice(whole.start + part.start, whole.start + part.stop)
                    for (dim, whole), part in zip(self._box.items(), tile, strict=True)
                }
                self._tiles[-1].append((span, tile, copy.tell()))
                copy.write(self._from_source(span, box).astype(dtype, copy=False).tobytes())
        return copy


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
