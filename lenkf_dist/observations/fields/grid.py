"""Where a field's cells are."""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr


def is_projection(variable: xr.Variable) -> bool:
    return not {"grid_mapping_name", "crs_wkt", "spatial_ref"}.isdisjoint(variable.attrs) or (
        variable.attrs.get("long_name") == "map projection"
    )


@dataclass(frozen=True, eq=False)
class Grid:
    """The space dimensions of a field, with their coordinates in memory."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: xr.Dataset
    lat_name: str | None = None
    lon_name: str | None = None

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def latitude(self) -> np.ndarray | None:
        return self.per_cell(self.lat_name).astype(float) if self.lat_name else None

    @property
    def longitude(self) -> np.ndarray | None:
        return self.per_cell(self.lon_name).astype(float) if self.lon_name else None

    @property
    def positions(self) -> np.ndarray:
        """(cells, d): each dimension's own coordinate if it is a distance, else its index."""
        if len(self.dims) == 1 and all(self._is_numeric(name) for name in "xy"):
            return np.column_stack([self.per_cell(name) for name in "yx"]).astype(float)
        axes = [
            self.coords[dim].values if self._is_numeric(dim) else np.arange(size)
            for dim, size in zip(self.dims, self.shape, strict=True)
        ]
        mesh = np.meshgrid(*(axes or [np.zeros(1)]), indexing="ij")
        return np.column_stack([axis.ravel() for axis in mesh]).astype(float)

    @property
    def projection(self) -> str | None:
        """The name of the coordinate that describes the map projection."""
        return next(
            (str(name) for name, coord in self.coords.variables.items() if is_projection(coord)), None
        )

    @property
    def unplaced_dims(self) -> list[str]:
        """Those along which the cells have no positions, so that only their order or their numbers count."""
        if self.lat_name or (len(self.dims) == 1 and all(self._is_numeric(name) for name in "xy")):
            return []
        several = [dim for dim, size in zip(self.dims, self.shape, strict=True) if size > 1]
        return [dim for dim in several if not self._is_numeric(dim) or self._is_numbering(dim)]

    def per_cell(self, name: str) -> np.ndarray:
        """A coordinate's value at each cell, in C order."""
        return (
            self.coords.variables[name].set_dims(dict(zip(self.dims, self.shape, strict=True))).values.ravel()
        )

    def take(self, index: dict[str, np.ndarray]) -> "Grid":
        shape = tuple(len(index[d]) if d in index else n for d, n in zip(self.dims, self.shape, strict=True))
        coords = self.coords.isel(index, missing_dims="ignore").copy()
        if self.projection and shape[-2:] != self.shape[-2:]:
            coords[self.projection].attrs.pop("GeoTransform", None)  # it gives the corner of the whole
        return replace(self, shape=shape, coords=coords)

    def is_identical(self, other: "Grid") -> bool:
        return (self.dims, self.shape) == (other.dims, other.shape) and self.coords.identical(other.coords)

    def _is_numeric(self, name: str) -> bool:
        return name in self.coords.variables and self.coords[name].dtype.kind in "fiu"

    def _is_numbering(self, dim: str) -> bool:
        coord = self.coords[dim]
        return (
            len(self.dims) == 1
            and coord.dtype.kind != "f"
            and "units" not in coord.attrs
            and dim not in "xyz"
        )
