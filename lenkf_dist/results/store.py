"""Results as they are written: in memory, or as a Zarr store that is laid out first and filled by regions."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import STEPS_OF, Arrays
from lenkf_dist.errors import InputError, RunError, distant_dates_allowed, kw
from lenkf_dist.locking import opening_hdf5
from lenkf_dist.outputs import PathLike
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.ledger import Ledger, checksum

if TYPE_CHECKING:
    from lenkf_dist.results.earlier import EarlierResult, Observed


Draft = Callable[[range, list[Arrays]], list[Arrays]]
"""On a worker, writes aside the chunks that these steps' records fill. It gives the records to `write`."""


class Sink:
    """Where the driver puts records. These defaults suit one in memory, which loses and buffers nothing."""

    def holds(self, chain: str, rounds: int, version: int) -> bool:
        """Whether it has all that the first `rounds` wrote, which a checkpoint of this `version` counts."""
        return True

    def write(self, chain: str, number: int, step: int, record: Arrays) -> None:
        """Take the record of the chain's round `number`, whose own step is `step`."""
        raise NotImplementedError

    def drafts(self) -> list[Draft]:
        """What lets the workers take the bulk of the writing."""
        return []

    def flush(self, chain: str) -> None:
        """Make all that this chain wrote safe from a power cut."""

    def first_lost(self, name: str) -> float:
        """The first step that an earlier job wrote and that is gone, in the pass of this name."""
        return np.inf


class RecordLists(Sink):
    def __init__(self) -> None:
        self.records = defaultdict[str, list[Arrays]](list)

    def write(self, chain: str, number: int, step: int, record: Arrays) -> None:
        self.records[chain][number:] = [record]


class MemoryResult(Sink):
    def __init__(self, layout: Layout, attrs: dict[str, Any]) -> None:
        self._layout, self._attrs = layout, attrs
        self._arrays = {
            name: np.full(layout.shape(name), np.nan, v.dtype) for name, v in layout.variables.items()
        }
        by_step = {name: np.moveaxis(self._arrays[name], axis, 0) for name, axis in layout.stage_axes.items()}
        self._targets = [(name, STEPS_OF + name, one, one.shape[1:]) for name, one in by_step.items()]

    def write(self, chain: str, number: int, step: int, record: Arrays) -> None:
        for name, steps, target, shape in self._targets:
            if steps in record:
                target[record[steps]] = record[name].reshape(len(record[steps]), *shape)
            elif name in record:
                target[step] = record[name].reshape(shape)

    def written(self) -> xr.Dataset:
        return self._layout.assemble(self._arrays, self._attrs)

    def finish(self, closing: xr.Dataset) -> xr.Dataset:
        return _completed(self.written(), closing)


