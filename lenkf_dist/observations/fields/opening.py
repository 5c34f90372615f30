"""Finding the input files, and opening them with nothing decoded and nothing read."""

import glob
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, blaming
from lenkf_dist.locking import opening_hdf5
from lenkf_dist.observations.fields.integrity import check_classic_length, check_filled, mark_unfilled
from lenkf_dist.outputs import PathLike

Inputs: TypeAlias = PathLike | Sequence[PathLike] | xr.DataArray | xr.Dataset | pd.DataFrame

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_ARRAY_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".zarr")
_FOREIGN = {
    b"GRIB": "it is GRIB; convert it first, for example with `cdo -f nc4 copy`",
    b"\x0e\x03\x13\x01": "it is HDF4; convert it first, for example with `h4tonccf`",
    b"II*\0": "it is a TIFF image; convert it first, for example with `gdal_translate -of netCDF`",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"BZh": "it is compressed with bzip2; unpack it first",
    b"PK\x03\x04": "it is a zip archive; unpack it first",
    b"<": "it is a web page, perhaps from a failed download; fetch the file again",
    b"version https://git-lfs": "it is a Git LFS pointer; run `git lfs pull`",
}
_UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}


def input_paths(inputs: Inputs) -> list[Path]:
    """The files that `inputs` names, each once, with globs expanded; none for an object in memory."""
    if isinstance(inputs, xr.DataArray | xr.Dataset | pd.DataFrame):
        return []
    names: list[Any] = list(inputs) if isinstance(inputs, list | tuple | Iterator) else [inputs]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError("the input must be a path, a glob, a list of them, one xarray object or a DataFrame")
    found: dict[Path, Path] = {}
    for name in names:
        path = Path(name).expanduser()
        matches = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
        if not matches:
            raise InputError(f"{name}: no such file or no match; check the path")
        found.update({Path(match).resolve(): Path(match) for match in matches})
    return [found[key] for key in sorted(found)]


def is_table(path: Path) -> bool:
    """Whether `path` is for the table reader: neither named nor built like NetCDF, Zarr or GRIB."""
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if path.is_dir():
        return not is_zarr_group(path) and any(path.rglob("*.parquet"))
    if suffixes & {*_ARRAY_SUFFIXES} and not suffixes & {".csv", ".parquet"}:
        return False
    return not _head(path).startswith((*_CLASSIC, _HDF5, b"GRIB", b"II*\0", b"\x0e\x03\x13\x01"))


def load(variable: xr.Variable) -> np.ndarray:
    """The values, with whatever a codec throws on a damaged chunk turned into a refusal."""
    check_filled(variable)
    try:
        return variable.values
    except (OSError, RuntimeError, ValueError, EOFError) as error:
        raise InputError(f"cannot read the data ({error}); the file is damaged, so get a new copy") from error


def open_raw(path: Path, group: str = "") -> xr.Dataset:
    """A NetCDF file or Zarr store, as stored. A group sees the variables of those above it."""
    engine = _engine(path)
    extra: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    parts = [part for part in group.split("/") if part]
    try:
        with opening_hdf5(path), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # remarks on layout that say nothing about the values
            levels = [
                xr.open_dataset(path, engine=engine, group="/".join(parts[:n]) or None, **_UNDECODED, **extra)
                for n in range(len(parts) + 1)
            ]
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, TypeError, OverflowError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        doubt = f"it may have no group {group!r}, or be" if parts else "it may be"
        raise InputError(f"cannot open it ({reason}); {doubt} truncated or damaged, so check it") from None
    dataset = _inherit(levels) if parts else levels[0]
    if (path / ".zgroup").is_file():
        _doubt_zero_fills(dataset)
    mark_unfilled(path, dataset)
    return dataset


def check_source(data: xr.Dataset | xr.DataArray) -> None:
    """Refuse what xarray opened from a truncated classic file, whose lost part it reads as zeros."""
    parts = data.variables.values() if isinstance(data, xr.Dataset) else ()
    for source in {str(part.encoding.get("source", "")) for part in (data, *parts)}:
        if os.path.isfile(source) and _head(Path(source)).startswith(_CLASSIC):  # noqa: PTH113 - never raises
            with blaming(source):
                check_classic_length(Path(source))


def _doubt_zero_fills(dataset: xr.Dataset) -> None:
    """Zarr 2 fills with 0 unless told otherwise, and xarray takes that for the mark of a missing value."""
    for variable in dataset.variables.values():
        if variable.attrs.get("_FillValue") == 0 and "scale_factor" not in variable.attrs:
            variable.encoding["doubted_fill"] = variable.attrs.pop("_FillValue")


def _inherit(levels: list[xr.Dataset]) -> xr.Dataset:
    inner = levels[-1]
    above = {
        name: variable
        for level in levels[:-1]
        for name, variable in level.variables.items()
        if name not in inner.variables and variable.sizes.items() <= inner.sizes.items()
    }
    merged = inner.assign_coords(above)

    def close() -> None:
        for level in levels:
            level.close()

    merged.set_close(close)
    return merged


def _engine(path: Path) -> str:
    if path.is_dir():
        if not is_zarr_group(path):
            raise InputError(f"it is a folder but not a Zarr group; name its files, as in '{path}/*.nc'")
        return "zarr"
    head = _head(path)
    if head.startswith(_CLASSIC):
        check_classic_length(path)
    elif not any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        known = (advice for magic, advice in _FOREIGN.items() if head.lstrip().startswith(magic))
        advice = next(known, "check its format" if head else "it is empty; get a complete copy")
        raise InputError(f"not a NetCDF file or a Zarr store: {advice}")
    return "netcdf4"


def is_zarr_group(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(2056)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
