"""Finding the input files, and opening them with nothing decoded and nothing read."""

import glob
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from zarr.storage import ZipStore

from lenkf_dist.errors import InputError, RunError, blaming, import_extra
from lenkf_dist.locking import opening_hdf5
from lenkf_dist.observations.fields.containers import (
    TIFF,
    group_among,
    is_grib,
    open_geotiff,
    open_grib,
    zipped_group,
)
from lenkf_dist.observations.fields.integrity import check_classic_length, check_filled, mark_unfilled
from lenkf_dist.observations.urls import Url, located
from lenkf_dist.outputs import PathLike

Inputs: TypeAlias = PathLike | Sequence[PathLike] | xr.DataArray | xr.Dataset | pd.DataFrame
_Opener: TypeAlias = Callable[[str | None], xr.Dataset]  # takes a group

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = b"PK\x03\x04"
_ARRAY_SUFFIXES = (
    ".nc",
    ".nc3",
    ".nc4",
    ".cdf",
    ".netcdf",
    ".h5",
    ".hdf5",
    ".zarr",
    ".grib",
    ".grib2",
    ".tif",
)
_FOREIGN = {
    b"GRIB": "it is GRIB that is cut short or damaged; get a complete copy",
    b"\x0e\x03\x13\x01": "it is HDF4; convert it first, for example with `h4tonccf`",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"BZh": "it is compressed with bzip2; unpack it first",
    _ZIP: "it is a zip archive of something else; unpack it first",
    b"<": "it is a web page, perhaps from a failed download; fetch the file again",
    b"version https://git-lfs": "it is a Git LFS pointer; run `git lfs pull`",
}
_UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}


def input_paths(inputs: Inputs) -> list[Path | Url]:
    """The files that `inputs` names, each once, with globs expanded; none for an object in memory."""
    if isinstance(inputs, xr.DataArray | xr.Dataset | pd.DataFrame):
        return []
    names: list[Any] = list(inputs) if isinstance(inputs, list | tuple | Iterator) else [inputs]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError("the input must be a path, a glob, a list of them, one xarray object or a DataFrame")
    found: dict[tuple[str, ...], Path | Url] = {}
    for path in map(located, names):
        if isinstance(path, Url):
            matches: dict = {("", url.whole): url for url in path.matches()}
        else:
            files = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
            matches = {Path(file).resolve().parts: Path(file) for file in files}
        if not matches:
            raise InputError(f"{path}: no such file or no match; check the path")
        found |= matches
    return [found[key] for key in sorted(found)]


def at_hand(source: Path | Url, folder: Path) -> Path | Url:
    """The source itself if it can be read in parts where it is, and otherwise a copy in `folder`."""
    if isinstance(source, Path) or source.zarr_metadata():
        return source
    if file := source.open():
        with file:
            head = file.read(len(_HDF5))
        if head == _HDF5 or (head.startswith(_ZIP) and ".zarr" in source.name):
            return source
    return source.download(folder)


def is_table(path: Path) -> bool:
    """Whether `path` is for the table reader: neither named nor built like a file of arrays."""
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if path.is_dir():
        return not is_zarr_group(path) and any(path.rglob("*.parquet"))
    if suffixes & {*_ARRAY_SUFFIXES} and not suffixes & {".csv", ".parquet"}:
        return False
    if (head := _head(path)).startswith(_ZIP):
        return zipped_group(path) is None
    return not (head.startswith((*_CLASSIC, _HDF5, *TIFF, b"\x0e\x03\x13\x01")) or is_grib(head, path.name))


def load(variable: xr.Variable) -> np.ndarray:
    """The values, with whatever a codec throws on a damaged chunk turned into a refusal."""
    check_filled(variable)
    try:
        return variable.values
    except MemoryError:
        raise
    except Exception as error:  # each codec and each protocol has errors of its own
        if url := variable.encoding.get("url"):
            reason = str(error).partition(", url=")[0] or type(error).__name__
            raise RunError(f"cannot read {url} ({reason}); check the server") from None
        if variable.chunks and not isinstance(error, OSError | RuntimeError | ValueError | EOFError):
            raise  # from the user's own graph
        raise InputError(f"cannot read the data ({error}); the file is damaged, so get a new copy") from error


