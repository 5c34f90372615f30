"""How one variable of a Zarr result is cut in time, and its chunks as a worker drafts them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.method import STEPS_OF, Arrays
from lenkf_dist.durable import write_draft
from lenkf_dist.errors import RunError
from lenkf_dist.results.float_arrays import chunk_file, packed
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.ledger import checksum


class Drafted(NamedTuple):
    """Stands in a record for values that a worker has written aside."""

    checksum: int
    file: str | None  # beside the variable's chunks; it comes with the last record of its chunk


@dataclass(frozen=True)
class Chunks:
    folder: Path
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    axis: int  # of the stages
    dtype: np.dtype

    @classmethod
    def of(cls, store: Path, name: str, layout: Layout) -> "Chunks":
        variable, shape = layout.variables[name], layout.shape(name)
        chunk_shape = layout.chunks(variable.dims, shape)
        return cls(store / name, shape, chunk_shape, layout.stage_axes[name], np.dtype(variable.dtype))

    @cached_property
    def stages(self) -> int:
        """In each chunk."""
        return self.chunk_shape[self.axis]

    @cached_property
    def stage_shape(self) -> tuple[int, ...]:
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    def steps(self, chunk: int) -> range:
        return range(self.shape[self.axis])[chunk * self.stages :][: self.stages]

    def path(self, chunk: int) -> Path:
        return chunk_file(self.folder, tuple(chunk * (i == self.axis) for i in range(len(self.shape))))

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """One stage's."""
        return values.astype(self.dtype).reshape(self.stage_shape)

    def lost(self) -> RunError:
        return RunError(f"files were removed from {self.folder.parent} while it was being written")

    def draft(self, steps: range, records: list[Arrays]) -> list[Arrays]:
        """A `Draft`. The client renames the files, once its ledger has their checksums."""
        name, by_chunk = self.folder.name, defaultdict[int, dict[int, int]](dict)
        for i, (step, record) in enumerate(zip(steps, records, strict=True)):
            if name in record and STEPS_OF + name not in record and all(self.stage_shape):
                by_chunk[step // self.stages][step] = i
        left: list[dict[str, Any]] = list(map(dict, records))
        for chunk, places in by_chunk.items():
            if len(places) == len(self.steps(chunk)):
                rows = {
                    places[step]: self.as_stored(records[places[step]][name]) for step in self.steps(chunk)
                }
                file, last = self._write(chunk, np.stack(list(rows.values()), self.axis)), max(rows)
                for i, row in rows.items():
                    left[i][name] = Drafted(checksum(row), file if i == last else None)
        return left

    def _write(self, chunk: int, values: np.ndarray) -> str:
        try:
            return write_draft(self.path(chunk), packed(values, self.chunk_shape)).name
        except FileNotFoundError:
            raise self.lost() from None
