"""Calling a user's function, so that whatever goes wrong is reported by stage and member."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.errors import DivergenceError, InputError, RunError
from lenkf_dist.models.state_space.deadline import Overdue, within
from lenkf_dist.models.state_space.variables import NamedVariables

_IMPOSSIBLE = -1e100  # stands in for a log density of −∞, so that differences stay finite
_ONE_AT_A_TIME = "; for a function of one state at a time, set vectorised=False"


@dataclass(frozen=True)
class Calling:
    vectorised: bool
    timeout: float | None
    seed: int = 0
    spares_members: bool = False  # whether a member that fails is given NaN, and the rest go on
    # What stands between the filter's flat states and the functions.
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    variables: NamedVariables | None = None


@dataclass(frozen=True)
class UserFunction:
    name: str
    function: Callable[..., Any]
    keywords: frozenset[str]  # those on offer that it takes
    calling: Calling

    @classmethod
    def wrap(
        cls,
        name: str,
        function: Any,
        calling: Calling,
        offered: Collection[str],
        needed: Collection[str] = (),
        takes_values: bool = False,
    ) -> "UserFunction":
        """Arguments go by name, never by position, so that a `dt` is not handed the stage."""
        if not callable(function):
            raise InputError(f"{name} must be a function of the states, not {function!r:.60}")
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # compiled functions may have none
            return cls(name, function, frozenset(needed), calling)
        named = dict([*signature.parameters.items()][1 + takes_values :])
        keywords = frozenset(needed) | set(offered).intersection(named)
        if "rng" in named and "rng" not in needed and named["rng"].default not in (None, signature.empty):
            keywords -= {"rng"}  # it has a generator of its own
        try:
            signature.bind(*[None] * (1 + takes_values), **dict.fromkeys(keywords))
        except TypeError as error:
            raise InputError(
                f"{name} cannot be called ({error}): it is given the states{', the values' * takes_values} "
                f"and, by name, {''.join(f'{one} and ' for one in needed)}any of {', '.join(offered)}"
            ) from None
        return cls(name, function, keywords, calling)

    def __call__(
        self,
        states: np.ndarray,
        width: int,
        stage: int,
        members: range | None,
        values: np.ndarray | None = None,
        /,
        **arguments: Any,
    ) -> np.ndarray:
        """(rows, width) finite values. An argument of shape (rows, 1) has a value for each row.

        Row i is of `members[i % len(members)]`. Without members, the rows are trial states, of member 0.
        With `values` the function is a log-likelihood, and the terms of missing ones are dropped.
        """
        arguments["stage"] = stage
        if "member" in self.keywords:
            arguments["member"] = np.resize(members or 0, (len(states), 1))
        if bounds := self.calling.bounds:
            states = states.clip(*bounds)
        given = {key: arguments[key] for key in self.keywords if key in arguments}
        call = _Call(self, states, width, stage, members, given, values)
        on = call.sparing if members is not None and self.calling.spares_members else call.on
        if self.calling.vectorised:
            return on(slice(0, len(states)))
        return np.vstack([on(slice(row, row + 1)) for row in range(len(states))])


@dataclass(slots=True)
class _Call:
    user: UserFunction
    states: np.ndarray
    width: int
    stage: int
    members: range | None
    arguments: dict[str, Any]
    values: np.ndarray | None

    def sparing(self, rows: slice) -> np.ndarray:
        try:
            return self.on(rows)
        except RunError:
            if rows.stop - rows.start == 1:
                return np.full((1, self.width), np.nan)
        middle = (rows.start + rows.stop) // 2
        return np.vstack([self.sparing(slice(rows.start, middle)), self.sparing(slice(middle, rows.stop))])

    def on(self, rows: slice) -> np.ndarray:
        try:
            returned = self._attempt(rows)
        except Overdue:
            raise RunError(
                f"{self._where(rows)} did not return within {self.user.calling.timeout:g} s; "
                "mend it, or raise the timeout"
            ) from None
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            rows, cause = self._first_to_raise(rows, error)
            message = f"{self._where(rows)} raised {type(cause).__name__}: {cause}"
            raise RunError(message + _ONE_AT_A_TIME * self._takes_one_state(rows)) from cause
        return self._checked(returned, rows)

    def _attempt(self, rows: slice) -> Any:
        function, calling = self.user.function, self.user.calling
        # A copy, because the function may work in place and a retry needs the original.
        states = self.states[rows].copy() if calling.vectorised else self.states[rows.start].copy()
        arguments = self.arguments and {
            key: self._of_rows(value, rows) for key, value in self.arguments.items()
        }
        if "rng" in self.user.keywords and "rng" not in arguments:
            arguments = arguments | {"rng": self._generator(rows.start)}
        given: list[Any] = [calling.variables.unpack(states) if calling.variables else states]
        given += [] if self.values is None else [self.values.copy()]
        if calling.timeout is None:
            return function(*given, **arguments)
        return within(calling.timeout, lambda: function(*given, **arguments))

    def _generator(self, row: int) -> np.random.Generator:
        """Keyed by the first row's member, and by which of that member's samples it is."""
        sample, place = divmod(row, len(members := self.members or range(1)))
        return generator(self.user.calling.seed, Stream.PROPAGATOR, self.stage, members[place], sample)

    def _takes_one_state(self, rows: slice) -> bool:
        """Whether a function that failed on rows of states was written for a single one."""
        if not self.user.calling.vectorised:
            return False
        single = replace(self, user=replace(self.user, calling=replace(self.user.calling, vectorised=False)))
        try:
            return np.shape(single._attempt(slice(rows.start, rows.start + 1))) == (self.width,)
        except (Exception, SystemExit):
            return False

    def _of_rows(self, value: Any, rows: slice) -> Any:
        if getattr(value, "ndim", 0) < 2:
            return value
        return value[rows].copy() if self.user.calling.vectorised else value[rows].item()

    def _first_to_raise(self, rows: slice, error: BaseException) -> tuple[slice, BaseException]:
        """Halve the rows for as long as one half fails in the same way."""
        if self.members is not None and rows.stop - rows.start > 1:
            middle = (rows.start + rows.stop) // 2
            for half in (slice(rows.start, middle), slice(middle, rows.stop)):
                try:
                    self._attempt(half)
                except (Exception, SystemExit) as again:
                    if type(again) is type(error):
                        return self._first_to_raise(half, error)
        return rows, error

    def _checked(self, returned: Any, rows: slice) -> np.ndarray:
        count, calling = rows.stop - rows.start, self.user.calling
        if calling.variables and self.user.name == "propagate":
            label = f"what propagate returned at stage {self.stage}"
            returned = calling.variables.pack(label, returned, (count,) * calling.vectorised)
        values = returned
        if not (type(returned) is np.ndarray and returned.dtype == np.float64):
            try:
                if returned is None or np.iscomplexobj(returned):
                    raise TypeError
                values = np.ma.filled(np.ma.asarray(returned, float), np.nan)
            except (TypeError, ValueError):
                raise InputError(f"{self._where(rows)} returned {returned!r:.60}, not real numbers") from None
        shape = (count, self.width) if self.user.calling.vectorised else (self.width,)
        if values.shape != shape and not (self.width == 1 and values.shape == shape[:-1]):
            raise InputError(
                f"{self.user.name} returned the shape {values.shape} at stage {self.stage}, "
                f"where {shape} is needed{_ONE_AT_A_TIME * self.user.calling.vectorised}"
            )
        # The function may hand back a buffer that it fills again at the next call.
        values = np.array(values, order="C").reshape(count, self.width)
        if self.values is not None:
            values = np.where(np.isnan(self.values), 0, np.maximum(values, _IMPOSSIBLE))
        if np.count_nonzero(np.isfinite(values)) < values.size:
            row, column = np.argwhere(~np.isfinite(values))[0]
            place = self._where(slice(rows.start + row, rows.start + row + 1))
            raise DivergenceError(
                f"{place} returned {values[row, column]} "
                f"at index {column}, from a state as large as {np.abs(self.states[rows][row]).max():.3g}; "
                "check the model's time step and the range of states that it accepts"
            )
        return values if self.values is None else values[:, ~np.isnan(self.values)]

    def _where(self, rows: slice) -> str:
        place = f"{self.user.name}, at stage {self.stage}"
        if self.members is None:
            return f"{place},"
        found = np.resize(self.members, len(self.states))[rows]
        first, last = found.min(), found.max()
        return f"{place} for member {first}," if first == last else f"{place} for members {first} to {last},"
