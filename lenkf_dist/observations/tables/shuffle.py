"""Shuffling a table's rows out of core, in an order that depends on its size alone."""

import os
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

_CHUNK_BYTES = 4 << 20
_FEWEST_CHUNK_ROWS = 64
_BUCKET_BYTES = 48 << 20
_ROUND_KEYS = np.random.SeedSequence(20210511).generate_state(8, np.uint64)


def count_chunks(rows: int, row_bytes: int, block_size: int) -> int:
    wanted = max(_CHUNK_BYTES // row_bytes, _FEWEST_CHUNK_ROWS)
    return min(max(round(rows / wanted), 1), rows // block_size)


def chunk_start(index: int, rows: int, chunks: int, block_size: int) -> int:
    """The first row of a chunk. Chunks hold whole blocks, and differ by one block at most."""
    return index * (rows // block_size) // chunks * block_size


def destinations(positions: np.ndarray, rows: int, block_size: int) -> np.ndarray:
    """Where the rows at `positions` go: a fixed pseudo-random permutation of the blocks.

    A Feistel network is a bijection that needs no table, so memory does not grow with the rows.
    """
    blocks = rows // block_size
    half = max(((blocks - 1).bit_length() + 1) // 2, 1)
    places = _feistel((positions // block_size).astype(np.uint64), half)
    outside = np.flatnonzero(places >= blocks)
    while len(outside):
        places[outside] = _feistel(places[outside], half)
        outside = outside[places[outside] >= blocks]
    return places.astype(np.int64) * block_size + positions % block_size


def _feistel(values: np.ndarray, half: int) -> np.ndarray:
    left, right = values >> half, values & ((1 << half) - 1)
    for key in _ROUND_KEYS:
        mixed = (right + key) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> 29)) * np.uint64(0x94D049BB133111EB)
        left, right = right, left ^ (mixed >> (64 - half))
    return (left << half) | right


def take(records: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`records[order]`, copied as plain bytes, which NumPy does far faster than fields."""
    return records.view(f"V{records.itemsize}").take(order).view(records.dtype)


def shuffle_in_memory(records: np.ndarray, block_size: int) -> np.ndarray:
    return take(records, np.argsort(destinations(np.arange(len(records)), len(records), block_size)))


class DiskShuffle:
    """Spools records to `folder`, deals them into buckets that fit in memory, and orders each bucket."""

    def __init__(self, batches: Iterable[np.ndarray], dtype: np.dtype, folder: Path, block_size: int) -> None:
        self._dtype, self._folder, self._block_size = dtype, folder, block_size
        self._spool = folder / "spool"
        with self._spool.open("wb") as stream:
            for records in batches:
                stream.write(records.view(np.uint8).data)
        self.rows = self._spool.stat().st_size // dtype.itemsize

    def chunks(self, count: int) -> Iterator[np.ndarray]:
        starts = [chunk_start(index, self.rows, count, self._block_size) for index in range(count + 1)]
        # Sorting takes several integers a row, which outweigh the rows of a narrow table.
        group = max(_BUCKET_BYTES // (starts[1] * (self._dtype.itemsize + 32)), 1)
        self._deal(np.array([*starts[:-1:group], self.rows]))
        for bucket, first in enumerate(range(0, count, group)):
            records = self._consume(f"records{bucket}", self._dtype)
            order = np.argsort(self._consume(f"places{bucket}", np.dtype(np.int64)))
            for start, stop in pairwise(starts[first : first + group + 1]):
                yield take(records, order[start - starts[first] : stop - starts[first]])
            del records

    def _deal(self, edges: np.ndarray) -> None:
        size, step = self._dtype.itemsize, int(edges[1])
        # From the end, so that the spool shrinks as the buckets grow.
        for start in reversed(range(0, self.rows, step)):
            records = np.fromfile(self._spool, self._dtype, offset=start * size)
            os.truncate(self._spool, start * size)
            places = destinations(start + np.arange(len(records)), self.rows, self._block_size)
            order = np.argsort(places)
            for bucket, (low, high) in enumerate(pairwise(np.searchsorted(places[order], edges))):
                self._append(f"records{bucket}", take(records, order[low:high]))
                self._append(f"places{bucket}", places[order[low:high]])
            del records

    def _append(self, name: str, values: np.ndarray) -> None:
        with (self._folder / name).open("ab") as stream:
            stream.write(values.view(np.uint8).data)

    def _consume(self, name: str, dtype: np.dtype) -> np.ndarray:
        values = np.fromfile(self._folder / name, dtype)
        (self._folder / name).unlink()
        return values
