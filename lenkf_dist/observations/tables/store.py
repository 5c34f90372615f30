"""A table ready for mini-batches: checked, shuffled and cut into chunks that workers read on their own."""

import hashlib
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lenkf_dist.core.regression import Chunk
from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.tables import storage
from lenkf_dist.observations.tables.cells import clean
from lenkf_dist.observations.tables.levels import fill_labels, indicators, predictors_of
from lenkf_dist.observations.tables.predictors import asked_columns
from lenkf_dist.observations.tables.reader import read_batches, table_paths
from lenkf_dist.observations.tables.selection import Design, Selector
from lenkf_dist.observations.tables.shuffle import DiskShuffle, chunk_start, count_chunks, shuffle_in_memory
from lenkf_dist.observations.tables.summary import ColumnMoments
from lenkf_dist.options import SelectionOptions
from lenkf_dist.outputs import staged_output

_IN_MEMORY_BYTES = 16 << 20
_LEAST_DEFERRED_BYTES = 256 << 10  # of a batch, below which reads of their own would be too many
_MOST_HELD_ROWS = 1 << 18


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
    levels: dict[str, list[str]] = field(default_factory=dict, repr=False)  # of each text predictor
    excluded: list[str] = field(default_factory=list)  # when it was ingested
    places: list[int] | None = None  # of `columns` among those stored, unless they are all

    @property
    def predictors(self) -> list[str]:
        """The source's columns, where `columns` has an indicator for each level but the first."""
        return predictors_of(self.columns, self.levels)

    @property
    def dtype(self) -> np.dtype:
        """The type of the predictors."""
        return np.dtype(self.arrays["x"].dtype)

    def read(self, index: int, batch_size: int = 0) -> Chunk:
        """Given the size of the batches that will be cut from it, `x` may be `DeferredRows`."""
        if not 0 <= index < self.chunks:
            raise IndexError(f"chunk {index} of {self.chunks}")
        start, stop = (chunk_start(int(index) + i, self.rows, self.chunks, self.block_size) for i in (0, 1))
        is_large = batch_size * len(self.columns) * self.dtype.itemsize >= _LEAST_DEFERRED_BYTES
        if is_large and self.path and self.places is None:
            x: Any = storage.DeferredRows(self.arrays["x"], start, stop)
            arrays = self._narrow_arrays
        else:
            x, arrays = self.arrays["x"][start:stop], self.arrays
            x = x if self.places is None else x.take(self.places, axis=1)
        values = {name: array[start:stop] for name, array in arrays.items() if name != "x"}
        return Chunk(x, values["y"], values.get("noise_sd"), values["row"])

    @cached_property
    def _narrow_arrays(self) -> dict[str, Any]:
        """All but the predictors, in memory if they are small: each chunk's would take as long as a batch."""
        if self.rows > _MOST_HELD_ROWS:
            return self.arrays
        return {name: array[0 : self.rows] for name, array in self.arrays.items() if name != "x"}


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
    `admit` is told the number of predictors after the first rows and after the last, and may refuse them.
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
        if selector.kept * selector.row_bytes > _IN_MEMORY_BYTES:
            with staged_output(scratch, overwrite=True, inputs=paths) as partial:
                _write(selector, chain(held, records), partial, admit)
            return _open(Path(scratch))
    return _hold(selector, np.concatenate(held, dtype=selector.dtype), admit)


def _select(source: Any, options: SelectionOptions) -> tuple[Selector, Iterator[np.ndarray]]:
    if isinstance(source, tuple | list) and options.response is None and not table_paths(source):
        options = options.replace(response="y")
    batches = read_batches(
        source, options=options, along=options.response, named=asked_columns(options) or ()
    )
    first = next(batches)
    selector = Selector(options, first)
    return selector, selector.records(chain([first], batches))


def _hold(selector: Selector, records: np.ndarray, admit: Callable[[int], None]) -> TableStore:
    rows, size, design = len(records), selector.selection.block_size, selector.design()
    admit(len(design.columns))
    records = shuffle_in_memory(records, size)
    chunks = count_chunks(rows, design.dtype.itemsize, size)
    parts = np.split(records, [chunk_start(index, rows, chunks, size) for index in range(1, chunks)])
    kinds = {name: design.dtype[name] for name in design.dtype.names or ()}
    arrays = {name: np.empty((rows, *kind.shape), kind.base) for name, kind in kinds.items()}
    description = _fill(selector, design, parts, arrays)
    for values in arrays.values():
        values.flags.writeable = False
    return TableStore(**description, path=None, arrays=arrays)


