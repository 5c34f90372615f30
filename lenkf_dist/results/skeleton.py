"""All of a Zarr result except its stages: written aside, then moved in around the stages already there."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.conventions import encode_dataset_coordinates

from lenkf_dist.durable import DRAFT_SUFFIX, sync, sync_tree, write_durably
from lenkf_dist.outputs import remove
from lenkf_dist.results.additions import fitted_shape, kept_attributes, lengthen
from lenkf_dist.results.float_arrays import FLAT_KEYS, chunk_file, is_plain_float, metadata, packed
from lenkf_dist.results.layout import Layout

_PORTABLE_ENCODING = ("units", "calendar", "dtype", "_FillValue", "bounds")
# A stand-in is a view of one of these.
_MISSING = {np.dtype(kind): np.array(np.nan, kind) for kind in (np.float32, np.float64)}


@dataclass(frozen=True)
class Skeleton:
    path: Path
    layout: Layout
    attrs: dict[str, Any]

    def blank(self) -> xr.Dataset:
        """The result with stand-ins for its variables, of which only the metadata gets written."""
        layout = self.layout
        stand_ins = {
            name: np.broadcast_to(_MISSING[np.dtype(variable.dtype)], layout.shape(name))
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
        for variable in dataset.variables.values():
            variable.encoding = {k: v for k, v in variable.encoding.items() if k in _PORTABLE_ENCODING}
        variables, attrs = encode_dataset_coordinates(dataset)
        floats = {k: v for k, v in variables.items() if k in self.layout.stage_axes or is_plain_float(v)}
        others = xr.Dataset({name: one for name, one in variables.items() if name not in floats}, attrs=attrs)
        for variable in others.variables.values():
            chunks = self.layout.chunks(variable.dims, variable.shape)
            variable.encoding |= {"chunks": chunks, "chunk_key_encoding": FLAT_KEYS}
        with _quietly():
            others.to_zarr(draft, zarr_format=3, consolidated=False, write_empty_chunks=True)
        for name, variable in floats.items():
            self._write_floats(draft / str(name), variable)
        (_, root), *members = _nodes(draft)
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": dict(sorted(members, key=lambda pair: pair[0].casefold())),
        }
        _write_node(draft, root)

    def _write_floats(self, folder: Path, variable: xr.Variable) -> None:
        values, chunks = variable.values, self.layout.chunks(variable.dims, variable.shape)
        _write_node(folder, metadata(variable, chunks))
        if np.may_share_memory(values, _MISSING[values.dtype]):
            return
        for index in np.ndindex(*(-(-size // step) for size, step in zip(values.shape, chunks, strict=True))):
            region = tuple(slice(i * step, (i + 1) * step) for i, step in zip(index, chunks, strict=True))
            chunk_file(folder, index).write_bytes(packed(values[region], chunks))

    def _move_in(self, draft: Path, dataset: xr.Dataset) -> None:
        """Readers go by the root's metadata, which says "unfinished" until everything else is in place."""
        names, root = sorted(map(str, dataset.variables)), self.path / "zarr.json"
        lengthened = self._take_in_additions(draft, dataset)
        sync(draft / "zarr.json")
        found = json.loads(root.read_bytes())
        if found.setdefault("attributes", {}).get("status") != "unfinished":
            found["attributes"]["status"] = "unfinished"
            write_durably(root, json.dumps(found).encode())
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
            _write_node(file.parent, old)
            is_changed = True
        if is_changed:
            with _quietly():
                zarr.consolidate_metadata(draft)
        return lengthened

    def _move_array_in(self, source: Path) -> None:
        target, files = self.path / source.name, {file.name for file in source.iterdir()}
        target.mkdir(exist_ok=True)
        for name in sorted(files):
            if not (target / name).is_file() or (target / name).read_bytes() != (source / name).read_bytes():
                sync(source / name)
                (source / name).replace(target / name)
        has_stages = source.name in self.layout.stage_axes
        for file in target.iterdir():
            is_stale = not has_stages and file.name not in files and re.fullmatch(r"c(\.\d+)*", file.name)
            if is_stale or (file.name.startswith(".") and file.name.endswith(DRAFT_SUFFIX)):
                remove(file)
        sync(target)


def _write_node(folder: Path, node: dict[str, Any]) -> None:
    folder.mkdir(exist_ok=True)
    (folder / "zarr.json").write_text(json.dumps(node, default=lambda value: value.tolist()))


def _nodes(store: Path, name: str = ".") -> Iterator[tuple[str, dict[str, Any]]]:
    """The metadata of a store's groups and arrays, each group before its members."""
    try:
        node = json.loads((store / name / "zarr.json").read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return
    yield name, node
    for member in sorted((store / name).iterdir()) if node.get("node_type") == "group" else ():
        yield from _nodes(store, member.relative_to(store).as_posix())


@contextmanager
def _quietly() -> Iterator[None]:
    """Consolidated metadata and text are not yet in Zarr's specification; xarray reads both."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")
        warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
        yield
