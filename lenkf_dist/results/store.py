"""Results as they are written: in memory, or as a Zarr store that is laid out first and filled by regions."""

from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays
from lenkf_dist.errors import InputError, RunError, distant_dates_allowed
from lenkf_dist.locking import opening_hdf5
from lenkf_dist.outputs import PathLike
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.ledger import BLANK, Ledger, checksum

if TYPE_CHECKING:
    from lenkf_dist.results.earlier import EarlierResult, Observed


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

    def __init__(
        self,
        path: Path,
        layout: Layout,
        attrs: dict[str, Any],
        ledger: Path,
        published: Path | None = None,
        observed: "Observed | None" = None,
    ) -> None:
        """`published` is the NetCDF file that an earlier job made of the store, if there is one."""
        # Imported here, so that a run in memory does not wait for Zarr and dask.array.
        from lenkf_dist.results.skeleton import Skeleton
        from lenkf_dist.results.stage_writer import StageWriter

        self._path, self._layout, self._skeleton = path, layout, Skeleton(path, layout, attrs)
        self._writers = {name: StageWriter(path, name, layout, self._open) for name in layout.stage_axes}
        self._ledger = (known := Ledger.load(ledger)) or Ledger(ledger)
        self._held = 0  # the stages that are known to be in the store, or on their way to it
        self._is_open = self._is_writing = False
        self._unproven: list[EarlierResult] = []  # found without a ledger, so judged by their content
        self._take_over([one for one in (path, published) if one and one.exists()], known, observed)
        if not path.exists():
            self._open()

    def holds(self, stages: int) -> bool:
        """Whether the first `stages` are on disk, where a purge or an old backup may have left a gap."""
        for found in self._unproven:
            found.check_data(stages)
        return stages <= self._held or not self._writers

    def write(self, index: int, record: Arrays) -> None:
        checksums = self._ledger.stages
        if index < self._held or not self._is_writing:
            # Stages that are computed again may differ in their last bits, so the old ones are disowned.
            self._open()
            self._ledger.stages = checksums = {
                name: checksums.get(name, [])[:index] for name in self._writers
            }
            self._ledger.save()
            self._is_writing, self._unproven = True, []
        for name, writer in self._writers.items():
            checksums[name].append(writer.write(index, record[name]))
        self._held = index + 1

    def flush(self) -> None:
        """Make all that was written safe from a power cut."""
        for writer in self._writers.values():
            writer.sync()
        if self._is_writing:
            self._ledger.save()

    @distant_dates_allowed()
    def written(self) -> xr.Dataset:
        """Without what an earlier job added at its end, or laid out beyond this run's last stage."""
        layout, stored = self._skeleton.layout, xr.open_zarr(self._path, chunks=None)
        kept = stored.drop_vars(stored.variables.keys() - {*layout.variables, *layout.fixed.variables})
        return kept.isel({dim: slice(size) for dim, size in layout.sizes.items()}, missing_dims="ignore")

    def finish(self, closing: xr.Dataset) -> list[Hashable]:
        """Return the names of this run's variables."""
        layout, closing = self._layout, closing.compute()
        for found in self._unproven:
            found.check_summary(closing)
        if not all(writer.has_chunks(self._held) for writer in self._writers.values()):
            raise RunError(f"files were removed from {self._path} while it was being written")
        length = layout.sizes.get(str(layout.stage_dim), 0)
        checksums = {name: (own + [BLANK] * length)[:length] for name, own in self._ledger.stages.items()}
        summaries = (layout.variables.keys() - checksums) & closing.keys()
        self._ledger.note_finished(checksums | {name: [checksum(closing[name].values)] for name in summaries})
        self._ledger.save()
        self._skeleton.install(whole := _completed(self._skeleton.blank(), closing))
        return list(whole.variables)

    def _open(self) -> None:
        if not self._is_open:
            self._skeleton.install(self._skeleton.blank().assign_attrs(status="unfinished"))
            self._is_open = True

    def _take_over(self, paths: list[Path], known: Ledger | None, observed: "Observed | None") -> None:
        """Refuse what is at `paths` unless this run wrote it, and count the stages that the store holds."""
        from lenkf_dist.results.earlier import EarlierResult, refusal

        if known and any(known.stages.values()):
            observed = None  # checksums prove more
        for path in paths:
            found = EarlierResult.read(path, self._layout, self._skeleton.attrs["settings"], observed)
            if path == self._path:
                self._check_fits()
            if known:
                found.check(known)
            else:
                length = self._layout.sizes.get(str(self._layout.stage_dim), 0)
                if found.is_complete and any(len(found.checksums[name]) > length for name in self._writers):
                    raise refusal(path)
                self._ledger.stages = self._ledger.stages or found.unbroken()
                found.check_agrees(self._ledger.stages)
                self._ledger.note_finished(found.checksums)
                self._unproven.append(found)
            if path == self._path:
                self._held = found.held(self._ledger)

    def _check_fits(self) -> None:
        for name in (name for name, writer in self._writers.items() if not writer.fits()):
            raise InputError(
                f"cannot resume {self._path}: {name} is stored with another shape, type or chunks "
                "than this run writes; pass --overwrite to start again"
            )


def export_netcdf(
    store: Path, names: list[Hashable], path: Path, earlier: Path | None, stage_dim: str | None
) -> None:
    """The store's variables of these `names`, and all else that the `earlier` file holds."""
    import dask

    from lenkf_dist.results.additions import carry_over

    # Undecoded, the time axis is copied exactly as it was stored.
    dataset = xr.open_zarr(store, decode_times=False, decode_timedelta=False)
    dataset = dataset.drop_vars(dataset.variables.keys() - names)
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
        if earlier:
            carry_over(earlier, path, stage_dim)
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
