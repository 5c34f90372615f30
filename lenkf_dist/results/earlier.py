"""The result that a resume finds: its checksums, and how it is judged if there is no ledger to go by."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
import zarr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.options import InvertOptions
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.ledger import BLANK, LOST, Checksums, checksum

_LIMITS = {name for name, entry in InvertOptions.declared.items() if entry.rises_from}  # a resume may raise

Observed: TypeAlias = Callable[[int], xr.Variable]
"""The input at one stage, of which the result's `observed` is a part."""


@dataclass(frozen=True)
class EarlierResult:
    path: Path
    layout: Layout
    is_complete: bool
    checksums: Checksums
    summaries: dict[str, np.ndarray]  # the variables that have no stages
    first_alien: int | None  # the first stage that other data have made, if that was looked for

    @classmethod
    def read(cls, path: Path, layout: Layout, settings: str, observed: Observed | None) -> "EarlierResult":
        """From a Zarr store or a NetCDF file, a chunk at a time."""
        try:
            with ExitStack() as files:
                attrs, arrays = _open(path, layout, files)
                # xarray drops a store's attributes when it adds a variable. Then the values must tell.
                is_whole = arrays.keys() == layout.variables.keys()
                stored = json.loads(attrs.get("settings", "{}") if is_whole else attrs["settings"])
                stored = {name: value for name, value in stored.items() if name not in _LIMITS}
                if not stored.items() <= json.loads(settings).items():
                    raise refusal(path)
                summaries = {name: a[...] for name, a in arrays.items() if name not in layout.stage_axes}
                checksums = {name: [checksum(values)] for name, values in summaries.items()}
                for name in layout.stage_axes:
                    stages = _stages(arrays.get(name), layout, name)
                    checksums[name] = [LOST if values is None else checksum(values) for values in stages]
                alien = _first_alien(arrays.get("observed"), layout, observed) if observed else None
        except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError):
            raise refusal(path) from None
        return cls(path, layout, attrs.get("status") != "unfinished", checksums, summaries, alien)

    def check_content(self, other: "EarlierResult") -> None:
        """`other` is the first form found of this result, which may be a store and a NetCDF file too."""
        layout, agreed = self.layout, other.unbroken()
        for name in layout.stage_axes:
            found = self.checksums[name]
            pairs = zip(found, other.checksums[name][:agreed], strict=False)
            is_longer = self.is_complete and len(found) > layout.sizes[str(layout.stage_dim)]
            if is_longer or any(one >= 0 and one != own for one, own in pairs):
                raise refusal(self.path)
        self.check_data(np.inf if self.is_complete else 1)

    def check_data(self, stages: float) -> None:
        if self.first_alien is not None and self.first_alien < stages:
            raise refusal(self.path)

    def check_summary(self, closing: xr.Dataset) -> None:
        """A finished run that is resumed arrives at the means that it had."""
        found, made = self.summaries.get("posterior_mean"), closing.get("posterior_mean")
        if not self.is_complete or found is None or made is None:
            return
        if found.shape != made.shape or not np.allclose(found, made, rtol=1e-5, atol=0, equal_nan=True):
            raise refusal(self.path)

    def unbroken(self) -> int:
        """How many stages come before the first that is lost, or that has no analysis."""
        staged = {name: self.checksums[name] for name in self.layout.stage_axes}
        needed = [name for name in staged if name in ("analysis_mean", "analysis_sd")] or staged
        counts = [
            next((i for i, one in enumerate(sums) if one < (0 if name in needed else BLANK)), len(sums))
            for name, sums in staged.items()
        ]
        return min(counts, default=0)


def refusal(path: Path) -> InputError:
    return InputError(
        f"cannot resume {path}: it is damaged or altered, or is not the result that its checkpoint "
        f"belongs to; put that result back, or pass {kw('overwrite', True)}"
    )


def _open(path: Path, layout: Layout, files: ExitStack) -> tuple[dict[str, Any], dict[str, Any]]:
    if path.is_dir():
        present = [name for name in layout.variables if (path / name / "zarr.json").exists()]
        attrs = json.loads((path / "zarr.json").read_bytes()).get("attributes", {})
        return attrs, {name: zarr.open_array(path / name, mode="r") for name in present}
    import netCDF4

    file = files.enter_context(netCDF4.Dataset(path))
    file.set_auto_maskandscale(False)
    return vars(file), {name: file[name] for name in layout.variables if name in file.variables}


def _stages(array: Any, layout: Layout, name: str) -> Iterator[np.ndarray | None]:
    """Each stored stage's values, or None for a lost one."""
    if array is None:
        return
    axis = layout.stage_axes[name]
    length, step = array.shape[axis], layout.chunks(layout.variables[name].dims, layout.shape(name))[axis]
    for chunk, start in enumerate(range(0, length, step)):
        try:
            if isinstance(array, zarr.Array) and array.size:
                key = array.metadata.encode_chunk_key(tuple(chunk * (i == axis) for i in range(array.ndim)))
                (array.store.root / key).stat()  # type: ignore[attr-defined]
            block = array[(slice(None),) * axis + (slice(start, start + step),)]
        except (OSError, ValueError, RuntimeError):
            yield from [None] * min(step, length - start)
        else:
            yield from np.moveaxis(block, axis, 0)


def _first_alien(array: Any, layout: Layout, observed: Observed) -> int | None:
    if array is None:
        return None
    dims = [dim for dim in layout.variables["observed"].dims if dim != layout.stage_dim]
    for stage, values in enumerate(_stages(array, layout, "observed")):
        if values is None or not (seen := ~np.isnan(values)).any():
            continue
        if stage >= layout.sizes[str(layout.stage_dim)]:
            return stage
        if set((given := observed(stage)).dims) != set(dims):  # classes are stored as indicators
            return None
        if not np.allclose(values[seen], given.transpose(*dims).values[seen], rtol=1e-6, atol=0):
            return stage
    return None
