"""Mini-batches, read lazily. A stage's batch depends on the seed and the stage alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from lenkf_dist.methods.inversion.problem import Problem, Rows
from lenkf_dist.methods.noise import Stream, generator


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
        fewest = table.rows // block // table.chunks * block
        together = min(-(-self.size // fewest), table.chunks)
        per_visit = max(together * fewest // self.size, 1)
        visits = table.chunks // together
        for epoch, in_epoch in groupby(stages, lambda stage: stage // (per_visit * visits)):
            rng = generator(self.seed, Stream.BATCH, epoch)
            order, phases = rng.permutation(table.chunks), rng.random(visits)
            for turn, in_visit in groupby(in_epoch, lambda stage: stage // per_visit % visits):
                x, y, noise_sd = self._read(order[turn * together : (turn + 1) * together])
                first = int(phases[turn] * (len(y) // block)) * block
                for stage in in_visit:
                    taken = _run_of_rows(first + stage % per_visit * self.size, self.size, len(y))
                    yield self.problem.rows(x[taken], y[taken], None if noise_sd is None else noise_sd[taken])

    def _read(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        chunks = [self.problem.table.read(index) for index in indices]
        if len(chunks) == 1:
            return chunks[0].x, chunks[0].y, chunks[0].noise_sd
        sds = None if chunks[0].noise_sd is None else np.concatenate([chunk.noise_sd for chunk in chunks])
        return np.concatenate([c.x for c in chunks]), np.concatenate([c.y for c in chunks]), sds


def _run_of_rows(start: int, count: int, rows: int) -> slice | np.ndarray:
    """A slice, which copies nothing, unless the run wraps around the end."""
    start %= rows
    return slice(start, start + count) if start + count <= rows else np.arange(start, start + count) % rows
