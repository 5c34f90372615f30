"""What a store observes, and the digests by which a resume knows its input."""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from lenkf_dist.core.method import Map
from lenkf_dist.observations.fields.piece import time_blocks
from lenkf_dist.observations.fields.store import FieldStore


@dataclass(frozen=True)
class Census:
    by_stage: np.ndarray  # (stages,) the number of values
    ever: np.ndarray  # (cells,) whether each is observed at any stage
    extremes: np.ndarray  # (stages, 2) the lowest and highest value, NaN at an empty stage
    digests: dict[str, str]  # of the grid and of each step. Runs store them, so they must never change


def take_census(store: FieldStore, map_blocks: Map = map) -> Census:
    counts, ever, extremes, of_steps = [], np.zeros(store.cells, bool), [], []
    spans = time_blocks(store.stages, store.cells * store.dtype.itemsize, store.chunk_stages)
    for block_counts, block_ever, block_extremes, block_digests in map_blocks(partial(_count, store), spans):
        counts += block_counts
        ever |= np.unpackbits(block_ever, count=store.cells).view(bool)
        extremes += block_extremes
        of_steps += block_digests
    # The file's own numbers, since sines differ in their last bit between machines.
    places = store.positions if store.latitude is None else np.array([store.latitude, store.longitude])
    steps = {f"step {label}": one for label, one in zip(store.time.axis.stamps(), of_steps, strict=True)}
    return Census(np.array(counts), ever, np.array(extremes, float), {"its grid": digest(places)} | steps)


def _count(store: FieldStore, stages: slice) -> tuple[list[int], np.ndarray, list[list[float]], list[str]]:
    counts, ever, extremes, digests = [], np.zeros(store.cells, bool), [], []
    for stage in range(stages.start, stages.stop):
        values, weights = store.read(stage), store.read_weights(stage)
        present = np.isfinite(values)
        counts.append(int(np.count_nonzero(present)))
        ever |= present
        extremes.append([np.fmin.reduce(values), np.fmax.reduce(values)])
        digests.append(digest(values) + ("" if weights is None else digest(weights)))
    return counts, np.packbits(ever), extremes, digests


def digest(values: np.ndarray) -> str:
    # Every NaN gets one bit pattern, and float32 data keep their digest in a float64 store.
    return hashlib.sha256(np.where(np.isnan(values), np.nan, values.astype(float)).tobytes()).hexdigest()[:16]
