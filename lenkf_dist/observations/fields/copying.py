"""Copying a field into its store, as a map over blocks of time steps.

A task reads its own steps, writes its own chunks and then leaves a receipt. A block whose chunks match its
receipt is not copied again.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from lenkf_dist.core.method import Map
from lenkf_dist.errors import blaming
from lenkf_dist.observations.fields.merging import MergedField
from lenkf_dist.observations.fields.piece import Piece, time_blocks
from lenkf_dist.observations.fields.sentinels import Extremes
from lenkf_dist.observations.fields.writing import StoreWriter


@dataclass
class Findings:
    """What a pass over the field found."""

    extremes: Extremes = field(default_factory=Extremes)
    doubts: Counter[str] = field(default_factory=Counter)  # what was masked, by reason
    conflict: str | None = None


@dataclass(frozen=True)
class Copier:
    field: MergedField
    writer: StoreWriter
    receipts: Path

    @cached_property
    def spans(self) -> list[slice]:
        header, depth = self.field.header, max(piece.reader.depth for piece in self.field.pieces)
        stage_bytes = header.grid.cells * header.dtype.itemsize
        return time_blocks(len(header.time.values), stage_bytes, self.writer.chunk_stages, depth)

    def copy(self, map_blocks: Map, fills: Sequence[float] = ()) -> Findings:
        """Write every block, with `fills` masked."""
        if not any(self.receipts.iterdir()):
            tiles = [(i, j) for i, tasks in enumerate(self._preparations) for j in range(len(tasks))]
            if tiles:
                list(map_blocks(self._prepare, tiles))
        survey, task = Findings(), partial(self._try_block, list(fills))
        for span, found in zip(self.spans, map_blocks(task, self.spans), strict=True):
            # A worker that cannot see the files leaves its block to this process.
            extremes, doubts, conflict = found or self._copy_block(list(fills), span)
            survey.extremes.merge(Extremes(*extremes))
            survey.doubts += Counter(doubts)
            survey.conflict = survey.conflict or conflict
        return survey

    @cached_property
    def _preparations(self) -> list[list[Callable[[], None]]]:
        return [piece.reader.preparations() for piece in self.field.pieces]

    def _prepare(self, which: tuple[int, int]) -> None:
        if self._can_see([piece := self.field.pieces[which[0]]]):
            with blaming(piece.label), closing(piece.reader):
                self._preparations[which[0]][which[1]]()

    def _try_block(self, fills: list[float], span: slice) -> list[Any] | None:
        return self._copy_block(fills, span) if self._can_see(self.field.pieces_in(span)) else None

    def _copy_block(self, fills: list[float], span: slice) -> list[Any]:
        path, key = self.receipts / f"{span.start}-{span.stop}.json", repr(fills)
        try:
            receipt = json.loads(path.read_bytes())
            passes = receipt["passes"] if receipt["checksum"] == self.writer.checksum(span) else {}
        except (FileNotFoundError, ValueError):
            passes = {}
        if key not in passes:
            block, extremes = self.field.read(span, fills), Extremes()
            extremes.add(block.values)
            self.writer.write(span.start, block.values, block.weights)
            # A second pass keeps what the first found, so that a resume repeats neither.
            passes = (passes if fills else {}) | {key: [extremes.to_lists(), block.doubts, block.conflict]}
            path.write_text(json.dumps({"checksum": self.writer.checksum(span), "passes": passes}))
        return passes[key]

    def _can_see(self, pieces: Iterable[Piece]) -> bool:
        return self.receipts.exists() and all(piece.file is None or piece.file.exists() for piece in pieces)
