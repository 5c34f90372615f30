"""The table store on disk: uncompressed Zarr arrays, whose files are read and written as plain bytes.

Reading the bytes directly costs one system call, lets a run's chunks be of equal size whatever the
files' size, and makes a lost file an error where Zarr would return its fill value.
"""

import json
import math
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from lenkf_dist.errors import InputError
from lenkf_dist.version import __version__

FORMAT = "table-observations"
FORMAT_VERSION = 2  # it adds `levels`, and a store without them is still written as 1
STATISTICS = ("mean", "sd", "minimum", "maximum")


@dataclass(frozen=True)
class RowFiles:
    """One array of the store, cut along its rows into files of `file_rows`."""

    folder: Path
    dtype: str
    row_shape: tuple[int, ...]
    file_rows: int

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = np.empty((rows.stop - rows.start, *self.row_shape), self.dtype)
        for path, offset, part in self._spans(rows.start, values):
            with _opened(path) as stream:
                _read_into(part.data, stream, offset)
        return values

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        for path, offset, part in self._spans(rows.start, values):
            self.folder.mkdir(parents=True, exist_ok=True)
            with Path(path).open("r+b" if offset else "wb") as stream:
                # Zarr expects the last file to be as long as the others.
                stream.truncate(self.file_rows * values[0].nbytes)
                stream.seek(offset)
                stream.write(part.data)

    def path(self, index: int) -> str:
        """Text, since making a `Path` takes as long as reading a batch."""
        return f"{self.folder}{os.sep}c.{index}{'.0' * len(self.row_shape)}"

    def _spans(self, start: int, values: np.ndarray) -> list[tuple[str, int, np.ndarray]]:
        """For each file that `values` touches: its path, the byte offset in it, and their shared bytes."""
        spans = []
        for index in range(start // self.file_rows, math.ceil((start + len(values)) / self.file_rows)):
            first = index * self.file_rows
            part = values[max(first - start, 0) : first + self.file_rows - start].reshape(-1).view(np.uint8)
            spans.append((self.path(index), max(start - first, 0) * values[0].nbytes, part))
        return spans if values.size else []


class DeferredRows:
    """A chunk's predictors, read as they are taken. A batch is then still in the cache when it is used.

    Each batch drives the interpreter out of that cache, and makes every line here many times slower. So the
    files stay open, and a read does little else.
    """

    def __init__(self, files: RowFiles, start: int, stop: int) -> None:
        self._streams: list[FileIO] = []
        self._dtype, self._shape, self._file_rows = np.dtype(files.dtype), files.row_shape, files.file_rows
        self._row_bytes = self._dtype.itemsize * math.prod(files.row_shape)
        self._first, self._rows = start % files.file_rows, stop - start
        for index in range(start // files.file_rows, math.ceil(stop / files.file_rows)):
            self._streams.append(stream := _opened(files.path(index)))
            _expect(stream)

    def __del__(self) -> None:
        for stream in self._streams:
            stream.close()

    def run(self, start: int, count: int) -> np.ndarray:
        """So many rows from `start` on, where the first follows the last."""
        values = np.empty((count, *self._shape), self._dtype)
        left = values.data.cast("B")
        while count:
            start %= self._rows
            index, row = divmod(self._first + start, self._file_rows)
            rows = min(count, self._rows - start, self._file_rows - row)
            _read_into(left[: rows * self._row_bytes], self._streams[index], row * self._row_bytes)
            left, start, count = left[rows * self._row_bytes :], start + rows, count - rows
        return values


def _opened(path: str) -> FileIO:
    try:
        return FileIO(path)
    except FileNotFoundError:
        raise _lost(path) from None


def _expect(stream: FileIO) -> None:
    """Have the system fetch the file meanwhile, where it can."""
    with suppress(OSError, AttributeError):
        try:  # the advice would cost a walk through every page that is there already
            os.preadv(stream.fileno(), [bytearray(1)], 0, os.RWF_NOWAIT)
        except OSError:
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def _read_into(part: memoryview, stream: FileIO, offset: int) -> None:
    stream.seek(offset)
    while count := stream.readinto(part):  # a read may stop short
        if not (part := part[count:]):
            return
    raise _lost(stream.name)


def _lost(path: object) -> InputError:
    return InputError(f"{path} is missing or truncated; ingest again, to a folder that every worker sees")


def create_arrays(path: Path, dtype: np.dtype, rows: int, file_rows: int) -> dict[str, RowFiles]:
    """Lay out one array for each field of the records."""
    group = zarr.open_group(path, mode="a", zarr_format=3)
    for name in dtype.names or ():
        row_shape = dtype[name].shape
        group.create_array(
            name,
            shape=(rows, *row_shape),
            chunks=(file_rows, *(max(size, 1) for size in row_shape)),
            dtype=dtype[name].base,
            compressors=None,
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=("sample", "column")[: 1 + len(row_shape)],
        )
    return {name: _row_files(path / name) for name in dtype.names or ()}


def write_description(path: Path, description: dict[str, Any], settings: dict[str, Any]) -> None:
    """Record the fields of a `TableStore`, which marks the store as complete."""
    group = zarr.open_group(path, mode="a")
    attributes = dict(description)
    names = attributes.pop("columns")
    group.create_array("column", shape=(len(names),), dtype=str, dimension_names=("column",))[:] = names
    for name in STATISTICS:
        group.create_array(name, data=attributes.pop(name), dimension_names=("column",))
    header: dict[str, Any] = {
        "lenkf_format": FORMAT,
        "lenkf_format_version": FORMAT_VERSION if "levels" in attributes else 1,
        "lenkf_version": __version__,
    }
    group.attrs.update({**header, **attributes, "settings": json.dumps(settings)})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)


def stored_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of the table store at `path`, or None if it is anything else."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError):
        return None
    return attributes if attributes.get("lenkf_format") == FORMAT else None


def read_store(path: Path, attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes, with the column names, the statistics and the arrays added."""
    if attributes.get("lenkf_format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} was written by lenkf {attributes.get('lenkf_version')}; upgrade lenkf-dist")
    try:
        group: Any = zarr.open_group(path, mode="r")
        names = ["x", "y", "row", *(["noise_sd"] if attributes["noise_column"] else [])]
        arrays = {name: _row_files(path.resolve() / name) for name in names}
        if any(group[name].shape[0] != attributes["rows"] for name in names):
            raise ValueError("its rows have changed")
        statistics = {name: group[name][:] for name in STATISTICS}
        return {**attributes, **statistics, "columns": group["column"][:].tolist(), "arrays": arrays}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged or was rewritten ({error}); ingest the table again") from None


def _row_files(folder: Path) -> RowFiles:
    metadata = json.loads((folder / "zarr.json").read_bytes())
    file_rows, *across = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    row_shape = tuple(metadata["shape"][1:])
    plain = metadata["codecs"] == [{"name": "bytes", "configuration": {"endian": "little"}}]
    if not plain or across != [max(size, 1) for size in row_shape]:
        raise ValueError(f"{folder.name} is compressed or rechunked")
    return RowFiles(folder, np.dtype(metadata["data_type"]).newbyteorder("<").str, row_shape, file_rows)
