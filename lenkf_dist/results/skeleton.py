"""All of a Zarr result except its stages: written aside, then moved in around the stages already there."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from lenkf_dist.durable import sync, sync_tree, write_durably
from lenkf_dist.outputs import remove
from lenkf_dist.results.layout import Layout

_PORTABLE_ENCODING = ("units", "calendar", "dtype", "_FillValue", "bounds")
# One flat folder of chunks for each variable: nested keys would take a folder for every chunk.
_FLAT_KEYS = {"name": "default", "configuration": {"separator": "."}}


@dataclass(frozen=True)
class Skeleton:
    path: Path
    layout: Layout
    attrs: dict[str, Any]

    def blank(self) -> xr.Dataset:
        """The result with lazy stand-ins for its variables, of which only the metadata gets written."""
        layout = self.layout
        stand_ins = {
            name: dask.array.empty(layout.shape(name), dtype=variable.dtype, chunks=-1)
            for name, variable in layout.variables.items()
        }
        return layout.assemble(stand_ins, self.attrs)

    def install(self, dataset: xr.Dataset) -> None:
        draft = self.path.with_name(f".{self.path.name}.skeleton")
        remove(draft)
        try:
            self._write(dataset, draft)
            sync_tree(draft)
            if self.path.exists():
                self._move_in(draft)
            else:
                draft.rename(self.path)
                sync(self.path.parent)
        finally:
            remove(draft)

    def _write(self, dataset: xr.Dataset, draft: Path) -> None:
        dataset = dataset.copy()
        for name, variable in dataset.variables.items():
            kept = {key: value for key, value in variable.encoding.items() if key in _PORTABLE_ENCODING}
            chunks = self.layout.chunks(variable.dims, variable.shape)
            variable.encoding = kept | {"chunks": chunks, "chunk_key_encoding": _FLAT_KEYS}
            if name in self.layout.variables and variable.dtype.kind == "f":
                variable.encoding["fill_value"] = np.nan
        with warnings.catch_warnings():
            # Consolidated metadata and text are not yet in Zarr's specification; xarray reads both.
            warnings.filterwarnings("ignore", module="zarr")
            warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
            dataset.to_zarr(
                draft,
                compute=False,
                zarr_format=3,
                consolidated=True,
                safe_chunks=False,
                write_empty_chunks=True,
            )

    def _move_in(self, draft: Path) -> None:
        """Readers go by the root's metadata, which says "unfinished" until everything else is in place."""
        root = self.path / "zarr.json"
        metadata = json.loads(root.read_bytes())
        if metadata["attributes"].get("status") != "unfinished":
            metadata["attributes"]["status"] = "unfinished"
            write_durably(root, json.dumps(metadata).encode())
        names = {folder.name for folder in draft.iterdir() if folder.is_dir()}
        for name in sorted(names):
            self._move_array_in(draft / name)
        for stale in self.path.iterdir():
            if stale.name not in names and stale != root:
                remove(stale)
        sync(self.path)
        (draft / "zarr.json").replace(root)
        sync(self.path)

    def _move_array_in(self, source: Path) -> None:
        target, files = self.path / source.name, {file.name for file in source.iterdir()}
        target.mkdir(exist_ok=True)
        for name in sorted(files):
            (source / name).replace(target / name)
        has_stages = source.name in self.layout.stage_axes
        for file in target.iterdir():
            if file.name not in files and not (has_stages and file.name.startswith("c.")):
                remove(file)
        sync(target)
