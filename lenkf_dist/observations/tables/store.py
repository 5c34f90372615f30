"""A table ready for mini-batches: checked, shuffled and cut into chunks that workers read on their own."""

import hashlib
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lenkf_dist.core.regression import Chunk
from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.tables import storage
from lenkf_dist.observations.tables.cells import clean
from lenkf_dist.observations.tables.reader import read_batches, table_paths
from lenkf_dist.observations.tables.selection import Selector, asked_columns
from lenkf_dist.observations.tables.shuffle import DiskShuffle, chunk_start, count_chunks, shuffle_in_memory
from lenkf_dist.observations.tables.summary import ColumnMoments
from lenkf_dist.options import SelectionOptions
from lenkf_dist.outputs import staged_output

_IN_MEMORY_BYTES = 16 << 20


@dataclass(frozen=True, kw_only=True, eq=False)
class TableStore:
    """A shuffled table. Its standard deviations divide by the number of rows."""

    rows: int
    chunks: int
    block_size: int
    dropped_rows: int
    columns: list[str]
    response: str
    noise_column: str | None
    categories: list[str] | None
    mean: np.ndarray
    sd: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    response_mean: float
    response_sd: float
    response_minimum: float
    response_maximum: float
    digest: str
    path: Path | None  # None when the table is held in memory
    arrays: dict[str, Any] = field(repr=False)

    @property
    def dtype(self) -> np.dtype:
        """The type of the predictors."""
        return np.dtype(self.arrays["x"].dtype)

    def read(self, index: int) -> Chunk:
        if not 0 <= index < self.chunks:
            raise IndexError(f"chunk {index} of {self.chunks}")
        start, stop = (chunk_start(int(index) + i, self.rows, self.chunks, self.block_size) for i in (0, 1))
        values = {name: array[start:stop] for name, array in self.arrays.items()}
        return Chunk(values["x"], values["y"], values.get("noise_sd"), values["row"])


def ingest_table(
    source: Any, output: Path, options: SelectionOptions, *, overwrite: bool = False
) -> TableStore:
    """Write `source` to a store at `output`."""
    with staged_output(output, overwrite=overwrite, inputs=source) as scratch:
        selector, records = _select(source, options)
        _write(selector, records, scratch)
    return _open(Path(output))


def open_table(
    source: Any, scratch: Path, options: SelectionOptions, admit: Callable[[int], None] = lambda _: None
) -> TableStore:
    """Use an ingested store in place, hold a small table in memory, or else ingest to `scratch`.

    A store needs no options, not even `response`.
    `admit` is told the number of predictors after the first rows, and may refuse them.
    """
    paths = table_paths(source)
    if isinstance(source, TableStore):
        return _checked(source, options)
    if any(storage.stored_attributes(Path(path)) for path in paths):
        if len(paths) > 1:
            raise InputError(
                "an ingested table cannot be joined to other inputs; ingest their files together"
            )
        return _checked(_open(Path(paths[0])), options)
    selector, records = _select(source, options)
    admit(len(selector.columns))
    held: list[np.ndarray] = []
    for batch in records:
        held.append(batch)
        if sum(part.nbytes for part in held) > _IN_MEMORY_BYTES:
            with staged_output(scratch, overwrite=True, inputs=paths) as partial:
                _write(selector, chain(held, records), partial)
            return _open(Path(scratch))
    return _hold(selector, np.concatenate(held, dtype=selector.dtype))


def _select(source: Any, options: SelectionOptions) -> tuple[Selector, Iterator[np.ndarray]]:
    if isinstance(source, tuple | list) and options.response is None and not table_paths(source):
        options = options.replace(response="y")
    batches = read_batches(
        source, options=options, along=options.response, named=asked_columns(options) or ()
    )
    first = next(batches)
    selector = Selector(options, first)
    return selector, selector.records(chain([first], batches))


