"""An assimilation result as the plots need it: its axes found, and its values read in bounded samples."""

import math
from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError
from lenkf_dist.results.report.reading import Result, as_result, labels_of, load, settings_of, spread
from lenkf_dist.results.report.style import units_of
from lenkf_dist.results.report.time_axis import PlottedTimes

_SAMPLE_VALUES = 1_000_000
_MOST_PIXELS = 800


class FieldView:
    def __init__(self, result: Result) -> None:
        self.data = as_result(result, "assimilation")
        if "category" in self.data["analysis_mean"].dims:
            self.data = self.data.isel(category=0)
        self.category = f" of {self.data['category'].values}" if "category" in self.data.coords else ""
        mean = self.data["analysis_mean"]
        if not mean.ndim or not mean.size:
            raise InputError("the result has no stages to show; select a range of times, not one or none")
        self.time_dim = _time_dimension(self.data)
        self.time = PlottedTimes(self.data[self.time_dim])
        self.space_dims = [dim for dim in mean.dims if dim != self.time_dim]
        self.shape = tuple(mean.sizes[dim] for dim in self.space_dims)
        self.cells = math.prod(self.shape)
        self.units = units_of(mean)
        self.latitude, self.longitude = (self._coordinate(name) for name in ("latitude", "longitude"))
        self.is_gaussian = settings_of(self.data).get("family") in (None, "gaussian")
        # With counts or classes, the state is on the observations' scale only if the latent one is apart.
        self.is_latent = not self.is_gaussian and "latent_mean" not in self.data
        # An unfinished run may not have reached its backward pass.
        is_smoothed = self.has("smoothed_mean") and self.data.attrs.get("status") != "unfinished"
        self.best = "smoothed" if is_smoothed else "analysis"
        self.best_title = "smoothed estimate" if is_smoothed else "analysis"

    def has(self, name: str) -> bool:
        """Whether `name` is a variable on the state's own dimensions."""
        return name in self.data and set(self.data[name].dims) == {self.time_dim, *self.space_dims}

    @cached_property
    def stages(self) -> int:
        """How many stages were written. They come in order, so bisection finds the last."""
        low, high = 0, self.data.sizes[self.time_dim]
        while self.data.attrs.get("status") == "unfinished" and low < high:
            middle = (low + high) // 2
            written = np.isfinite(self.read("analysis_mean", np.array([middle]))).any()
            low, high = (middle + 1, high) if written else (low, middle)
        return high

    @cached_property
    def thinning(self) -> dict[Hashable, slice]:
        """Strides that leave about as many cells as a map has pixels."""
        most = _MOST_PIXELS if len(self.shape) > 1 else 100_000
        sizes = zip(self.space_dims, self.shape, strict=True)
        return {dim: slice(None, None, math.ceil(size / most)) for dim, size in sizes}

    @cached_property
    def sample(self) -> np.ndarray:
        """Stages of the scored period, few enough to read. Drawn at random, they favour no season."""
        first = 0
        with suppress(KeyError, InputError):
            first = min(self.time.find(str(self.data.attrs["scored_from"])), self.stages - 1)
        most = int(np.clip(_SAMPLE_VALUES // self.cells, 8, 5000))
        return np.sort(np.random.default_rng(0).permutation(np.arange(first, self.stages))[:most])

    def read(self, name: str, stages: np.ndarray) -> np.ndarray:
        """(stages, *space), thinned. A variable on fewer dimensions is broadcast."""
        index = {self.time_dim: stages, **self.thinning}
        like = self.data["analysis_mean"].isel(index).transpose(self.time_dim, ...)
        array = self.data[name].isel(index, missing_dims="ignore")
        values = xr.Variable(array.dims, load(array))
        return values.set_dims(dict(like.sizes)).values

    def read_cells(self, name: str, cells: list[dict[Hashable, int]], stages: slice) -> np.ndarray:
        """(stages, cells), in one pass over the chunks."""
        array = self.data[name].isel({self.time_dim: stages})
        columns = [array.variable.isel(cell) for cell in cells]
        return load(xr.DataArray(xr.Variable.concat(columns, "picked cell"), name=name)).T

    def typical_stage(self) -> int:
        """The latest stage with a fair share of observations."""
        recent = np.arange(max(self.stages - 8, 0), self.stages)
        if not self.has("observed"):
            return int(recent[-1])
        counts = np.isfinite(self.read("observed", recent)).reshape(len(recent), -1).sum(axis=1)
        return int(recent[counts >= 0.5 * counts.max()][-1])

    def typical_cells(self, count: int) -> list[dict[Hashable, int]]:
        """Cells across the domain, chosen by place alone and not by how well they are fitted."""
        means = self.read("analysis_mean", np.array([self.stages - 1]))[0]
        analysed = np.flatnonzero(np.isfinite(means)) if np.isfinite(means).any() else np.arange(means.size)
        # Multiples of the golden ratio do not line up with a grid's rows.
        shares = np.sort((0.22 + 0.618034 * np.arange(count)) % 1)
        picks = spread(len(analysed), count) if len(self.shape) < 2 else (shares * len(analysed)).astype(int)
        return [
            {
                dim: int(index) * self.thinning[dim].step
                for dim, index in zip(self.space_dims, place, strict=True)
            }
            for place in (np.unravel_index(flat, means.shape) for flat in analysed[np.unique(picks)])
        ]

    def cell_name(self, cell: dict[Hashable, int]) -> str:
        if self.latitude is None or self.longitude is None:
            return ", ".join(f"{dim} {labels_of(self.data, dim)[index]}" for dim, index in cell.items())
        north, east = (float(c.isel(cell, missing_dims="ignore")) for c in (self.latitude, self.longitude))
        east = (east + 180) % 360 - 180
        place = f"{abs(north):.4g}°{'SN'[north >= 0]} {abs(east):.5g}°{'WE'[east >= 0]}"
        names = [labels_of(self.data, dim)[index] for dim, index in cell.items() if self._is_named(dim)]
        return ", ".join([*names, place])

    def _is_named(self, dim: Hashable) -> bool:
        return any(c.dims == (dim,) and c.dtype.kind in "OSTU" for c in self.data.coords.values())

    def _coordinate(self, role: str) -> xr.DataArray | None:
        units = "north" if role == "latitude" else "east"
        found = [
            (score, coordinate)
            for name, coordinate in self.data.coords.items()
            if set(coordinate.dims) <= set(self.space_dims) and coordinate.dtype.kind in "fiu"
            if (
                score := 2 * (coordinate.attrs.get("standard_name") == role)
                + 2 * str(coordinate.attrs.get("units", "")).lower().endswith((units, f"_{units[0]}"))
                + (str(name).lower() in (role, role[:3]))
            )
        ]
        return max(found, key=lambda pair: pair[0])[1] if found else None


def _time_dimension(data: xr.Dataset) -> Hashable:
    def likelihood(dim: Hashable) -> tuple[bool, ...]:
        axis = data[dim]
        is_date = axis.dtype.kind == "M" or isinstance(data.indexes.get(dim), xr.CFTimeIndex)
        is_marked = axis.attrs.get("axis") == "T" or axis.attrs.get("standard_name") == "time"
        has_series = any(variable.dims == (dim,) for variable in data.data_vars.values())
        return is_date, is_marked, str(dim).lower() in ("time", "stage"), has_series

    return max(data["analysis_mean"].dims, key=likelihood)
