"""Records that come in any order, laid out by stage and cell through a temporary file."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.piece import block_length
from lenkf_dist.observations.fields.writing import Header

RECORD = np.dtype([("stage", "i8"), ("cell", "i8"), ("value", "f8"), ("weight", "f8")])


def check_density(stages: int, cells: int, records: int, remedy: str) -> None:
    if stages * cells > max(2 * 10**8, 1000 * records) or stages > max(10**6, 10 * records):
        raise InputError(
            f"{records:,} records would be spread over {stages:,} steps × {cells:,} cells; {remedy}"
        )


class RecordReader:
    """Reads `batches()` of RECORD once. Records that share a stage and a cell are averaged by weight
    or, unless `averages`, must agree."""

    def __init__(
        self, batches: Callable[[], Iterator[np.ndarray]], header: Header, workdir: Path, *, averages: bool
    ) -> None:
        self._batches, self._header, self._workdir, self._averages = batches, header, workdir, averages
        self._length = min(block_length(8 * header.grid.cells), len(header.time.values))
        self._file: IO[bytes] | None = None
        self._offsets: list[np.ndarray] = []
        self._held: tuple[int, np.ndarray, np.ndarray] | None = None

    def read(self, stages: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        values = np.empty((len(stages), self._header.grid.cells), self._header.dtype)
        weights = np.empty(values.shape)
        owners, rows = np.divmod(stages, self._length)
        for block in np.unique(owners).tolist():
            if self._held is None or self._held[0] != block:
                self._held = (block, *self._combine(block))
            own = owners == block
            values[own], weights[own] = self._held[1][rows[own]], self._held[2][rows[own]]
        return values, weights if self._header.is_binned else None

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._offsets, self._held = None, [], None

    def _spool(self) -> IO[bytes]:
        self._file = file = tempfile.TemporaryFile(dir=self._workdir)  # noqa: SIM115 - closed by close()
        edges = np.arange(0, len(self._header.time.values) + self._length, self._length)
        for batch in self._batches():
            ordered = batch[np.argsort(batch["stage"], kind="stable")]
            self._offsets.append(file.tell() + RECORD.itemsize * np.searchsorted(ordered["stage"], edges))
            file.write(ordered.tobytes())
        return file

    def _combine(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        file, cells = self._file or self._spool(), self._header.grid.cells
        totals, weights = np.zeros((2, self._length * cells))
        for offsets in self._offsets:
            file.seek(offsets[block])
            records = np.frombuffer(file.read(offsets[block + 1] - offsets[block]), RECORD)
            slots = records["stage"] % self._length * cells + records["cell"]
            if self._averages:
                np.add.at(totals, slots, records["value"] * records["weight"])
                np.add.at(weights, slots, records["weight"])
                continue
            fresh = weights[slots] == 0
            totals[slots[fresh]], weights[slots] = records["value"][fresh], 1
            clashes = records[~np.isclose(totals[slots], records["value"], rtol=1e-6, atol=0)]
            if clashes.size:
                raise InputError(
                    f"station number {clashes[0]['cell'] + 1} has conflicting records at "
                    f"{self._header.time.take(clashes['stage'][:1]).labels()[0]}; choose one depth or height "
                    f"with {kw.sel}, or average them with {kw.time_step}"
                )
        means = np.divide(totals, weights, out=np.full_like(totals, np.nan), where=weights > 0)
        return means.reshape(-1, cells), weights.reshape(-1, cells)