def _hold(selector: Selector, records: np.ndarray) -> TableStore:
    rows, size = len(records), selector.selection.block_size
    records = shuffle_in_memory(records, size)
    chunks = count_chunks(rows, records.itemsize, size)
    parts = np.split(records, [chunk_start(index, rows, chunks, size) for index in range(1, chunks)])
    arrays = {name: np.empty_like(records[name], order="C") for name in selector.dtype.names or ()}
    description = _fill(selector, parts, arrays)
    for values in arrays.values():
        values.flags.writeable = False
    return TableStore(**description, path=None, arrays=arrays)


def _write(selector: Selector, records: Iterable[np.ndarray], path: Path) -> None:
    size = selector.selection.block_size
    path.mkdir()
    with tempfile.TemporaryDirectory(dir=path) as folder:
        shuffle = DiskShuffle(records, selector.dtype, Path(folder), size)
        chunks = count_chunks(shuffle.rows, selector.dtype.itemsize, size)
        arrays = storage.create_arrays(path, selector.dtype, shuffle.rows, math.ceil(shuffle.rows / chunks))
        description = _fill(selector, shuffle.chunks(chunks), arrays)
    storage.write_description(path, description, selector.selection.stored | {"columns": None})


def _fill(selector: Selector, chunks: Iterable[np.ndarray], targets: dict[str, Any]) -> dict[str, Any]:
    """Write each chunk's fields, and return the description of the table."""
    categories, recode = selector.categories()
    predictors, response = ColumnMoments(len(selector.columns)), ColumnMoments(1)
    digest, rows, count = hashlib.sha256(), 0, 0
    for records in chunks:
        arrays = {name: np.ascontiguousarray(records[name]) for name in selector.dtype.names or ()}
        if categories is not None:
            arrays["y"] = recode[arrays["y"].astype(int)]
        predictors.add(arrays["x"])
        response.add(arrays["y"][:, None])
        for name, values in arrays.items():
            digest.update(values.reshape(-1).data)
            targets[name][rows : rows + len(values)] = values
        rows, count = rows + len(records), count + 1
    description = {
        "rows": rows,
        "chunks": count,
        "block_size": selector.selection.block_size,
        "dropped_rows": selector.dropped,
        "columns": selector.columns,
        "response": selector.response,
        "noise_column": selector.noise_column,
        "categories": categories,
    }
    digest.update(json.dumps(list(description.values())).encode())
    of_response = {f"response_{name}": float(values[0]) for name, values in response.result().items()}
    return {**description, **predictors.result(), **of_response, "digest": digest.hexdigest()}


def _open(path: Path) -> TableStore:
    stored = storage.read_store(path, storage.stored_attributes(path) or {})
    stored["path"] = path.resolve()
    return TableStore(**{entry.name: stored[entry.name] for entry in fields(TableStore)})


def _checked(store: TableStore, asked: SelectionOptions) -> TableStore:
    """The store, unless the keywords ask for something other than what was ingested."""
    pairs: dict[str, tuple[Any, Any]] = {
        "response": (asked.response and clean(asked.response), store.response),
        "columns": (asked_columns(asked), store.columns),
        "noise column": (asked.noise_column and clean(asked.noise_column), store.noise_column),
        "block size": (asked.block_size if asked.block_size > 1 else None, store.block_size),
        "categorical response": (asked.categorical_response, store.categories is not None),
    }
    for name, (wanted, stored) in pairs.items():
        if wanted is not None and wanted != stored:
            raise InputError(
                f"{store.path or 'the table'} was ingested with {name} {stored!r}, not {wanted!r}; "
                "pass the original table, or ingest it again"
            )
    ends = np.r_[store.minimum, store.maximum, store.response_minimum, store.response_maximum]
    if np.isin(named_missing(asked)[0], ends).any():
        raise InputError(
            f"{store.path or 'the table'} was ingested without that {kw.missing_value}; ingest it again"
        )
    return store
