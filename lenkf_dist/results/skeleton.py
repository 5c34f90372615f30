"""All of a Zarr result except its stages: written aside, then moved in around the stages already there."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
import zarr

from lenkf_dist.durable import DRAFT_SUFFIX, sync, sync_tree, write_durably
from lenkf_dist.outputs import remove
from lenkf_dist.results.additions import fitted_shape, kept_attributes, lengthen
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
            if self.path.exists():
                self._move_in(draft, dataset)
            else:
                sync_tree(draft)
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
        with _quietly():
            dataset.to_zarr(
                draft,
                compute=False,
                zarr_format=3,
                consolidated=True,
                safe_chunks=False,
                write_empty_chunks=True,
            )

    def _move_in(self, draft: Path, dataset: xr.Dataset) -> None:
        """Readers go by the root's metadata, which says "unfinished" until everything else is in place."""
        names, root = sorted(map(str, dataset.variables)), self.path / "zarr.json"
        lengthened = self._take_in_additions(draft, dataset)
        sync_tree(draft)
        metadata = json.loads(root.read_bytes())
        if metadata.setdefault("attributes", {}).get("status") != "unfinished":
            metadata["attributes"]["status"] = "unfinished"
            write_durably(root, json.dumps(metadata).encode())
        for name in names:
            self._move_array_in(draft / name)
        for name, shape in lengthened.items():
            lengthen(self.path / name, shape)
            sync_tree(self.path / name)
        for stale in self.path.glob(f".zarr.json.*{DRAFT_SUFFIX}"):
            remove(stale)
        sync(self.path)
        (draft / "zarr.json").replace(root)
        sync(self.path)

    def _take_in_additions(self, draft: Path, dataset: xr.Dataset) -> dict[str, tuple[int, ...]]:
        """Describe in `draft` what else the store holds. Return the arrays whose shape has to change."""
        lengthened, is_changed = {}, False
        for name, old in _nodes(self.path):
            file = draft / name / "zarr.json"
            if file.exists():
                new = json.loads(file.read_bytes())
                attrs = new.get("attributes", {})
                merged = attrs | kept_attributes(old.get("attributes", {}), attrs)
                if merged == attrs:
                    continue
                old = new | {"attributes": merged}
            elif old.get("dimension_names") and "/" not in name:
                dims, shape = old["dimension_names"], tuple(old["shape"])
                if (fitted := fitted_shape(name, dims, shape, dataset.sizes, self.layout.stage_dim)) != shape:
                    lengthened[name] = old["shape"] = fitted
            file.parent.mkdir(exist_ok=True)
            file.write_text(json.dumps(old))
            is_changed = True
        if is_changed:
            with _quietly():
                zarr.consolidate_metadata(draft)
        return lengthened

    def _move_array_in(self, source: Path) -> None:
        target, files = self.path / source.name, {file.name for file in source.iterdir()}
        target.mkdir(exist_ok=True)
        for name in sorted(files):
            (source / name).replace(target / name)
        has_stages = source.name in self.layout.stage_axes
        for file in target.iterdir():
            is_stale = not has_stages and file.name not in files and re.fullmatch(r"c(\.\d+)*", file.name)
            if is_stale or (file.name.startswith(".") and file.name.endswith(DRAFT_SUFFIX)):
                remove(file)
        sync(target)


def _nodes(store: Path, name: str = ".") -> Iterator[tuple[str, dict[str, Any]]]:
    """The metadata of a store's groups and arrays, each group before its members."""
    try:
        metadata = json.loads((store / name / "zarr.json").read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return
    yield name, metadata
    for member in sorted((store / name).iterdir()) if metadata.get("node_type") == "group" else ():
        yield from _nodes(store, member.relative_to(store).as_posix())


@contextmanager
def _quietly() -> Iterator[None]:
    """Consolidated metadata and text are not yet in Zarr's specification; xarray reads both."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")
        warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
        yield