def _write(
    selector: Selector,
    records: Iterable[np.ndarray],
    path: Path,
    admit: Callable[[int], None] = lambda _: None,
) -> None:
    size = selector.selection.block_size
    path.mkdir()
    with tempfile.TemporaryDirectory(dir=path) as folder:
        shuffle = DiskShuffle(records, selector.dtype, Path(folder), size)
        design = selector.design()
        admit(len(design.columns))
        chunks = count_chunks(shuffle.rows, design.dtype.itemsize, size)
        arrays = storage.create_arrays(path, design.dtype, shuffle.rows, math.ceil(shuffle.rows / chunks))
        description = _fill(selector, design, shuffle.chunks(chunks), arrays)
    storage.write_description(path, description, selector.selection.stored | {"columns": None})


def _fill(
    selector: Selector, design: Design, chunks: Iterable[np.ndarray], targets: dict[str, Any]
) -> dict[str, Any]:
    """Write each chunk's fields, and return the description of the table."""
    predictors, response = ColumnMoments(len(design.columns)), ColumnMoments(1)
    digest, rows, count = hashlib.sha256(), 0, 0
    for records in chunks:
        arrays = design.arrays(records)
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
        "columns": design.columns,
        "response": selector.response,
        "noise_column": selector.noise_column,
        "categories": design.categories,
    }
    if design.levels:
        description["levels"] = design.levels
    digest.update(json.dumps(list(description.values())).encode())
    of_response = {f"response_{name}": float(values[0]) for name, values in response.result().items()}
    return {**description, **predictors.result(), **of_response, "digest": digest.hexdigest()}


def _open(path: Path) -> TableStore:
    stored = storage.read_store(path, storage.stored_attributes(path) or {})
    stored["path"] = path.resolve()
    stored["excluded"] = json.loads(stored.get("settings", "{}")).get("exclude") or []
    return TableStore(**{one.name: stored[one.name] for one in fields(TableStore) if one.name in stored})


def _checked(store: TableStore, asked: SelectionOptions) -> TableStore:
    """The store, unless the keywords ask for something other than what was ingested."""
    pairs: dict[str, tuple[Any, Any]] = {
        "response": (asked.response and clean(asked.response), store.response),
        "noise column": (asked.noise_column and clean(asked.noise_column), store.noise_column),
        "block size": (asked.block_size if asked.block_size > 1 else None, store.block_size),
        "categorical response": (asked.categorical_response or None, store.categories is not None),
    }
    for name, (wanted, stored) in pairs.items():
        if wanted is not None and wanted != stored:
            raise InputError(
                f"{store.path or 'the table'} was ingested with {name} {stored!r}, not {wanted!r}; "
                "pass the original table, or ingest it again"
            )
    store, coded = _narrowed(store, asked), indicators(store.levels)
    numeric = np.array([name not in coded for name in store.columns], bool)
    ends = np.r_[
        store.minimum[numeric], store.maximum[numeric], store.response_minimum, store.response_maximum
    ]
    fills, labels = named_missing(asked)[0], {label for some in store.levels.values() for label in some}
    if np.isin(fills, ends).any() or labels & fill_labels(fills):
        raise InputError(
            f"{store.path or 'the table'} was ingested without that {kw.missing_value}; ingest it again"
        )
    return store


def _narrowed(store: TableStore, asked: SelectionOptions) -> TableStore:
    """With the predictors that were asked for. A text column's name stands for all its indicators."""
    places = {name: [place] for place, name in enumerate(store.columns)}
    for name, (column, _) in indicators(store.levels).items():
        if name in places:
            places.setdefault(column, []).extend(places[name])
    alike = {name.casefold(): name for name in places}

    def found(names: list[str], absent: str) -> list[int]:
        names = [name if name in places else alike.get(name.casefold(), name) for name in names]
        if unknown := [name for name in names if name not in places]:
            raise InputError(
                f"{store.path or 'the table'} was ingested with columns {store.predictors!r:.300}, "
                f"not {unknown!r}; {absent}"
            )
        return [place for name in names for place in places[name]]

    gone = {clean(name).casefold() for name in (*store.excluded, store.response)}
    unwanted = [clean(name) for name in asked.exclude or ()]
    unwanted = [name for name in unwanted if name in places or name.casefold() not in gone]
    excluded = set(found(unwanted, f"take that out of {kw.exclude}"))
    wanted = asked_columns(asked)
    chosen = found(store.columns if wanted is None else wanted, "pass the original table, or ingest it again")
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{kw.columns} must name each predictor once")
    chosen = [place for place in chosen if place not in excluded]
    if chosen == list(range(len(store.columns))):
        return store
    columns = [store.columns[place] for place in chosen]
    left = set(predictors_of(columns, store.levels))
    return replace(
        store,
        columns=columns,
        levels={name: labels for name, labels in store.levels.items() if name in left},
        places=chosen if store.places is None else [store.places[place] for place in chosen],
        digest=hashlib.sha256(json.dumps([store.digest, columns]).encode()).hexdigest(),
        **{name: getattr(store, name)[chosen] for name in storage.STATISTICS},
    )
