"""A state or a stage's observations as several named variables, which the filter holds end to end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError
from lenkf_dist.models.state_space.definition import Observation


@dataclass(frozen=True)
class NamedVariables:
    templates: dict[str, xr.DataArray]  # the dimensions, coordinates and attributes of each

    @classmethod
    def of(cls, dataset: Mapping[Any, xr.DataArray]) -> "NamedVariables":
        if not len(dataset):
            raise InputError("the Dataset has no variables")
        return cls({str(name): array for name, array in dataset.items()})

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = accumulate((array.size for array in self.templates.values()), initial=0)
        return {name: slice(*pair) for name, pair in zip(self.templates, pairwise(ends), strict=True)}

    def flat(self, label: str, value: Any, missing: float | None = None) -> Any:
        """A mapping of a number or an array for each variable, as one vector. Anything else is kept."""
        if not isinstance(value, Mapping):
            return value
        return np.concatenate(
            [self._spread(label, name, part) for name, part in self.parts(label, value, missing)]
        )

    def parts(
        self, label: str, value: Mapping[Any, Any], missing: float | None = None
    ) -> list[tuple[str, Any]]:
        lacking = [name for name in self.templates if name not in value and missing is None]
        for name in [*(name for name in value if name not in self.templates), *lacking]:
            problem = "lacks" if name in lacking else "has the unknown variable"
            raise InputError(f"{label} {problem} {name}; the variables are {', '.join(self.templates)}")
        return [(name, value.get(name, missing)) for name in self.templates]

    def unpack(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """(…, components) to (…, the variable's shape) for each."""
        return {
            name: states[..., self.slices[name]].reshape(states.shape[:-1] + array.shape)
            for name, array in self.templates.items()
        }

    def pack(self, label: str, returned: Any, rows: tuple[int, ...]) -> np.ndarray:
        """The inverse of `unpack`, for what a user's function returned."""
        if not isinstance(returned, Mapping):
            raise InputError(
                f"{label} must be a mapping of {', '.join(self.templates)}, not {returned!r:.60}"
            )
        parts = []
        for name, part in self.parts(label, returned):
            if np.shape(part) != (shape := (*rows, *self.templates[name].shape)):
                raise InputError(f"{label} has {name} in the shape {np.shape(part)}, where {shape} is needed")
            parts.append(np.reshape(np.asanyarray(part), (*rows, prod(shape[len(rows) :]))))
        return np.ma.concatenate(parts, axis=-1)

    def check_observes(self, name: str, observed: xr.DataArray) -> None:
        if name not in self.templates:
            raise InputError(f"the state has no variable {name} to observe; give the model an observe")
        if observed.shape != (shape := self.templates[name].shape):
            raise InputError(f"{name} is observed in the shape {observed.shape}, and the state's is {shape}")
        check_aligned(self.templates[name], observed)

    def places_of(self, some: "NamedVariables") -> np.ndarray:
        return np.concatenate([np.r_[self.slices[name]] for name in some.templates])

    def _spread(self, label: str, name: str, part: Any) -> np.ndarray:
        template = self.templates[name]
        try:
            if isinstance(part, xr.DataArray):
                part = (
                    xr.align(part, template, join="exact")[0]
                    .broadcast_like(template)
                    .transpose(*template.dims)
                )
            return np.broadcast_to(np.asarray(part, float), template.shape).ravel()
        except (TypeError, ValueError):
            raise InputError(
                f"{label} of {name} must be a number, or an array aligned with its shape {template.shape}"
            ) from None


class Spread(Sequence[Observation]):
    """Observations of some components, as ones of all `size` with gaps."""

    def __init__(self, stages: Sequence[Observation], places: np.ndarray, size: int) -> None:
        self._stages, self._places, self._size = stages, places, size

    def __len__(self) -> int:
        return len(self._stages)

    def __getitem__(self, stage: Any) -> Any:
        values = np.full(self._size, np.nan)
        values[self._places] = self._stages[stage].values
        return Observation(values)


def check_aligned(state: xr.DataArray, observed: xr.DataArray) -> None:
    """Both are flattened as they are, so like-named axes in another order would be misread."""
    if set(state.dims) == set(observed.dims) and (
        state.dims != observed.dims
        or any(
            dim in observed.indexes and not index.equals(observed.indexes[dim])
            for dim, index in state.indexes.items()
        )
    ):
        raise InputError(
            "initial_mean and the observations differ in their coordinates or the order of their "
            "dimensions; align them"
        )
