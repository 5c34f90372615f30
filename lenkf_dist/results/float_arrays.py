"""A result's floating-point arrays as files of Zarr format 3, just as xarray would store them.

Through the libraries, a result's dozens of arrays take longer to create than a small job takes to run.
"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd

# One flat folder of chunks for each variable: nested keys would take a folder for every chunk.
FLAT_KEYS = {"name": "default", "configuration": {"separator": "."}}
CODECS = [
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "zstd", "configuration": {"level": 0, "checksum": False}},
]
_NAN = "AAAAAAAA+H8="  # as xarray spells it: the bytes of a float64, in base 64


def is_plain_float(variable: xr.Variable) -> bool:
    """Whether it is stored as it is, with no packing and no other fill value than NaN."""
    encoding, dtype = {"dtype": variable.dtype, "_FillValue": None} | variable.encoding, variable.dtype
    fill = variable.attrs.get("_FillValue", encoding.pop("_FillValue"))
    is_float = dtype in (np.float32, np.float64)
    return is_float and encoding == {"dtype": dtype} and (fill is None or np.isnan(fill))


def metadata(variable: xr.Variable, chunks: tuple[int, ...]) -> dict[str, Any]:
    has_fill = variable.encoding.get("_FillValue", np.nan) is not None
    return {
        "shape": variable.shape,
        "data_type": variable.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": FLAT_KEYS,
        "fill_value": "NaN",
        "codecs": CODECS,
        "attributes": variable.attrs | ({"_FillValue": _NAN} if has_fill else {}),
        **({"dimension_names": variable.dims} if variable.dims else {}),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def chunk_file(folder: Path, index: tuple[int, ...]) -> Path:
    return folder / ".".join(map(str, ("c", *index)))


def packed(values: np.ndarray, chunks: tuple[int, ...]) -> bytes:
    """A chunk's file. `values` may stop short of its end."""
    block = np.full(chunks, np.nan, values.dtype.newbyteorder("<"))
    block[tuple(map(slice, values.shape))] = values
    return Zstd(0).encode(block.ravel())


def unpacked(content: bytes, chunks: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.frombuffer(Zstd().decode(content), dtype.newbyteorder("<")).reshape(chunks).astype(dtype)
