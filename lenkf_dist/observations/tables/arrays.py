"""Reading tables that are already typed: Parquet, data frames, datasets and arrays."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import xarray as xr

from lenkf_dist.errors import InputError, warn
from lenkf_dist.observations.fields.integrity import check_filled, unfilled
from lenkf_dist.observations.fields.opening import load
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.observations.tables.cells import clean, listing
from lenkf_dist.observations.tables.origin import Origin, rows_per_batch

_WIDEST = 10_000_000


def numbered(batches: Iterable[pd.DataFrame], origin: Origin) -> Iterator[pd.DataFrame]:
    """Index consecutive batches by row number, counted from 1."""
    done = 0
    for batch in batches:
        batch = batch.set_axis(pd.RangeIndex(done + 1, done + 1 + len(batch)))
        done += len(batch)
        yield origin.stamp(batch.set_axis([clean(name) for name in batch.columns], axis=1))


def read_parquet(path: Path, origin: Origin) -> Iterator[pd.DataFrame]:
    try:
        with pyarrow.parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            schema = file.schema_arrow
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            origin.row_labels.update(name for name in indexes if isinstance(name, str))
            for batch in file.iter_batches(rows_per_batch(len(schema)), use_threads=False):
                yield batch.to_pandas(ignore_metadata=True, date_as_object=False, use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a truncated or damaged Parquet file ({error}); copy it again") from None


def read_frame(frame: Any, origin: Origin) -> Iterator[pd.DataFrame]:
    """Slices of a pandas or Dask data frame. A named index becomes a column."""
    parts = [frame] if isinstance(frame, pd.DataFrame) else (part.compute() for part in frame.partitions)
    for part in parts:
        levels = [name for name in part.index.names if name is not None and name not in part.columns]
        origin.row_labels.update(map(clean, levels))
        step = rows_per_batch(part.shape[1])
        for start in range(0, len(part), step):
            rows = part.iloc[start : start + step]
            yield rows.reset_index(levels) if levels else rows


def read_pair(x: Any, y: Any, response: str) -> Iterator[pd.DataFrame]:
    """Rows of `(X, y)`, named x1 to xp unless X is a data frame."""
    names = [clean(name) for name in x.columns] if isinstance(x, pd.DataFrame) else None
    x, y = (array if hasattr(array, "shape") else np.asarray(array) for array in (x, y))
    if len(x.shape) not in (1, 2) or tuple(y.shape) not in ((x.shape[0],), (x.shape[0], 1)):
        raise InputError(f"X must have shape (n, p) and y (n,), but they have {x.shape} and {y.shape}")
    width = x.shape[1] if len(x.shape) == 2 else 1
    names = names or [f"x{index + 1}" for index in range(width)]
    for rows in _slices(x.shape[0], width, x):
        left, right = _load(x, rows), _load(y, rows)
        parts = [left.set_axis(names, axis=1), right.set_axis([response], axis=1)]
        yield from read_frame(pd.concat(parts, axis=1), Origin("the arrays"))


def read_dataset(dataset: xr.Dataset, origin: Origin, along: str | None) -> Iterator[pd.DataFrame]:
    """Rows of a dataset: a 1-D variable is a column, and a 2-D variable a block of columns."""
    row = _row_dimension(dataset, origin.name, along)
    on_rows = {name: variable for name, variable in dataset.variables.items() if row in variable.dims}
    if deep := [str(name) for name, variable in on_rows.items() if variable.ndim > 2]:
        warn(f"{origin.name}: left out {listing(deep)}, with more than two dimensions")
    variables = {name: variable for name, variable in on_rows.items() if variable.ndim <= 2}
    origin.unfilled = {name: refusal for name, refusal in unfilled(dataset).items() if name in variables}
    if len(origin.unfilled) == len(variables):
        check_filled(*variables.values())
    variables = {name: variable for name, variable in variables.items() if name not in origin.unfilled}
    names = {name: _column_names(dataset, name, row) for name in variables}
    origin.blocks.update({str(name): names[name] for name in variables if variables[name].ndim == 2})
    origin.row_labels.update(label for name in variables if name in dataset.coords for label in names[name])
    widest = max(variables.values(), key=lambda variable: variable.size)
    width = sum(map(len, names.values()))
    for rows in _slices(dataset.sizes[row], width, widest.transpose(row, ...) if widest.chunks else None):
        parts = [
            _frame(_unpacked(variable.isel({row: rows}), row)).set_axis(names[name], axis=1)
            for name, variable in variables.items()
        ]
        yield from read_frame(pd.concat(parts, axis=1), origin)


def _unpacked(variable: xr.Variable, row: Hashable) -> np.ndarray:
    values = np.moveaxis(load(variable), variable.dims.index(row), 0)
    if values.dtype.kind not in "iuf":
        return values
    single = values.dtype.kind == "f" and values.itemsize == 4
    return Unpacker(variable)(values, np.dtype("f4" if single else "f8"))


def _row_dimension(dataset: xr.Dataset, source: str, along: str | None) -> Hashable:
    if along in dataset.variables and dataset[along].ndim == 1:
        return dataset[along].dims[0]
    counts = Counter(variable.dims[0] for variable in dataset.data_vars.values() if variable.ndim == 1)
    if not counts:
        raise InputError(f"{source} is not a table: it has no one-dimensional variable to serve as a column")
    return max(counts, key=lambda dimension: (counts[dimension], dataset.sizes[dimension]))


def _column_names(dataset: xr.Dataset, name: Hashable, row: Hashable) -> list[str]:
    across = [dimension for dimension in dataset[name].dims if dimension != row]
    if not across:
        return [clean(name)]
    if dataset.sizes[across[0]] > _WIDEST:
        raise InputError(f"{name!r} declares {dataset.sizes[across[0]]:,} columns; check the file")
    if across[0] in dataset.coords and dataset[across[0]].dtype.kind in "OUST":
        sharers = sum({row, across[0]} == set(variable.dims) for variable in dataset.variables.values())
        prefix = f"{name}_" if sharers > 1 else ""
        labels = dataset[across[0]].values.tolist()
        return [prefix + clean(label.decode() if isinstance(label, bytes) else label) for label in labels]
    return [f"{name}{index + 1}" for index in range(dataset.sizes[across[0]])]


def _slices(rows: int, width: int, array: Any) -> Iterator[slice]:
    """Row ranges that follow the array's own chunks, so that none is decoded many times."""
    step = rows_per_batch(width)
    chunks = getattr(array, "chunks", None)
    if chunks and (chunk := int(np.max(chunks[0]))) <= 16 * step:
        step = max(step // chunk, 1) * chunk
    elif chunks:
        step *= 16
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _load(array: Any, rows: slice) -> pd.DataFrame:
    if isinstance(array, pd.DataFrame | pd.Series):
        return pd.DataFrame(array.iloc[rows]).reset_index(drop=True)
    part = array[rows]
    part = part.compute() if hasattr(part, "compute") else part
    if np.ma.isMaskedArray(part):
        part = np.where(np.ma.getmaskarray(part), np.nan, part.data)
    return _frame(part.toarray() if hasattr(part, "toarray") else np.asarray(part))


def _frame(values: np.ndarray) -> pd.DataFrame:
    if values.dtype.kind in "ST":
        values = values.astype(object)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return pd.DataFrame(values.reshape(len(values), -1), copy=False)
