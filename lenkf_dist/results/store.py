"""Results as they are written: in memory, or as a Zarr store that is laid out first and filled by regions."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays
from lenkf_dist.errors import InputError, RunError, distant_dates_allowed
from lenkf_dist.locking import opening_hdf5
from lenkf_dist.outputs import PathLike
from lenkf_dist.results.layout import Layout


class RecordList:
    def __init__(self) -> None:
        self.records: list[Arrays] = []

    def holds(self, stages: int) -> bool:
        return True

    def write(self, index: int, record: Arrays) -> None:
        self.records[index:] = [record]

    def flush(self) -> None:
        """Nothing is buffered."""


class MemoryResult:
    def __init__(self, layout: Layout, attrs: dict[str, Any]) -> None:
        self._layout, self._attrs = layout, attrs
        self._arrays = {
            name: np.full(layout.shape(name), np.nan, v.dtype) for name, v in layout.variables.items()
        }
        self._by_stage = {
            name: np.moveaxis(self._arrays[name], axis, 0) for name, axis in layout.stage_axes.items()
        }

    def holds(self, stages: int) -> bool:
        return True

    def write(self, index: int, record: Arrays) -> None:
        for name, stages in self._by_stage.items():
            stages[index] = record[name].reshape(stages.shape[1:])

    def flush(self) -> None:
        """Nothing is buffered."""

    def written(self) -> xr.Dataset:
        return self._layout.assemble(self._arrays, self._attrs)

    def finish(self, closing: xr.Dataset) -> xr.Dataset:
        return _completed(self.written(), closing)


class ZarrResult:
    """Only the client writes, so no chunk ever has two writers.

    A store that exists is left as it is until there is something to add to it.
    """

    def __init__(self, path: Path, layout: Layout, attrs: dict[str, Any]) -> None:
        # Imported here, so that a run in memory does not wait for Zarr and dask.array.
        from lenkf_dist.results.skeleton import Skeleton
        from lenkf_dist.results.stage_writer import StageWriter

        self._path, self._skeleton = path, Skeleton(path, layout, attrs)
        self._writers = {name: StageWriter(path, name, layout, self._open) for name in layout.stage_axes}
        self._is_open = False
        if path.exists():
            self._check_continues(attrs)
        else:
            self._open()

    def holds(self, stages: int) -> bool:
        """Whether the first `stages` are still on disk, where a purge of old files may have taken them."""
        return all(writer.holds(stages) for writer in self._writers.values())

    def write(self, index: int, record: Arrays) -> None:
        for name, writer in self._writers.items():
            writer.write(index, record[name])

    def flush(self) -> None:
        """Make all that was written safe from a power cut."""
        for writer in self._writers.values():
            writer.sync()

    @distant_dates_allowed()
    def written(self) -> xr.Dataset:
        """Without what an earlier job added at its end, or laid out beyond this run's last stage."""
        layout, stored = self._skeleton.layout, xr.open_zarr(self._path, chunks=None)
        kept = stored.drop_vars(stored.variables.keys() - {*layout.variables, *layout.fixed.variables})
        return kept.isel({dim: slice(size) for dim, size in layout.sizes.items()}, missing_dims="ignore")

    def finish(self, closing: xr.Dataset) -> None:
        self._skeleton.install(_completed(self._skeleton.blank(), closing.compute()))

    def _open(self) -> None:
        if not self._is_open:
            self._skeleton.install(self._skeleton.blank().assign_attrs(status="unfinished"))
            self._is_open = True

    def _check_continues(self, attrs: dict[str, Any]) -> None:
        try:
            stored = json.loads((self._path / "zarr.json").read_bytes())["attributes"]
            same = json.loads(stored["settings"]).items() <= json.loads(attrs["settings"]).items()
            misfits = [name for name, writer in self._writers.items() if not writer.fits()]
        except (OSError, ValueError, KeyError):
            same = False
        if not same:
            raise InputError(
                f"cannot resume {self._path}: it is damaged, or is not the result that its checkpoint "
                "belongs to; put that result back, or pass --overwrite"
            )
        if misfits:
            raise InputError(
                f"cannot resume {self._path}: {misfits[0]} is stored with another shape, type or chunks "
                "than this run writes; pass --overwrite to start again"
            )


def export_netcdf(store: Path, path: Path) -> None:
    import dask

    # Undecoded, the time axis is copied exactly as it was stored.
    dataset = xr.open_zarr(store, decode_times=False, decode_timedelta=False)
    for name, variable in dataset.variables.items():
        kept = {key: variable.encoding[key] for key in ("coordinates",) if key in variable.encoding}
        is_axis = name in dataset.coords or variable.dtype.kind != "f"
        variable.encoding = kept | ({"_FillValue": None} if is_axis else {"zlib": True, "complevel": 1})
        if variable.dtype.kind in "OUT" and variable.dims == (name,):
            variable.encoding = {
                "dtype": "S1"
            }  # CF wants coordinate variables numeric, and labels as characters
        if not is_axis and variable.chunks and variable.size:
            variable.encoding["chunksizes"] = tuple(sizes[0] for sizes in variable.chunks)
    try:
        # netCDF4 is not thread-safe, and the copy must not wander onto the user's cluster.
        with dask.config.set(scheduler="synchronous"):
            dataset.to_netcdf(path, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"cannot write {path} ({error}); check the free space, or set HDF5_USE_FILE_LOCKING=FALSE "
            "on a file system without locks"
        ) from None


@distant_dates_allowed()
def open_result(path: PathLike) -> xr.Dataset:
    """A stored result, opened lazily."""
    try:
        with opening_hdf5(Path(path)):
            return xr.open_dataset(path, engine="zarr" if Path(path).is_dir() else "netcdf4", chunks={})
    except (OSError, ValueError) as error:
        raise InputError(f"cannot open the result {path}: {error}") from None


def _completed(dataset: xr.Dataset, closing: xr.Dataset) -> xr.Dataset:
    kept = dataset.drop_vars(closing.variables, errors="ignore")
    merged = kept.merge(closing, compat="equals", join="exact")
    return merged.assign_attrs(closing.attrs, status="complete")
