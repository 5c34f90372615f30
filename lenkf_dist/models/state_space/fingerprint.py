"""Digests of a model and its observations, by which a resume sees that they have changed.

A function is known by its own code and by what it returns for one trial state. The data that it
holds are left out, because a forcing series has to grow with the observations.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import MISSING, Field, dataclass, fields
from functools import partial
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
from scipy import sparse

from lenkf_dist.core.method import OURS
from lenkf_dist.models.state_space.definition import StateSpaceModel
from lenkf_dist.models.state_space.functions import UserFunction
from lenkf_dist.models.state_space.system import System

# Every checkpoint has a digest of these. Never add to them.
_FIRST_FIELDS = {
    "propagate",
    "initial_mean",
    "initial_covariance",
    "model_noise",
    "observe",
    "observation_noise",
}
_FIRST_FIELDS |= {"parameters", "positions", "period", "vectorised"}
_RANDOM = "random"


@dataclass(frozen=True)
class Trial:
    system: System

    def digests(self, _: object = None) -> dict[str, str]:
        """This calls the user's functions, so it belongs on a worker."""
        system, observation = self.system, self.system.series[0]
        normals = np.random.default_rng(0).standard_normal((1, system.size))
        state = system.initial_mean + normals * np.sqrt(system.initial_covariance.variances) / 10
        digests = {}
        count = len(observation.values)
        if count and isinstance(observe := (sensor := system.sensor(0, observation)).observe, UserFunction):
            values = observation.values if sensor.is_law else None
            digests[f"what the model's {observe.name} returns"] = _behaviour(
                partial(observe, state, count, 0, None, values, rows=np.arange(count))
            )
        if system.stages > 1:
            digests["what the model's propagate returns"] = _behaviour(
                partial(system.propagate, 1, range(1), state)
            )
        return digests

    def repeatable_digests(self) -> dict[str, str] | None:
        """None if a function has randomness or a memory of its own."""
        return None if _RANDOM in (digests := self.digests()).values() else digests


def all_digests(system: System, times: np.ndarray, trial: dict[str, str]) -> dict[str, str]:
    """In an order that new stages only extend."""
    digests = {
        f"the model's {name}": OURS if _is_ours(part) else _digest(part)
        for name, part in _parts(system.model)
    }
    for stage, time in enumerate(times):
        observation = system.series[stage]
        digests[f"stage {stage}"] = _digest(
            str(time), observation.values, observation.observe, observation.noise
        )
        if stage == 0:
            digests |= trial
    return digests


def _parts(model: StateSpaceModel) -> Iterator[tuple[str, Any]]:
    """A field that a later release added counts only if it is used, so older checkpoints still match."""
    later = {field.name: field for field in fields(StateSpaceModel) if field.name not in _FIRST_FIELDS}
    for name, part in vars(model).items():
        if name not in later or not _is_default(part, later[name]):
            yield name, part


def _is_default(part: Any, field: Field) -> bool:
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return type(part) is type(default) and part == default


def _is_ours(part: Any) -> bool:
    """Such a function is known by what it returns alone."""
    return callable(part) and str(getattr(_unwrapped(part), "__module__", "")).partition(".")[0] == OURS


def _unwrapped(function: Any) -> Any:
    return getattr(function, "func", None) or getattr(function, "py_func", None) or function


def _behaviour(call: Callable[[], np.ndarray]) -> str:
    first = call()
    if not np.array_equal(first, call()):
        return _RANDOM
    # Few digits, so that another processor's rounding is not a change.
    mantissas, exponents = np.frexp(np.where(np.abs(first) < 1e-12 * np.abs(first).max(initial=0), 0, first))
    return _digest(np.ldexp(mantissas.round(5), exponents))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(b"|".join(map(_content, parts))).hexdigest()[:16]


def _content(part: Any) -> bytes:
    if isinstance(part, CodeType):
        return b"|".join([part.co_code, repr(part.co_names).encode(), *map(_constant, part.co_consts)])
    if callable(part):
        inner = _unwrapped(part)
        code = getattr(inner, "__code__", None) or getattr(type(inner).__call__, "__code__", None)
        return _content(code or getattr(inner, "__name__", ""))
    if sparse.issparse(part):
        rows = sparse.csr_array(part, copy=True)
        rows.sum_duplicates()
        return b"|".join(map(_content, (rows.shape, rows.indptr, rows.indices, rows.data)))
    if hasattr(part, "items") and not hasattr(part, "shape"):
        if all(isinstance(value, Real) for value in part.values()):
            return repr(sorted((name, float(value)) for name, value in part.items())).encode()
        return b"|".join(repr(name).encode() + _content(value) for name, value in part.items())
    if part is None or isinstance(part, str):
        return repr(part).encode()
    try:
        values = np.asarray(part, float)
    except (TypeError, ValueError):  # a pair of unlike parts
        return b"|".join(map(_content, part))
    return repr(values.shape).encode() + np.where(np.isnan(values), np.nan, values).tobytes()


def _constant(value: Any) -> bytes:
    if isinstance(value, CodeType):
        return _content(value)
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value).encode()
