"""Records that come in any order, laid out by stage and cell through a temporary file."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.piece import block_length
from lenkf_dist.observations.fields.quality import UNSELECTED
from lenkf_dist.observations.fields.writing import Header

RECORD = np.dtype([("stage", "i8"), ("cell", "i8"), ("value", "f8"), ("weight", "f8")])


def check_density(stages: int, cells: int, records: int, remedy: str) -> None:
    if stages * cells > max(2 * 10**8, 1000 * records) or stages > max(10**6, 10 * records):
        raise InputError(
            f"{records:,} records would be spread over {stages:,} steps × {cells:,} cells; {remedy}"
        )


def usable(everything: np.ndarray, errors: np.ndarray | None, left_out: Counter[str]) -> np.ndarray:
    """Which records are whole. `everything` is the sum of what each must have."""
    kept = np.isfinite(everything if errors is None else everything + errors)
    if errors is not None and np.any(errors[kept] <= 0):
        raise InputError(
            f"an error is {errors[kept].min():g}, but a standard deviation must be positive; "
            f"correct it, name it with {kw.missing_value}, or pass {kw('error_var', 'none')}"
        )
    left_out["lack a time, a position, a value or an error"] += int(np.count_nonzero(~kept))
    return kept


def left_out_warnings(left_out: Counter[str], noun: str) -> list[str]:
    unasked = ((reason, count) for reason, count in (+left_out).items() if not reason.startswith(UNSELECTED))
    return [f"{count:,} {noun} {reason.rstrip(',')}, and are left out" for reason, count in unasked]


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
            totals[slots[fresh]], weights[slots] = records["value"][fresh], records["weight"]
            clashes = records[~np.isclose(totals[slots], records["value"], rtol=1e-6, atol=0)]
            if clashes.size:
                raise InputError(self._conflict(int(clashes[0]["stage"]), int(clashes[0]["cell"])))
        means = np.divide(
            totals, weights if self._averages else 1, out=np.full_like(totals, np.nan), where=weights > 0
        )
        values = means.reshape(-1, cells)[stages - first].astype(self._header.dtype)
        return values, weights.reshape(-1, cells)[stages - first] if self._header.has_weights else None

    def close(self) -> None:
        """Its file is open only during a read."""

    def _conflict(self, stage: int, cell: int) -> str:
        grid, time = self._header.grid, self._header.time
        names = (
            coord.values[cell]
            for coord in grid.coords.variables.values()
            if coord.dtype.kind == "O" and coord.ndim
        )
        step = kw("time_step", "1d") if time.calendar else kw("time_step", 1)
        return (
            f"station {next(names, f'number {cell + 1}')} has conflicting records at "
            f"{time.take([stage]).labels()[0]}; choose among them with {kw.sel}, "
            f"or average them with such as {step}"
        )

    def _between(self, first: int, last: int) -> Iterator[np.ndarray]:
        with self._path.open("rb") as file:
            for offsets in self._offsets:
                start = file.seek(offsets[first // self.depth])
                records = np.frombuffer(file.read(offsets[last // self.depth + 1] - start), RECORD)
                yield records[(records["stage"] >= first) & (records["stage"] <= last)]
