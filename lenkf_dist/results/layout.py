"""The shape of a result, which is known before the run starts."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from lenkf_dist.version import __version__

FORMAT_VERSION = 1

# Part of the format: a resumed run must cut the same chunks as the run that it continues.
_CHUNK_VALUES = 2**18
_MOST_STAGES_PER_CHUNK = 4096


@dataclass(frozen=True)
class Variable:
    """A floating-point variable that reads as missing until it is written."""

    dims: tuple[str, ...]
    attrs: dict[str, Any] = field(default_factory=dict)
    dtype: DTypeLike = np.float64


@dataclass(frozen=True)
class Layout:
    """Records fill the variables that have `stage_dim`, a step or several at a time.

    A record's arrays are flat or in the order of the variable's other dimensions.
    """

    fixed: xr.Dataset  # coordinates, attributes and any variables known at the start
    variables: dict[str, Variable]
    sizes: dict[str, int]
    stage_dim: str | None = None
    stage_values: int = 1  # cut each variable as if its stages had at least this many values

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.variables[name].dims)

    @property
    def stage_axes(self) -> dict[str, int]:
        """For each variable that records fill, the position of `stage_dim`."""
        return {
            name: variable.dims.index(self.stage_dim)
            for name, variable in self.variables.items()
            if self.stage_dim in variable.dims
        }

    @property
    def nbytes(self) -> int:
        return sum(prod(self.shape(name)) * np.dtype(v.dtype).itemsize for name, v in self.variables.items())

    def chunks(self, dims: tuple[Hashable, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
        """Whole stages, and as many whatever the run's length, so that a store can be lengthened."""
        sizes = {dim: max(size, 1) for dim, size in zip(dims, shape, strict=True) if dim != self.stage_dim}
        stages = min(
            max(_CHUNK_VALUES // max(prod(sizes.values()), self.stage_values), 1), _MOST_STAGES_PER_CHUNK
        )
        return tuple(sizes.get(dim, stages) for dim in dims)

    def stages_per_chunk(self, name: str) -> int:
        return self.chunks(self.variables[name].dims, self.shape(name))[self.stage_axes[name]]

    def assemble(self, arrays: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
        variables = {name: (v.dims, arrays[name], v.attrs) for name, v in self.variables.items()}
        return self.fixed.compute().assign(variables).assign_attrs(attrs)


def provenance(kind: str, seed: int, settings: str) -> dict[str, Any]:
    return {
        "Conventions": "CF-1.11",
        "title": f"lenkf-dist {kind}",
        "history": f"written by lenkf-dist {__version__}",
        "lenkf_format": kind,
        "lenkf_format_version": FORMAT_VERSION,
        "lenkf_version": __version__,
        "seed": seed,
        "settings": settings,
    }
