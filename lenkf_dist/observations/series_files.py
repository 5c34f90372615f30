"""The observations of a user's model in a file or an xarray object, through the reader of fields."""

import warnings
from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, blaming, distant_dates_allowed, kw, warn
from lenkf_dist.observations.fields.integrity import check_filled, unfilled
from lenkf_dist.observations.fields.opening import load, open_raw
from lenkf_dist.observations.fields.piece import block_length, blocks
from lenkf_dist.observations.fields.unpacking import Unpacker
from lenkf_dist.reads import local_path


def open_variable(path: Path, var: str | None) -> xr.DataArray:
    """The variable as it is stored, on decoded coordinates. `var` may be GROUP/NAME."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    group, _, wanted = (var or "").rpartition("/")
    with blaming(str(path)):
        raw = open_raw(path, group, wanted or None)
        # Decoding loads each dimension's coordinate, and may fail on a variable that is not wanted.
        lazy = raw.drop_vars(unfilled(raw).keys() & raw.dims)
        plain = xr.decode_cf(lazy, mask_and_scale=False, decode_times=False, decode_timedelta=False)
        chosen = choose_variable(plain, wanted or None)
        names: list[Hashable] = [chosen.name, *{*chosen.coords, *chosen.dims}.intersection(raw.variables)]
        check_filled(*(raw.variables[name] for name in names))
        unpacked: Any = {name: name != chosen.name for name in names}
        try:
            with distant_dates_allowed():
                decoded = xr.decode_cf(raw[names], mask_and_scale=unpacked)
        except (OSError, RuntimeError, ValueError, OverflowError, TypeError) as error:
            raise InputError(
                f"cannot decode the coordinates of {chosen.name} ({error}); convert it with `lenkf ingest`, "
                "or pass an array"
            ) from None
    return decoded[chosen.name]


def variable_names(inputs: Any) -> list[str]:
    """Of a Dataset or a file."""
    if not isinstance(inputs, xr.Dataset):
        if not (path := local_path(inputs)).exists():
            raise InputError(f"{path} does not exist; check the path")
        with blaming(str(path)):
            inputs = xr.decode_cf(
                open_raw(path), mask_and_scale=False, decode_times=False, decode_timedelta=False
            )
    return [str(name) for name in inputs.data_vars]


def choose_variable(dataset: xr.Dataset, var: str | None) -> xr.DataArray:
    names = [str(name) for name in dataset.data_vars]
    if (var is None and len(names) == 1) or var in names:
        return dataset[var or names[0]]
    problem = f"no variable {var}" if var else f"{len(names)} variables"
    raise InputError(f"the observations have {problem}; set {kw.var} to one of {', '.join(names)}")


class Unpacked:
    """A variable that slices along its first axis into physical values, NaN where missing."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable, self.shape = variable, variable.shape
        self._unpacker = Unpacker(variable) if variable.dtype.kind in "fiu" else None

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._read(rows, None)

    def _read(self, rows: slice, doubts: Counter[str] | None) -> np.ndarray:
        part = self._variable[rows]
        # On a worker, a Dask array must not send its own tasks to the cluster.
        stored = load(part.compute(scheduler="synchronous") if part.chunks else part)
        if self._unpacker is None:
            return stored
        values = self._unpacker(stored, np.dtype(float), doubts)
        if {"scale_factor", "add_offset"} & {*part.attrs}:
            values = _as_xarray_rounds(values, xr.Variable(part.dims, stored, part.attrs), self._unpacker)
        # An infinity that is not the fill is left for the filter to refuse.
        is_fault = np.isinf(stored) & ~np.isin(stored, self._unpacker.declared)
        return np.where(is_fault, stored, values)

    def warn_of_doubts(self, label: str) -> None:
        """One pass here, since a warning on a worker would not be seen."""
        if "doubted_fill" in self._variable.encoding:
            warn(f"{label}: its fill value is 0, but zeros are kept; open it with xarray if they are gaps")
        if not (self._unpacker and self._unpacker.may_doubt and self._variable.size):
            return
        doubts = Counter[str]()
        with blaming(label):
            for rows in blocks(0, self.shape[0], block_length(8 * prod(self.shape[1:]))):
                self._read(rows, doubts)
        for reason, count in (+doubts).items():
            reason = reason.partition(f" ({kw('missing_value', 'none')}")[0]  # only for the built-in models
            warn(f"{label}: {count:,} values {reason} and are treated as missing")


def _as_xarray_rounds(values: np.ndarray, packed: xr.Variable, unpacker: Unpacker) -> np.ndarray:
    """xarray may unpack in float32. Its last bits are kept, because stored runs hold digests of them."""
    with warnings.catch_warnings(), suppress(TypeError, ValueError):  # packing that only `unpacker` can read
        warnings.simplefilter("ignore")
        theirs = xr.decode_cf(xr.Dataset({"": packed}), decode_times=False, decode_timedelta=False)[""].values
        is_rounding = np.abs(theirs - values) <= 1e-6 * (np.abs(values) + abs(unpacker.offset))
        return np.where(is_rounding, theirs, values)
    return values
