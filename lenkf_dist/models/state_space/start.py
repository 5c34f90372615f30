"""Where a user's model starts: from a mean and a covariance, or from an ensemble."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lenkf_dist.core.covariances import DiagonalCovariance, MatrixCovariance
from lenkf_dist.errors import InputError
from lenkf_dist.models.state_space.arguments import as_covariance, finite_numbers
from lenkf_dist.models.state_space.definition import StateSpaceModel
from lenkf_dist.models.state_space.variables import NamedVariables


class Start(NamedTuple):
    mean: np.ndarray  # (components,)
    covariance: MatrixCovariance  # 0 about each member of an ensemble
    ensemble: np.ndarray | None  # (members, components)
    like: Any  # one state as it was given, which may lend the result its coordinates
    variables: NamedVariables | None

    @classmethod
    def of(cls, model: StateSpaceModel) -> "Start":
        given = [part is not None for part in (model.initial_mean, model.initial_covariance)]
        if given != [model.initial_ensemble is None] * 2:
            raise InputError(
                "give the model initial_mean and initial_covariance, or else initial_ensemble alone"
            )
        if model.initial_ensemble is not None:
            return cls._of_ensemble(model.initial_ensemble)
        like, covariance, variables = model.initial_mean, model.initial_covariance, None
        if isinstance(like, xr.Dataset):
            variables = NamedVariables.of(like)
            like, covariance = (
                variables.flat("initial_mean", like),
                variables.flat("initial_covariance", covariance),
            )
        mean = finite_numbers("initial_mean", like)
        if not mean.size or (mean.ndim > 1 and not hasattr(like, "dims")):
            raise InputError(
                f"initial_mean has the shape {mean.shape}; give a vector, with one value a component"
            )
        checked = as_covariance("initial_covariance", covariance, mean.size, definite=False)
        return cls(mean.ravel(), checked, None, like, variables)

    @classmethod
    def _of_ensemble(cls, given: Any) -> "Start":
        like, variables = None, None
        if isinstance(given, xr.Dataset):
            if not all("member" in array.dims for array in given.values()):
                raise InputError("each variable of initial_ensemble needs the dimension member")
            given = given.transpose("member", ...)
            variables = NamedVariables.of(given.isel(member=0, drop=True))
            given = variables.pack("initial_ensemble", given, (given.sizes["member"],))
        elif isinstance(given, xr.DataArray) and given.ndim > 1:
            given = given.transpose("member", ...) if "member" in given.dims else given
            like, given = given[0], given.values.reshape(len(given), -1)
        members = finite_numbers("initial_ensemble", given)
        if not isinstance(members, np.ndarray) or members.ndim != 2 or len(members) < 2 or not members.size:
            raise InputError(
                f"initial_ensemble has the shape {members.shape}; give a row for each of two or more members"
            )
        return cls(
            members.mean(axis=0), DiagonalCovariance(np.zeros(members.shape[1])), members, like, variables
        )

    def flat(self, label: str, value: Any, missing: float | None = None) -> Any:
        return self.variables.flat(label, value, missing) if self.variables else value

    def positions(self, given: Any) -> Any:
        """A mapping has each variable's own, in the order of its flattened values."""
        if not (self.variables and isinstance(given, Mapping)):
            return given
        parts = []
        for name, part in self.variables.parts("positions", given):
            points, size = finite_numbers("positions", part), self.variables.templates[name].size
            parts.append(points.reshape(size, -1) if points.size and not points.size % size else points[:0])
            if parts[-1].shape != (size, *parts[0].shape[1:]):
                raise InputError(
                    f"positions of {name} need a row for each of its {size} values, on the same axes"
                )
        return np.concatenate(parts)

    def bounds(self, given: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """The least and the most of each component."""
        if given is None:
            return None
        try:
            if isinstance(given, Mapping):
                given = [{name: _or(pair, end) for name, pair in given.items()} for end in (0, 1)]
            ends = (self.flat("bounds", _or(given, end), _UNBOUNDED[end]) for end in (0, 1))
            lower, upper = (
                np.broadcast_to(np.ravel(np.asarray(end, float)), self.mean.shape) for end in ends
            )
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(
                f"bounds must be a pair (lower, upper), each None, a number or {len(self.mean)} of them"
            ) from None
        if not (lower <= upper).all():
            raise InputError(
                f"bounds leave no room at index {(lower <= upper).argmin()}; give (lower, upper)"
            )
        return lower, upper


_UNBOUNDED = (-np.inf, np.inf)


def _or(pair: Any, end: int) -> Any:
    lower, upper = pair
    return _UNBOUNDED[end] if (one := (lower, upper)[end]) is None else one
