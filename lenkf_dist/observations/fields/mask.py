"""The cells that `mask` names, on the field's own grid."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, blaming, kw
from lenkf_dist.observations.fields.alignment import describe_grid, find_cells
from lenkf_dist.observations.fields.coordinates import plain_values, read_grid
from lenkf_dist.observations.fields.grid import Grid
from lenkf_dist.observations.fields.opening import Inputs, input_paths, is_table, open_raw
from lenkf_dist.observations.fields.roles import Catalogue, listing
from lenkf_dist.observations.fields.store import FieldStore
from lenkf_dist.options import FieldOptions

_NAME = "the mask"  # no file's variable is called so


def mask_files(mask: Any) -> Any:
    """What `mask` may read, without the variable of FILE:VARIABLE."""
    return [mask, mask.rpartition(":")[0] or mask] if isinstance(mask, str) else mask


def read_mask(mask: Any, store: FieldStore, inputs: Inputs, grid: Any = None) -> np.ndarray:
    """(cells,): whether each is wanted. A variable is looked for in `inputs`, and in the file of `grid`."""
    if isinstance(mask, str) and mask == "all":
        return np.ones(store.cells, bool)
    with blaming(f"{kw.mask} {mask}" if isinstance(mask, str | os.PathLike) else kw.mask):
        with _opened(mask, store, inputs, grid) as (dataset, name):
            wanted = _on_grid(dataset, name, store)
        if not wanted.any():
            raise InputError("it names no cell; the cells to fill are those where it is not 0")
    return wanted


@contextmanager
def _opened(mask: Any, store: FieldStore, inputs: Inputs, grid: Any) -> Iterator[tuple[xr.Dataset, str]]:
    if isinstance(mask, xr.Dataset):
        yield mask, _only_variable(mask)
    elif not isinstance(mask, str | os.PathLike):
        yield _labelled(mask, store).to_dataset(name=_NAME), _NAME
    elif os.path.exists(path := Path(mask).expanduser()):  # noqa: PTH110 - never raises
        with open_raw(path) as dataset:
            yield dataset, _only_variable(dataset)
    else:
        file, _, name = str(path).rpartition(":")
        holders = [Path(file)] if os.path.exists(file) else [*input_paths(inputs)[:1], inputs, grid]  # noqa: PTH110
        for holder in holders:
            if isinstance(holder, xr.DataArray | xr.Dataset):
                dataset = holder if isinstance(holder, xr.Dataset) else holder.coords.to_dataset()
                if name in dataset.variables:
                    yield dataset, name
                    return
            elif (found := _array_file(holder)) is not None:
                with open_raw(found) as dataset:
                    if name in dataset.variables:
                        yield dataset, name
                        return
        raise InputError(
            "there is no such file, and no such variable; give FILE, FILE:VARIABLE, VARIABLE or all"
        )


def _array_file(name: Any) -> Path | None:
    if not isinstance(name, str | os.PathLike) or not os.path.exists(path := Path(name).expanduser()):  # noqa: PTH110
        return None
    return None if is_table(path) else path


def _only_variable(dataset: xr.Dataset) -> str:
    names = [str(name) for name, one in dataset.data_vars.items() if one.ndim and one.dtype.kind in "fiub"]
    masks = [name for name in names if "mask" in name.lower()]
    if len(masks) == 1:
        return masks[0]
    try:
        return Catalogue(dataset, None).name
    except InputError:
        choices = f"name one as FILE:VARIABLE: {listing(names)}" if names else "check the file"
        raise InputError(f"it has no one variable that is clearly the mask; {choices}") from None


def _labelled(mask: Any, store: FieldStore) -> xr.DataArray:
    """A plain array has the input's dimensions, in its order, less the time."""
    if isinstance(mask, xr.DataArray):
        return mask
    sizes = dict(zip(store.space_dims, store.space_shape, strict=True))
    sizes = {dim: sizes[dim] for dim in store.input_dims if dim in sizes}
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(mask, float), 0)
    except (TypeError, ValueError):
        raise InputError("it must be a file, a variable's name, 'all' or an array of numbers") from None
    if values.shape != tuple(sizes.values()):
        raise InputError(f"it has the shape {values.shape}, and the field's grid has {sizes}")
    return xr.DataArray(values, dims=list(sizes))


def _on_grid(dataset: xr.Dataset, name: str, store: FieldStore) -> np.ndarray:
    if dataset.variables[name].dtype.kind not in "fiub":
        raise InputError("it must hold numbers, which are not 0 at the cells to fill")
    catalogue = Catalogue(dataset, name)
    places = catalogue.places(FieldOptions(), catalogue.dims)
    spanned = {dim for place in places if place for dim in catalogue.variables[place].dims}
    known = {*store.space_dims, *spanned}
    others = [
        dim
        for dim, size in catalogue.data.sizes.items()
        if dim not in known
        and (size == 1 or dim == store.time_dim or {*store.space_dims} <= {*catalogue.dims})
    ]
    layers = (
        np.nan_to_num(plain_values(catalogue.data[dict(zip(others, index, strict=True))])) != 0
        for index in np.ndindex(*(catalogue.data.sizes[dim] for dim in others))
    )
    wanted = next(layers)
    if any((layer != wanted).any() for layer in layers):
        raise InputError(f"it changes along {listing(others)}; give one map of the cells to fill")
    dims = tuple(dim for dim in catalogue.dims if dim not in others)
    own = read_grid(catalogue, dims, *places)
    if store.latitude is not None and own.lat_name:
        cells = find_cells(store.grid, own, within=store.is_selected)
    else:
        cells = _by_dimension(store.grid, own, within=store.is_selected)
    if cells is None:
        raise InputError(
            f"it is on another grid ({describe_grid(own)}) than the field ({describe_grid(store.grid)}); "
            "regrid it to the field's"
        )
    return wanted.ravel()[cells]


def _by_dimension(grid: Grid, own: Grid, *, within: bool) -> np.ndarray | None:
    """Without places, dimensions are matched by name, and along each its coordinate, if both have one."""
    if {*grid.dims} != {*own.dims}:
        return np.arange(own.cells) if own.shape == grid.shape and not own.coords.variables else None
    cells = np.arange(own.cells).reshape(own.shape).transpose([own.dims.index(dim) for dim in grid.dims])
    for axis, dim in enumerate(grid.dims):
        found = np.arange(grid.shape[axis]) if cells.shape[axis] == grid.shape[axis] else None
        if dim in grid.coords.variables and dim in own.coords.variables:
            ours, theirs = (one.coords[dim].values for one in (grid, own))
            if "O" in (ours.dtype.kind, theirs.dtype.kind):  # labels are matched as their ranks
                ranks = np.unique(np.r_[ours.astype(str), theirs.astype(str)], return_inverse=True)[1]
                ours, theirs = ranks[: len(ours)], ranks[len(ours) :]
            lines = (Grid((dim,), one.shape, xr.Dataset(coords={dim: one})) for one in (ours, theirs))
            found = find_cells(*lines, within=within)
        if found is None:
            return None
        cells = cells.take(found, axis)
    return cells.ravel()
