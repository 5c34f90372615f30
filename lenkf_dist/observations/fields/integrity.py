"""Refusing files that are cut short or that declare far more data than they can hold."""

import math
import os
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from lenkf_dist.errors import InputError

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_ALWAYS_PLAUSIBLE_BYTES = 2**28
# Deflate cannot beat about 1,000 to 1, so beyond this most of the array was never written.
_MAX_COMPRESSION = 5000


def mark_unfilled(path: Path, dataset: xr.Dataset) -> None:
    """Note which variables are too large for the bytes on disk. They are refused only if they are used."""
    sizes = {name: math.prod(v.shape) * v.dtype.itemsize for name, v in dataset.variables.items()}
    large = {name: size for name, size in sizes.items() if size > _ALWAYS_PLAUSIBLE_BYTES}
    if not large:
        return
    stored, largest = 0, max(large.values())
    for file in path.rglob("*") if path.is_dir() else [path]:
        stored += file.stat().st_size if file.is_file() else 0
        if stored * _MAX_COMPRESSION >= largest:
            return
    for name, size in large.items():
        if stored * _MAX_COMPRESSION < size:
            shape = " × ".join(f"{length:,}" for length in dataset.variables[name].shape)
            dataset.variables[name].encoding["unfilled"] = (
                f"{name} declares {shape} values ({size / 1e9:,.1f} GB), but the file holds only "
                f"{stored:,} bytes, so it is damaged or was never filled; get a complete copy"
            )


def unfilled(dataset: xr.Dataset) -> dict[str, str]:
    """The refusal of each variable that `mark_unfilled` noted."""
    return {str(n): v.encoding["unfilled"] for n, v in dataset.variables.items() if "unfilled" in v.encoding}


def check_filled(*variables: xr.Variable) -> None:
    for variable in variables:
        if "unfilled" in variable.encoding:
            raise InputError(variable.encoding["unfilled"])


def check_classic_length(path: Path) -> None:
    """The NetCDF library reads zeros past the end of a classic file, so work out its due length."""
    size = path.stat().st_size
    with path.open("rb") as file:
        try:
            due = _ClassicHeader(file, size).due_length()
        except (EOFError, LookupError):
            raise InputError("its NetCDF header is truncated or damaged; get a complete copy") from None
    if size < due:
        raise InputError(
            f"the file is truncated: it has {size:,} of the {due:,} bytes it declares; get a complete copy"
        )


class _ClassicHeader:
    """A walk through the header of a CDF-1, CDF-2 or CDF-5 file."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        version = self._integer(4) & 0xFF
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def due_length(self) -> int:
        records = self._count()
        if records == 256**self._count_bytes - 1:
            records = 0  # a streamed file does not say
        lengths = [self._dimension() for _ in self._entries()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._entries()]
        slabs = [size for _, size, is_record in variables if is_record]
        stride = slabs[0] if len(slabs) == 1 else sum(size + -size % 4 for size in slabs)
        ends = [
            begin + size + (stride * (records - 1) if is_record else 0)
            for begin, size, is_record in variables
            if records or not is_record
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._count())
        return self._count()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in self._bounded(self._count(), 1024)]
        self._skip_attributes()
        size = _TYPE_BYTES[self._integer(4)] * math.prod(length or 1 for length in shape)
        self._count()
        return self._integer(self._offset_bytes), size, shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._integer(4)] * self._count())

    def _entries(self) -> range:
        self._integer(4)
        return self._bounded(self._count(), min(self._size // 8, 10**6))

    @staticmethod
    def _bounded(count: int, limit: int) -> range:
        if count > limit:
            raise EOFError
        return range(count)

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        if size > self._size:
            raise EOFError
        self._file.seek(size + -size % 4, os.SEEK_CUR)
