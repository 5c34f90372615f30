"""Records that come in any order, laid out by stage and cell through a temporary file."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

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
    """Sorts `batches` of RECORD into a file in `workdir`, from which any process can read stages.

    Records that share a stage and a cell are averaged by weight or, unless `averages`, must agree.
    """

    def __init__(
        self, batches: Iterable[np.ndarray], header: Header, workdir: Path, *, averages: bool
    ) -> None:
        self._header, self._path, self._averages = header, workdir / "records", averages
        self.depth = min(block_length(8 * header.grid.cells), len(header.time.values))
        self._offsets: list[np.ndarray] = []  # for each batch, where each run of `depth` stages begins
        edges = np.arange(0, len(header.time.values) + self.depth, self.depth)
        workdir.mkdir(parents=True, exist_ok=True)
        with self._path.open("wb") as file:
            for batch in batches:
                ordered = batch[np.argsort(batch["stage"], kind="stable")]
                self._offsets.append(file.tell() + RECORD.itemsize * np.searchsorted(ordered["stage"], edges))
                file.write(ordered.tobytes())

    def preparations(self) -> list[Callable[[], None]]:
        return []

    def read(self, stages: np.ndarray, doubts: Counter[str]) -> tuple[np.ndarray, np.ndarray | None]:
        first, cells = int(stages.min()), self._header.grid.cells
        totals, weights = np.zeros((2, (stages.max() + 1 - first) * cells))
        for records in self._between(first, int(stages.max())):
            slots = (records["stage"] - first) * cells + records["cell"]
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
        values = means.reshape(-1, cells)[stages - first].astype(self._header.dtype)
        return values, weights.reshape(-1, cells)[stages - first] if self._header.is_binned else None

    def close(self) -> None:
        """Its file is open only during a read."""

    def _between(self, first: int, last: int) -> Iterator[np.ndarray]:
        with self._path.open("rb") as file:
            for offsets in self._offsets:
                start = file.seek(offsets[first // self.depth])
                records = np.frombuffer(file.read(offsets[last // self.depth + 1] - start), RECORD)
                yield records[(records["stage"] >= first) & (records["stage"] <= last)]
