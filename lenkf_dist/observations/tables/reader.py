"""Any table, as batches of rows of bounded size."""

import glob
import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from lenkf_dist.errors import InputError, blaming
from lenkf_dist.observations.fields.containers import zipped_group
from lenkf_dist.observations.fields.integrity import check_filled, unfilled
from lenkf_dist.observations.fields.opening import at_hand, check_source, is_zarr_group, open_raw
from lenkf_dist.observations.tables.arrays import numbered, read_dataset, read_frame, read_pair, read_parquet
from lenkf_dist.observations.tables.cells import listing
from lenkf_dist.observations.tables.delimited import read_delimited
from lenkf_dist.observations.tables.layout import IsLabel, Reading
from lenkf_dist.observations.tables.origin import Origin, origin_of
from lenkf_dist.observations.tables.workbooks import as_text_table
from lenkf_dist.observations.urls import Url, located
from lenkf_dist.options import TableOptions


def read_batches(
    source: Any,
    *,
    options: TableOptions,
    along: str | None = None,
    named: Sequence[str] = (),
    is_label: IsLabel | None = None,
) -> Iterator[pd.DataFrame]:
    """Yield the rows of `source` in order, indexed by line or row number, never an empty batch.

    `source` is a path, a glob or several, a data frame, a dataset or a pair `(X, y)`. A column may come
    as text: read it with `to_numbers`, `to_dates` or `to_labels`. `along` names a column, which tells
    a dataset's row dimension and is the name of a pair's `y`. `named` are columns that the user expects,
    which tell the header from other rows. A column that `is_label` stays text as it is written: 007, or NA.
    """
    paths = table_paths(source)
    reading = Reading(options, [*filter(None, [along]), *named], is_label)
    parts = [(str(path), _read_file(path, str(path), reading, along)) for path in paths]
    columns: list[str] | None = None
    for name, batches in parts or [("the table", _read_object(source, options, along))]:
        for batch in batches:
            if len(batch):
                columns = columns or _first_columns(batch)
                yield batch if list(batch.columns) == columns else _aligned(batch, columns, name)
    if columns is None:
        raise InputError(f"{paths[0] if paths else 'the table'} has no rows; check the input")


def table_paths(source: Any) -> list[Path | Url]:
    """The files that `source` names, or none if it is held in memory."""
    names = list(source) if isinstance(source, list | tuple) else [source]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        return []
    paths: list[Path | Url] = []
    for one in map(located, names):
        paths += one.matches() if isinstance(one, Url) else _expand(one)
    counts = Counter(path.whole if isinstance(path, Url) else path.resolve() for path in paths)
    if repeated := [path for path, count in counts.items() if count > 1]:
        raise InputError(f"{repeated[0]} is given twice, which would count its rows twice; name it once")
    return paths


def _expand(path: Path) -> list[Path]:
    if path.is_dir() and not is_zarr_group(path):
        found = sorted(path.rglob("*.parquet"))
        if not found:
            raise InputError(f"{path} is a folder, but not Zarr or Parquet; name the files in it")
        return found
    matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not matches:
        raise InputError(f"{path} does not exist; check the path")
    return matches


def _read_file(path: Path | Url, name: str, reading: Reading, along: str | None) -> Iterator[pd.DataFrame]:
    origin = Origin(name, decimal=reading.options.decimal, date_order=reading.options.date_order)
    with ExitStack() as files:
        if isinstance(path, Url):
            path = at_hand(path, Path(files.enter_context(tempfile.TemporaryDirectory(prefix="lenkf-"))))
        magic = _magic(path) if isinstance(path, Path) and not path.is_dir() else None
        is_zip = isinstance(path, Path) and magic is not None and magic.startswith(b"PK\x03\x04")
        if (
            isinstance(path, Url)
            or magic is None
            or magic.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))
            or (is_zip and zipped_group(path) is not None)
        ):
            with blaming(name), open_raw(path) as raw:
                check_filled(*(variable for key, variable in raw.variables.items() if key == along))
                yield from numbered(read_dataset(_decoded(raw), origin, along), origin)
        elif magic.startswith(b"PAR1"):
            yield from numbered(read_parquet(path, origin), origin)
        else:
            if is_zip or magic.startswith(b"\xd0\xcf\x11\xe0"):
                folder = Path(files.enter_context(tempfile.TemporaryDirectory(prefix="lenkf-")))
                with blaming(name):
                    path, options = as_text_table(path, folder, reading.options)
                reading = reading._replace(options=options)
            yield from read_delimited(path, name, reading)


def _magic(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice; save it to a file")
    try:
        with path.open("rb") as stream:
            return stream.read(8)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    """With text and dates decoded. Other numbers are unpacked as they are read."""
    raw = raw.drop_vars(unfilled(raw).keys() & raw.dims)  # decoding would load these
    dated = {name: " since " in str(variable.attrs.get("units")) for name, variable in raw.variables.items()}
    flags: dict[str, Any] = {"mask_and_scale": dated, "decode_timedelta": False}
    try:
        return xr.decode_cf(raw, **flags)
    except (ValueError, OverflowError):
        return xr.decode_cf(raw, decode_times=False, **flags)


def _read_object(source: Any, options: TableOptions, along: str | None) -> Iterator[pd.DataFrame]:
    origin = Origin("the table", decimal=options.decimal, date_order=options.date_order)
    if isinstance(source, dict | pa.Table):
        source = pd.DataFrame(source) if isinstance(source, dict) else source.to_pandas()
    if isinstance(source, xr.Dataset):
        check_source(source)
        return numbered(read_dataset(source, origin, along), origin)
    if isinstance(source, pd.DataFrame) or (hasattr(source, "partitions") and hasattr(source, "columns")):
        return numbered(read_frame(source, origin), origin)
    if isinstance(source, tuple | list) and len(source) == 2:
        return numbered(read_pair(source[0], source[1], along or "y"), origin)
    raise InputError(
        f"cannot read a table from this {type(source).__name__}; pass paths, a DataFrame, a Dataset or (X, y)"
    )


def _first_columns(batch: pd.DataFrame) -> list[str]:
    names = list(batch.columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{origin_of(batch).name} has more than one column {listing(repeated)}; rename them")
    return names


def _aligned(batch: pd.DataFrame, columns: list[str], name: str) -> pd.DataFrame:
    if differing := sorted(set(_first_columns(batch)) ^ set(columns)):
        raise InputError(
            f"{name} and the first file differ in {listing(differing)}; give them the same columns"
        )
    return batch[columns]