class ZarrResult(Sink):
    """Only the client puts a chunk in place, so none ever has two writers.

    A store that exists is left as it is until there is something to add to it.
    """

    def __init__(
        self,
        path: Path,
        layout: Layout,
        attrs: dict[str, Any],
        ledger: Path,
        commit: Callable[[], None],
        published: Path | None = None,
        observed: "Observed | None" = None,
    ) -> None:
        """`commit` binds the run to its data. `published` is an earlier job's NetCDF form of the store."""
        # Imported here, so that a run in memory does not wait for Zarr and dask.array.
        from lenkf_dist.results.skeleton import Skeleton
        from lenkf_dist.results.stage_writer import StageWriter

        self._path, self._layout, self._skeleton = path, layout, Skeleton(path, layout, attrs)
        self._writers = {name: StageWriter(path, name, layout, self._prepare) for name in layout.stage_axes}
        self._ledger, self._commit = Ledger(ledger), commit
        self._is_open = self._revises = False
        self._found_steps = 0
        self._lacking: dict[tuple[str, int], dict[str, int]] = {}  # see `Ledger.compare`
        self._first_lacking: dict[str, int] = {}  # of each chain's rounds
        self._unproven: list[EarlierResult] = []  # not in the ledger, so judged by their content
        self._take_over([one for one in (path, published) if one and one.exists()], observed)
        if not path.exists():
            self._open()

    def holds(self, chain: str, rounds: int, version: int) -> bool:
        """A purge or an old backup may have left a gap."""
        for found in self._unproven:
            found.check_data(rounds)
            if version == 1 and found.path == self._path and chain not in self._ledger.rounds:
                for step in range(found.unbroken()):  # release 0.1.0 wrote each round at its own step
                    written = {name: [(step, found.checksums[name][step])] for name in self._writers}
                    self._ledger.note(chain, step, written)
        return rounds <= min(self._ledger.rounds.get(chain, 0), self._first_lacking.get(chain, rounds))

    def write(self, chain: str, number: int, step: int, record: Arrays) -> None:
        self._open()
        steps, written = {}, {}
        for name, writer in self._writers.items():
            if STEPS_OF + name in record:
                steps[name] = record[STEPS_OF + name].tolist()
                written[name] = [writer.hold(*pair) for pair in zip(steps[name], record[name], strict=True)]
                self._revises |= any(one < self._found_steps for one in steps[name])
            elif name in record:
                steps[name], written[name] = [step], [writer.hold(step, record[name])]
        self._ledger.note(chain, number, written)
        self._first_lacking.pop(chain, None)
        self._unproven = []
        for name, own in steps.items():
            self._writers[name].store_ready(chain, own)
            for one in own if self._lacking else ():
                self._lacking.pop((name, one), None)

    def drafts(self) -> list[Draft]:
        self._open()
        return [writer.chunks.draft for writer in self._writers.values()]

    def flush(self, chain: str) -> None:
        self._prepare()
        for writer in self._writers.values():
            writer.sync(chain)

    def first_lost(self, name: str) -> float:
        lost = ((step, chain) for (_, step), chains in self._lacking.items() for chain in chains)
        return min((step for step, chain in lost if chain.partition("@")[0] == name), default=np.inf)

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
        for writer in self._writers.values():
            writer.check_stored()
        for name, step in self._lacking:
            if step < layout.sizes[str(layout.stage_dim)]:
                raise InputError(
                    f"cannot resume {self._path}: it has lost step {step} of {name}, which this run does "
                    f"not compute again; put that result back, or pass {kw('overwrite', True)}"
                )
        summaries = (layout.variables.keys() - self._writers) & closing.keys()
        self._ledger.adopt({name: [checksum(closing[name].values)] for name in summaries})
        self._ledger.save()
        self._skeleton.install(whole := _completed(self._skeleton.blank(), closing))
        return list(whole.variables)

    def _open(self) -> None:
        if not self._is_open:
            self._skeleton.install(self._skeleton.blank().assign_attrs(status="unfinished"))
            self._is_open = True

    def _prepare(self) -> None:
        """What has to be on disk before any value is."""
        if self._revises:  # old steps are about to depend on the new data
            self._commit()
        self._ledger.save()

    def _take_over(self, paths: list[Path], observed: "Observed | None") -> None:
        """Refuse what is at `paths` unless this run wrote it, and see what the store lacks."""
        from lenkf_dist.results.earlier import EarlierResult, refusal

        ledger, settings = self._ledger, self._skeleton.attrs["settings"]
        stored: dict[str, list[int]] = {name: [] for name in self._writers}
        for path in paths:
            found = EarlierResult.read(path, self._layout, settings, None if ledger.is_whole else observed)
            judged = {name: found.checksums[name] for name in self._writers}
            is_ours, lacking = ledger.compare(judged or (found.checksums if found.is_complete else {}))
            if path == self._path:
                self._check_fits()
                stored, self._lacking = judged, lacking
            if not is_ours:
                if ledger.is_whole:
                    raise refusal(path)
                self._unproven.append(found)
                found.check_content(self._unproven[0])
                ledger.adopt(found.checksums)
        if self._path not in paths:
            self._lacking = ledger.compare(stored)[1]
        for rounds in self._lacking.values():
            for chain, number in rounds.items():
                self._first_lacking[chain] = min(number, self._first_lacking.get(chain, number))
        for name, writer in self._writers.items():
            writer.expect(stored[name])
            self._found_steps = len(stored[name])

    def _check_fits(self) -> None:
        for name in (name for name, writer in self._writers.items() if not writer.fits()):
            raise InputError(
                f"cannot resume {self._path}: {name} is stored with another shape, type or chunks "
                f"than this run writes; pass {kw('overwrite', True)} to start again"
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
            # CF wants coordinate variables numeric, and labels as characters.
            variable.encoding = {"dtype": "S1"}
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
