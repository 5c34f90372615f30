"""Results as they are written: in memory, or as a Zarr store that is laid out first and filled by regions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError
from lenkf_dist.methods.protocol import Arrays
from lenkf_dist.outputs import PathLike, remove
from lenkf_dist.results.layout import Layout

_CHUNK_VALUES = 2**18
_MOST_STAGES_PER_CHUNK = 4096


class MemoryResult:
    def __init__(self, layout: Layout, attrs: dict[str, Any]) -> None:
        self._layout, self._attrs = layout, attrs
        self._arrays = {
            name: np.full(layout.shape(name), np.nan, v.dtype) for name, v in layout.variables.items()
        }
        self._by_stage = {
            name: np.moveaxis(self._arrays[name], axis, 0) for name, axis in layout.stage_axes.items()
        }

    def write(self, index: int, record: Arrays) -> None:
        for name, stages in self._by_stage.items():
            stages[index] = record[name].reshape(stages.shape[1:])

    def flush(self) -> None:
        """Nothing is buffered."""

    def finish(self, closing: xr.Dataset) -> xr.Dataset:
        dataset = _assemble(self._layout, self._arrays, self._attrs).drop_vars(
            closing.variables, errors="ignore"
        )
        return dataset.merge(closing).assign_attrs(closing.attrs, status="complete")


class ZarrResult:
    """Only the client writes, so no chunk ever has two writers."""

    def __init__(self, path: Path, layout: Layout, attrs: dict[str, Any]) -> None:
        import zarr

        self._path, self._layout = path, layout
        _lay_out(path, layout, attrs | {"status": "unfinished"})
        group = zarr.open_group(path, mode="r+")
        self._arrays: dict[str, Any] = {name: group[name] for name in layout.stage_axes}
        self._first, self._records = 0, list[Arrays]()

    def write(self, index: int, record: Arrays) -> None:
        if not self._records:
            self._first = index
        self._records.append(record)
        if (index + 1) % _stages_per_chunk(self._layout) == 0:
            self.flush()

    def flush(self) -> None:
        if not self._records:
            return
        stages = slice(self._first, self._first + len(self._records))
        for name, axis in self._layout.stage_axes.items():
            array = self._arrays[name]
            block = np.stack([record[name] for record in self._records])
            block = block.reshape(len(block), *array.shape[:axis], *array.shape[axis + 1 :])
            array[(slice(None),) * axis + (stages,)] = np.moveaxis(block, 0, axis)
        self._records = []

    def finish(self, closing: xr.Dataset) -> xr.Dataset:
        import zarr

        attrs = zarr.open_group(self._path, mode="r").attrs.asdict()
        with _quiet_zarr():
            closing.assign_attrs(attrs | closing.attrs).to_zarr(self._path, mode="a", consolidated=False)
            zarr.open_group(self._path, mode="r+", use_consolidated=False).attrs["status"] = "complete"
            zarr.consolidate_metadata(self._path)
        return open_result(self._path)

    def export_netcdf(self, path: Path) -> None:
        # Undecoded, the time axis is copied exactly as it was stored.
        dataset = xr.open_zarr(self._path, decode_times=False, decode_timedelta=False)
        for name, variable in dataset.variables.items():
            kept = {key: variable.encoding[key] for key in ("coordinates",) if key in variable.encoding}
            is_axis = name in dataset.coords or variable.dtype.kind != "f"
            variable.encoding = kept | ({"_FillValue": None} if is_axis else {"zlib": True, "complevel": 1})
            if not is_axis and variable.chunks:
                variable.encoding["chunksizes"] = tuple(sizes[0] for sizes in variable.chunks)
        # netCDF4 is not thread-safe, and the copy must not wander onto the user's cluster.
        with _synchronous_dask():
            dataset.to_netcdf(path, engine="netcdf4")


def open_result(path: PathLike) -> xr.Dataset:
    """A stored result, opened lazily."""
    try:
        return xr.open_dataset(path, engine="zarr" if Path(path).is_dir() else "netcdf4", chunks={})
    except (OSError, ValueError) as error:
        raise InputError(f"cannot open the result {path}: {error}") from None


def _assemble(layout: Layout, arrays: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    variables = {name: (v.dims, arrays[name], v.attrs) for name, v in layout.variables.items()}
    return layout.fixed.assign(variables).assign_attrs(attrs)


def _stages_per_chunk(layout: Layout) -> int:
    """Independent of the number of stages, so that a resumed run can lengthen the store."""
    widths = [
        prod(layout.shape(name)) // layout.shape(name)[axis] for name, axis in layout.stage_axes.items()
    ]
    return int(np.clip(_CHUNK_VALUES // max(widths, default=1), 1, _MOST_STAGES_PER_CHUNK))


def _lay_out(path: Path, layout: Layout, attrs: dict[str, Any]) -> None:
    """Write metadata and coordinates aside, then move them in, keeping the stages already there."""
    import dask.array

    def chunks(dims: tuple[Any, ...], stages: int) -> tuple[int, ...]:
        return tuple(stages if dim == layout.stage_dim else dataset.sizes[dim] for dim in dims)

    blank = {
        n: dask.array.empty(layout.shape(n), dtype=v.dtype, chunks=-1) for n, v in layout.variables.items()
    }
    dataset = _assemble(layout, blank, attrs).copy()
    for name, variable in dataset.variables.items():
        if name in layout.variables:
            variable.encoding = {
                "chunks": chunks(variable.dims, _stages_per_chunk(layout)),
                "fill_value": np.nan,
            }
        else:
            kept = {key: value for key, value in variable.encoding.items() if key in _PORTABLE_ENCODING}
            variable.encoding = kept | {"chunks": chunks(variable.dims, _MOST_STAGES_PER_CHUNK)}
    skeleton = path.with_name(f".{path.name}.skeleton")
    remove(skeleton)
    try:
        with _quiet_zarr():
            dataset.to_zarr(skeleton, compute=False, zarr_format=3, consolidated=True, safe_chunks=False)
        if not path.exists():
            skeleton.rename(path)
            return
        # The root's consolidated metadata goes last: readers see the old layout until then.
        for file in sorted(skeleton.rglob("*"), key=lambda file: -len(file.parts)):
            if file.is_file():
                target = path / file.relative_to(skeleton)
                target.parent.mkdir(parents=True, exist_ok=True)
                file.replace(target)
    finally:
        remove(skeleton)


_PORTABLE_ENCODING = ("units", "calendar", "dtype", "_FillValue", "bounds")


@contextmanager
def _quiet_zarr() -> Iterator[None]:
    """Zarr warns that consolidated metadata and text are not yet in its specification; xarray reads both."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")
        warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
        yield


def _synchronous_dask() -> Any:
    import dask

    return dask.config.set(scheduler="synchronous")