def open_raw(path: Path | Url, group: str = "", name: str | None = None) -> xr.Dataset:
    """A file of arrays, as stored. A group sees the variables of those above it.

    `name` is the variable that is wanted, which some formats must know.
    """
    if isinstance(path, Path) and path.is_file():
        if is_grib(head := _head(path), path.name) and not head.startswith((*_CLASSIC, _HDF5, _ZIP)):
            return open_grib(path.absolute(), group, name)
        if head.startswith(TIFF):
            return open_geotiff(path.absolute(), name)
    open_group = _remote(path) if isinstance(path, Url) else _local(path)
    parts = [part for part in group.split("/") if part]
    try:
        with opening_hdf5(Path(path)), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # remarks on layout that say nothing about the values
            levels = [open_group("/".join(parts[:n]) or None) for n in range(len(parts) + 1)]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format and each protocol has errors of its own
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        doubt = f"it may have no group {group!r}, or be" if parts else "it may be"
        raise InputError(f"cannot open it ({reason}); {doubt} truncated or damaged, so check it") from None
    dataset = _inherit(levels) if parts else levels[0]
    if isinstance(path, Url):
        if not dataset.variables:
            raise InputError(
                "its server lists no variables; consolidate the store's metadata, or copy it here"
            )
        for variable in dataset.variables.values():
            variable.encoding["url"] = str(path)
    else:
        mark_unfilled(path, dataset)
    _doubt_zero_fills(dataset)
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
        is_zarr_2 = "filters" in variable.encoding and "serializer" not in variable.encoding
        if is_zarr_2 and variable.attrs.get("_FillValue") == 0 and "scale_factor" not in variable.attrs:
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


def _opener(store: Any, root: str = "", **how: Any) -> _Opener:
    return lambda group: xr.open_dataset(
        store, group=f"{root}/{group or ''}".strip("/") or None, **_UNDECODED, **how
    )


def _remote(url: Url) -> _Opener:
    if url.zarr_metadata():
        return _opener(url.whole, engine="zarr")
    if (file := url.open()) is None:
        raise InputError("its server does not give out parts of it; download it first")
    with file:
        if ".zarr" in url.name:
            root = group_among(zipfile.ZipFile(file).namelist()) or ""
            return _opener(f"zip://{root}::{url.whole}", engine="zarr")
    for module in ("h5py", "h5netcdf"):
        import_extra(module, "remote", "NetCDF at a URL")
    # Unlike an open file, this can be closed, sent to a worker and opened again.
    manager = xr.backends.CachingFileManager(_remote_hdf5, url.whole, mode="r")
    return lambda group: xr.open_dataset(xr.backends.H5NetCDFStore(manager, group), **_UNDECODED)


def _remote_hdf5(url: str, mode: str) -> Any:
    import h5netcdf

    return h5netcdf.File(Url(url).open(), mode, decode_vlen_strings=True, phony_dims="access")


def _local(path: Path) -> _Opener:
    if path.is_dir():
        if not is_zarr_group(path):
            raise InputError(f"it is a folder but not a Zarr group; name its files, as in '{path}/*.nc'")
        return _opener(path, engine="zarr", consolidated=False)
    head = _head(path)
    if head.startswith(_ZIP) and (root := zipped_group(path)) is not None:
        return _opener(ZipStore(path.absolute(), mode="r"), root, engine="zarr", consolidated=False)
    if head.startswith(_CLASSIC):
        check_classic_length(path)
    elif not any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        known = (advice for magic, advice in _FOREIGN.items() if head.lstrip().startswith(magic))
        advice = next(known, "check its format" if head else "it is empty; get a complete copy")
        raise InputError(f"not a NetCDF file or a Zarr store: {advice}")
    return _opener(path, engine="netcdf4")


def is_zarr_group(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(2056)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
