"""The observations of a user's model, from an array, a file or a list, read a few stages at a time."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.models.state_space.definition import Observation
from lenkf_dist.models.state_space.variables import NamedVariables
from lenkf_dist.observations.fields.opening import check_source
from lenkf_dist.observations.series_files import Unpacked, choose_variable, open_variable, variable_names
from lenkf_dist.reads import is_url, local_path

_VALUES_AT_ONCE = 2**15


@dataclass(frozen=True)
class Series:
    stages: Sequence[Observation]  # with flat float64 values, NaN where missing
    time: xr.DataArray
    labelled: xr.DataArray | None = None  # the observations as given, time first, if they had coordinates
    is_regular: bool = True  # one array, so that every stage has the same shape
    paths: tuple[Path, ...] = ()
    variables: NamedVariables | None = None  # if the values are those of several, end to end


def open_series(inputs: Any, var: str | Sequence[str] | None, state: NamedVariables | None = None) -> Series:
    """Under a `state` of named variables, a Dataset's or a file's variables keep their names too."""
    if isinstance(inputs, list) and inputs and all(isinstance(one, str | os.PathLike) for one in inputs):
        if len(inputs) > 1:
            raise InputError("your own model takes its observations from one file; merge them")
        inputs = inputs[0]
    if isinstance(inputs, str | os.PathLike) and is_url(inputs):
        raise InputError("your own model's observations cannot be a URL; open it with xarray, and pass that")
    if not isinstance(var, str | None) or (state and isinstance(inputs, str | os.PathLike | xr.Dataset)):
        return _several(inputs, [var] if isinstance(var, str) else var, state)
    if isinstance(inputs, str | os.PathLike):
        path = local_path(inputs).resolve()
        return replace(_labelled(open_variable(path, var), str(path)), paths=(path,))
    if isinstance(inputs, xr.Dataset):
        return replace(open_series(choose_variable(inputs, var), None), paths=_sources(inputs))
    if var is not None:
        raise InputError("var picks a variable of a file or a Dataset, and these observations are neither")
    if isinstance(inputs, pd.DataFrame | pd.Series):
        inputs = _from_pandas(inputs)
    if isinstance(inputs, xr.DataArray):
        check_source(inputs)
        return _labelled(inputs, "the observations")
    if getattr(inputs, "shape", ()):
        return Series(_Rows(inputs), _numbered(inputs.shape[0]))
    if not (hasattr(inputs, "__len__") and hasattr(inputs, "__getitem__")) or isinstance(
        inputs, Mapping | np.ndarray
    ):
        raise InputError(
            "the observations must be an array with a row for each stage, a list with an entry for each, "
            f"or a NetCDF or Zarr file, not {inputs!r:.60}"
        )
    return Series(_Entries(inputs), _numbered(len(inputs)), is_regular=False)


def _several(inputs: Any, names: Sequence[str] | None, state: NamedVariables | None) -> Series:
    """By default those that the state has too, or else all."""
    if names is None:
        found = variable_names(inputs)
        names = [name for name in found if state and name in state.templates] or found
    parts = {name.rpartition("/")[2]: open_series(inputs, name) for name in names}
    if not parts:
        raise InputError("the observations have no variables")
    first = next(iter(parts.values()))
    for name in (name for name, part in parts.items() if not part.time.variable.equals(first.time.variable)):
        raise InputError(f"{name} has other times than {next(iter(parts))}; choose some with {kw.var}")
    variables = NamedVariables.of(
        {name: part.labelled[0] for name, part in parts.items() if part.labelled is not None}
    )
    return Series(
        _Joined([part.stages for part in parts.values()]), first.time, paths=first.paths, variables=variables
    )


class _Joined(Sequence[Observation]):
    def __init__(self, parts: list[Sequence[Observation]]) -> None:
        self._parts = parts

    def __len__(self) -> int:
        return len(self._parts[0])

    def __getitem__(self, stage: Any) -> Any:
        return Observation(np.concatenate([part[stage].values for part in self._parts]))


class _Rows(Sequence[Observation]):
    """Any array that slices along its first axis. It keeps only the block that was read last."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self._length = max(1, _VALUES_AT_ONCE // max(prod(array.shape[1:]), 1))
        self._latest: tuple[int, np.ndarray] | None = None

    def __len__(self) -> int:
        return self._array.shape[0]

    def __getitem__(self, stage: Any) -> Any:
        block, row = divmod(stage, self._length)
        if (latest := self._latest) is None or latest[0] != block:
            self._latest = latest = block, self._read(block)
        return Observation(latest[1][row])

    def _read(self, block: int) -> np.ndarray:
        first = block * self._length
        try:
            part = self._array[first : first + self._length]
            # On a worker, a Dask array must not send its own tasks to the cluster.
            part = part.compute(scheduler="synchronous") if hasattr(part, "compute") else part
            part = part.toarray() if hasattr(part, "toarray") else part
        except (OSError, RuntimeError, InputError) as error:
            raise InputError(f"cannot read the observations at stage {first}: {error}") from error
        values = _numbers(part, first)
        return values.reshape(len(values), prod(values.shape[1:]))


class _Entries(Sequence[Observation]):
    def __init__(self, entries: Any) -> None:
        self._entries = entries

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, stage: Any) -> Any:
        entry = self._entries[stage]
        if not isinstance(entry, Observation):
            entry = Observation(() if entry is None else entry)
        return replace(entry, values=_numbers(entry.values, stage).ravel())


def _numbers(values: Any, stage: int) -> np.ndarray:
    try:
        array = np.ma.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"the observations at stage {stage} are not an array of real numbers") from None


def _numbered(count: int, dim: str = "time") -> xr.DataArray:
    if not count:
        raise InputError("the observations have no stages")
    return xr.DataArray(np.arange(count), dims=dim, attrs={"long_name": "stage", "units": "1"})


def _labelled(array: xr.DataArray, label: str) -> Series:
    if not array.ndim:
        raise InputError("the observations are a single number; give them a time dimension")
    dim = next((dim for dim in array.dims if _is_time(array, dim)), array.dims[0])
    time = _numbered(array.sizes[dim], str(dim))
    if dim in array.indexes:
        time, index = array[dim].reset_coords(drop=True), array.indexes[dim]
        if index.inferred_type != "string" and not (index.is_monotonic_increasing and index.is_unique):
            raise InputError(
                f"the observations' {dim} does not increase; sort them, and drop repeated stages"
            )
    array = array.transpose(dim, ...)
    values = Unpacked(array.variable)
    values.warn_of_doubts(label)
    return Series(_Rows(values), time, array, paths=_sources(array))


def _is_time(array: xr.DataArray, dim: Any) -> bool:
    dated = isinstance(array.indexes.get(dim), pd.DatetimeIndex | xr.CFTimeIndex)
    return dated or str(dim).lower() in ("time", "t", "stage") or array[dim].attrs.get("axis") == "T"


def _from_pandas(table: pd.DataFrame | pd.Series) -> xr.DataArray:
    frame, index = pd.DataFrame(table), table.index
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(f"the observations' column {name} is not numeric; drop it, or make it the index")
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    index = index.tz_convert(None) if isinstance(index, pd.DatetimeIndex) and index.tz else index
    coords = {"time": index.to_numpy(), "state": frame.columns.astype(str).to_numpy(object)}
    return xr.DataArray(frame.to_numpy(float, na_value=np.nan), coords, ("time", "state"))


def _sources(data: xr.Dataset | xr.DataArray) -> tuple[Path, ...]:
    """The file behind lazy data, which the output must not replace."""
    source = data.encoding.get("source")
    return (Path(source),) if source and Path(source).exists() else ()
