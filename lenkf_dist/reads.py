"""Which files an argument reads, so that no output replaces one of them."""

import dis
import gc
import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any
from urllib.parse import unquote

# How far to follow the attributes of objects that are not xarray's or Dask's, lest all memory be searched.
_MOST_NESTED = 4

# Where each library's handle keeps its path. By name, so that none of them has to be imported.
_HANDLES = {
    "xarray.CachingFileManager": lambda manager: manager._args[0],
    "zarr.Array": lambda array: _in_store(array),
    "zarr.Group": lambda group: _in_store(group),
    "numpy.memmap": lambda array: array.filename,
    "netCDF4.Dataset": lambda dataset: dataset.filepath(),
    "netCDF4.Variable": lambda variable: variable.group().filepath(),
    "h5py.Dataset": lambda dataset: dataset.file.filename,
    "fsspec.OpenFile": lambda file: file.path,
    "_io.BufferedReader": lambda file: file.name,
    "lenkf_dist.TableStore": lambda table: table.path,
}


def files_read_by(argument: Any) -> list[Path]:
    """The files and stores behind a path, a glob, an array, a dataset, a model or a list of any of them."""
    names, objects, pending = [], [], [argument]
    while pending:
        item = pending.pop()
        if isinstance(item, str | os.PathLike):
            names += _named(item)
        elif isinstance(item, list | tuple):
            pending += item
        elif not isinstance(item, int | float):
            objects.append(item)
    return list(dict.fromkeys([*names, *map(Path, _behind(objects))]))


def _named(name: str | os.PathLike[str]) -> list[Path]:
    """Even if it is not there yet, as a scheduler's file may not be."""
    try:
        path = local_path(name)
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        return [file for match in matches for file in (match, *_table_parts(match))] or [path]
    except (OSError, ValueError, RuntimeError):  # it is no path, which its reader will say
        return []


def is_url(name: object) -> bool:
    """Whether it names something that is not on a mounted file system."""
    return isinstance(name, str) and bool(re.match(r"(?!file://)(\w+::)*[a-z][a-z0-9+]+://", name))


def local_path(name: str | os.PathLike[str]) -> Path:
    if isinstance(name, str) and name.startswith("file://"):
        written = re.sub(r"^file://(localhost(?=/))?", "", name)
        name = written if os.path.exists(written) else unquote(written)  # noqa: PTH110 - never raises
    return Path(name).expanduser()


def is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray"))


def _table_parts(path: Path) -> Iterable[Path]:
    return path.rglob("*.parquet") if path.is_dir() and not is_zarr(path) else ()


def _behind(objects: list[Any]) -> Iterator[str | os.PathLike[str]]:
    seen: dict[int, Any] = {}  # holds each object, so that its id is not used again
    pending = [(item, 0, False) for item in objects]
    for item, depth, in_graph in pending:
        if isinstance(item, str | os.PathLike):
            # Elsewhere text is a label, but a task's argument may be the file that it will open.
            if in_graph and (not isinstance(item, str) or os.sep in item) and os.path.isfile(item):  # noqa: PTH113
                yield item
            continue
        if item is None or isinstance(item, int | float | type | ModuleType) or id(item) in seen:
            continue
        seen[id(item)] = item
        library = type(item).__module__.partition(".")[0]
        if path_of := _HANDLES.get(f"{library}.{type(item).__name__}"):
            with suppress(AttributeError, ValueError, RuntimeError):  # closed, or not on a disk
                if isinstance(path := path_of(item), str | os.PathLike):
                    yield path
            continue
        if library == "xarray" and isinstance(getattr(item, "_encoding", None), dict):
            # Data that were loaded remember their file here, and nowhere else.
            sources = [item._encoding.get("source")]
            yield from (source for source in sources if isinstance(source, str | os.PathLike))
        is_plain = library in ("xarray", "dask") or isinstance(item, list | tuple | dict)
        if is_plain or depth < _MOST_NESTED:
            in_graph = library == "dask" or (in_graph and library != "xarray")
            pending += [(part, depth + (not is_plain), in_graph) for part in _parts(item, library)]


def _parts(item: Any, library: str) -> Iterable[Any]:
    if library == "numpy":
        return [getattr(item, "base", None)]
    if library == "dask" and hasattr(item, "npartitions") and hasattr(item, "expr"):
        return dict(item.__dask_graph__()).values()  # a data frame lists its files only in its tasks
    if isinstance(item, FunctionType):
        loads = (step.argval for step in dis.get_instructions(item) if step.opname == "LOAD_GLOBAL")
        used = map(item.__globals__.get, loads)
        cells = gc.get_referents(*item.__closure__ or ())
        is_library = (item.__module__ or "").partition(".")[0] in ("xarray", "dask", "numpy")
        return [*cells, item.__defaults__, item.__kwdefaults__, *(() if is_library else used)]
    if library in ("xarray", "dask") or isinstance(item, list | tuple | Mapping | partial | MethodType):
        return gc.get_referents(item)
    return () if library in ("pandas", "distributed") else getattr(item, "__dict__", {}).values()


def _in_store(node: Any) -> Path:
    store = node.store
    return Path(store.root, node.path) if hasattr(store, "root") else Path(store.path)
