"""Keeping what a user has added to a result, when a resume writes that result again."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from lenkf_dist.errors import InputError, warn

# We write these, but they are the user's to reword.
_PROSE = ("title", "history", "long_name")
# These say how the old values were stored, and would misread the new.
_ENCODING = ("_FillValue", "_Encoding", "_Unsigned", "scale_factor", "add_offset", "calendar", "dtype")
_VALUES_AT_ONCE = 2**22


def kept_attributes(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `old` to set beside, or over, those of `new`."""
    kept = {k: v for k, v in old.items() if k in _PROSE or (k not in new and k not in _ENCODING)}
    if "coordinates" in old and "coordinates" in new:
        kept["coordinates"] = " ".join(dict.fromkeys(f"{new['coordinates']} {old['coordinates']}".split()))
    return kept


def fitted_shape(
    name: str, dims: Any, shape: tuple[int, ...], sizes: Mapping[Any, int], stage_dim: str | None
) -> tuple[int, ...]:
    """The shape of a user's variable in a result with these `sizes`. Only the stages may change."""
    for dim, size in zip(dims, shape, strict=True):
        if dim != stage_dim and sizes.get(dim, size) != size:
            raise InputError(
                f"the result's variable {name} has {size} values along {dim}, and this run has "
                f"{sizes[dim]}; remove that variable, or choose another output"
            )
    return tuple(sizes.get(dim, size) for dim, size in zip(dims, shape, strict=True))


def lengthen(folder: Path, shape: tuple[int, ...]) -> None:
    """A user's Zarr array gets its new stages first and its new shape last, so a crash shows neither."""
    array = zarr.open_array(folder, mode="r+")
    longer = zarr.Array(zarr.AsyncArray(array.metadata.update_shape(shape), array.store_path))  # type: ignore[arg-type, type-var]
    _pad(longer, folder.name, array.shape, dict(array.attrs))
    array.resize(shape)


def carry_over(old: Path, new: Path, stage_dim: str | None) -> None:
    """Copy to the NetCDF file `new` all that only `old` has."""
    import netCDF4

    with netCDF4.Dataset(old) as source, netCDF4.Dataset(new, "a") as target:
        _copy_group(source, target, stage_dim)


def _copy_group(source: Any, target: Any, stage_dim: str | None) -> None:
    target.setncatts(kept_attributes(vars(source), vars(target)))
    for name, dim in source.dimensions.items():
        if name not in target.dimensions:
            target.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, kind in source.cmptypes.items():
        target.createCompoundType(kind.dtype, name)
    for name, kind in source.vltypes.items():
        target.createVLType(kind.dtype, name)
    for name, kind in source.enumtypes.items():
        target.createEnumType(kind.dtype, name, kind.enum_dict)
    for name, variable in source.variables.items():
        if name in target.variables:
            target[name].setncatts(kept_attributes(vars(variable), vars(target[name])))
        else:
            _copy_variable(variable, target, stage_dim)
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name), stage_dim)


def _copy_variable(source: Any, group: Any, stage_dim: str | None) -> None:
    attrs, kind, above = dict(vars(source)), source.datatype, group
    while not isinstance(kind, np.dtype) and source.dtype is not str and above is not None:
        if found := (above.cmptypes | above.vltypes | above.enumtypes).get(kind.name):
            kind = found
            break
        above = above.parent
    target = group.createVariable(
        source.name,
        str if source.dtype is str else kind,
        source.dimensions,
        zlib=any((source.filters() or {}).values()),
        fill_value=attrs.get("_FillValue"),
    )
    target.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    sizes = {dim.name: len(dim) for dim in target.get_dims() if not dim.isunlimited()}
    fitted_shape(source.name, source.dimensions, source.shape, sizes, stage_dim)
    for variable in (source, target):
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
    for block in _blocks([range(size) for size in source.shape]):
        target[block or ...] = source[block or ...]
    _pad(target, source.name, source.shape, attrs)


def _pad(array: Any, name: str, old_shape: tuple[int, ...], attrs: dict[str, Any]) -> None:
    """Mark the new stages as missing, in whatever way the variable has."""
    new = [range(old * (size > old), size) for old, size in zip(old_shape, array.shape, strict=True)]
    if not any(size > old for old, size in zip(old_shape, array.shape, strict=True)):
        return
    dtype = np.dtype(array.dtype)
    marks = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
    if dtype.kind not in "fcbiu":
        return
    if dtype.kind in "fc":
        fill = np.nan
    elif marks:
        fill = np.ravel(marks[0])[0]
    elif dtype == np.int64 and " since " in str(attrs.get("units")):
        fill = np.iinfo(np.int64).min  # xarray's mark for no date
    else:
        fill, message = 0, f"{name} has no _FillValue to mark the new time steps as missing, so they hold 0"
        warn(message)
    for block in _blocks(new):
        array[block] = np.full([part.stop - part.start for part in block], fill, dtype)


def _blocks(ranges: list[range]) -> list[tuple[slice, ...]]:
    """A region, cut along its first axis into parts of bounded size."""
    if not ranges:
        return [()]
    first, rest = ranges[0], [slice(one.start, one.stop) for one in ranges[1:]]
    step = max(_VALUES_AT_ONCE // max(int(np.prod([len(one) for one in ranges[1:]])), 1), 1)
    return [(slice(start, min(start + step, first.stop)), *rest) for start in first[::step]]
