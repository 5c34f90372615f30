"""Checks on settings. Messages name the flag, which is the keyword with dashes."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from lenkf_dist.errors import InputError


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag(name)} must be one of {', '.join(choices)}, not {value!r}")
    return value


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{flag(name)} must be a whole number {span}, not {value!r}")
    return int(value)


def check_seed(value: Any) -> int:
    return check_integer("seed", value, 0, 2**63 - 1)


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
    most: float = math.inf,
) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and above < value < below and least <= value <= most):
        bounds = {"above": above, "at least": least, "below": below, "at most": most}
        span = " and".join(f" {word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound))
        raise InputError(f"{flag(name)} must be a finite number{span}, not {value!r}")
    return float(value)
