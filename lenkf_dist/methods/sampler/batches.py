"""Mini-batches, read lazily. A stage's batch depends on the seed and the stage alone."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.methods.sampler.problem import Problem, Rows

_Data = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # predictors, response and each row's noise sd
_OPENED_AT_ONCE = 8  # chunks, since the first takes several times as long as each that follows it


class _Visit(NamedTuple):
    chunks: np.ndarray
    phase: float  # where among their rows the first batch starts, from 0 to 1
    turns: list[int]  # which of the visit's batches are wanted


@dataclass(frozen=True)
class Batches:
    """Each epoch visits the chunks in a new order, and each visit cuts its batches from a new row on.

    The table was shuffled when it was stored, so every batch is a uniform sample of it.
    """

    problem: Problem
    size: int  # in rows, and whole blocks
    seed: int

    def __call__(self, stages: range) -> Iterator[Rows]:
        table, block = self.problem.table, self.problem.table.block_size
        if self.size == table.rows:
            yield from [self.problem.rows(*self._read(np.arange(table.chunks)))] * len(stages)
            return
        visits = list(self._visits(stages))
        for visit, (x, y, noise_sd) in zip(visits, self._read_ahead(visits), strict=True):
            first = int(visit.phase * (len(y) // block)) * block
            for turn in visit.turns:
                run = (first + turn * self.size) % len(y), self.size
                sds = None if noise_sd is None else _run_of_rows(noise_sd, *run)
                yield self.problem.rows(_run_of_rows(x, *run), _run_of_rows(y, *run), sds)

    def _visits(self, stages: range) -> Iterator[_Visit]:
        table = self.problem.table
        fewest = table.rows // table.block_size // table.chunks * table.block_size
        together = min(-(-self.size // fewest), table.chunks)
        per_visit, per_epoch = max(together * fewest // self.size, 1), table.chunks // together
        for epoch, in_epoch in groupby(stages, lambda stage: stage // (per_visit * per_epoch)):
            rng = generator(self.seed, Stream.BATCH, epoch)
            order, phases = rng.permutation(table.chunks), rng.random(per_epoch)
            for i, in_visit in groupby(in_epoch, lambda stage: stage // per_visit % per_epoch):
                turns = [stage % per_visit for stage in in_visit]
                yield _Visit(order[i * together : (i + 1) * together], phases[i], turns)

    def _read_ahead(self, visits: list[_Visit]) -> Iterator[_Data]:
        """The next visit's chunks are read while this one's stages run."""
        data = self._read(visits[0].chunks)
        if self.problem.table.chunks == 1:
            yield from [data] * len(visits)
            return
        if isinstance(data[0], np.ndarray):
            with ThreadPoolExecutor(1) as reader:
                for visit in visits[1:]:
                    coming = reader.submit(self._read, visit.chunks)
                    yield data
                    data = coming.result()
        else:  # a deferred read only tells the system what to fetch, which is not worth a thread
            for start in range(1, len(visits), _OPENED_AT_ONCE):
                group = visits[start : start + _OPENED_AT_ONCE]
                *now, data = data, *(self._read(visit.chunks) for visit in group)
                yield from now
        yield data

    def _read(self, indices: np.ndarray) -> _Data:
        table = self.problem.table
        chunks = [
            table.read(index, self.size if len(indices) == 1 < table.chunks else 0) for index in indices
        ]
        if len(chunks) == 1:
            return chunks[0].x, chunks[0].y, chunks[0].noise_sd
        sds = None if chunks[0].noise_sd is None else np.concatenate([chunk.noise_sd for chunk in chunks])
        return np.concatenate([c.x for c in chunks]), np.concatenate([c.y for c in chunks]), sds


def whole_table(problem: Problem) -> Rows:
    return next(Batches(problem, problem.table.rows, 0)(range(1)))


def _run_of_rows(values: Any, start: int, count: int) -> np.ndarray:
    """It copies nothing, unless the run wraps around the end or has yet to be read."""
    if not isinstance(values, np.ndarray):
        return values.run(start, count)
    if start + count <= len(values):
        return values[start : start + count]
    return values.take(np.arange(start, start + count), axis=0, mode="wrap")
