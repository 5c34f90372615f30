"""Refusing to average points across depths, heights or kinds of measurement unasked."""

import re
from typing import NamedTuple

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.roles import listing, words_of

_LEVEL = re.compile(
    r"depths?|deph|dep|pres|prdm|p?lev(el)?s?|layer|parameter|element|variable|pollutant|datatype"
)
# These also name a station's own height, or a measurement.
_PERHAPS_LEVEL = re.compile(r"z|pressure|press|height|hght|alt(itude)?|elev(ation)?|depth")
_QUALIFIERS = {"m", "cm", "ft", "dbar", "db", "hpa", "mb", "meters", "metres", "adjusted", "sample", "sensor"}


class Level(NamedTuple):
    name: str
    values: np.ndarray  # (points,)
    is_certain: bool  # else it counts only where it differs at one time and place


def level_named(name: str) -> bool | None:
    """Whether the name is certainly a level's, or None if it is not even perhaps one."""
    word = "".join(word for word in words_of(name) if word not in _QUALIFIERS)
    return True if _LEVEL.fullmatch(word) else False if _PERHAPS_LEVEL.fullmatch(word) else None


class LevelGuard:
    def __init__(self) -> None:
        self._firsts: dict[tuple[str, object], object] = {}

    def check(
        self, levels: list[Level], kept: np.ndarray, time: np.ndarray, *place: np.ndarray, pools: bool
    ) -> None:
        """`pools` is whether different places may be averaged. If not, each may have a level of its own."""
        for name, values, is_certain in levels:
            known = kept & (values == values) & (values != "" if values.dtype.kind == "O" else True)
            distinct, codes = np.unique(values[known], return_inverse=True)
            if distinct.size == 0:
                continue
            if is_certain and pools:
                distinct = np.union1d(
                    distinct, [self._firsts.setdefault((name, distinct.dtype.kind == "O"), distinct[0])]
                )
            if distinct.size == 1:
                continue
            keys = [column[known] for column in (place if is_certain else (time, *place))]
            order = np.lexsort(keys)
            is_same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
            if (is_certain and pools) or np.any(is_same & (np.diff(codes[order]) != 0)):
                raise InputError(_refusal(name, distinct.tolist()))


def _refusal(name: str, values: list) -> str:
    if isinstance(values[0], str):
        one = kw("sel", f"{name}={values[0]}")
        return f"its points have several values of {name} ({listing(values)}); choose one, as in {one}"
    choice = f"{values[0]:.7g}" + (f":{values[len(values) // 10]:.7g}" if len(values) > 20 else "")
    return (
        f"its points lie at several values of {name} ({listing(values, 6)}); choose a depth or level, or a "
        f"range to average, as in {kw('sel', f'{name}={choice}')}; {kw('sel', f'{name}=:')} averages them all"
    )
