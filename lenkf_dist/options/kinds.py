"""The kinds of value that options take: how each is checked, and read from a command line."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

from lenkf_dist.errors import InputError

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class Kind(NamedTuple):
    wanted: str = ""  # completes "it must be"
    accepts: Callable[[Any], bool] = lambda value: True
    convert: Callable[[Any], Any] = lambda value: value
    parse: Callable[[str], Any] | None = None  # a word of the command line, unless it stays text
    choices: Sequence[str] = ()
    many: Literal["words", "flags", "both"] | None = None  # several words after the flag, or it repeated
    is_open: bool = False  # whether it accepts words besides its choices

    def check(self, label: str, value: Any) -> Any:
        if not self.accepts(value):
            raise InputError(f"{label} must be {self.wanted}, not {value!r:.60}")
        return self.convert(value)


def whole(least: int, most: float = math.inf) -> Kind:
    span = f"of at least {least}" if math.isinf(most) else f"from {least} to {most}"
    return Kind(f"a whole number {span}", lambda n: _is(Integral, n) and least <= n <= most, int, int)


def number(
    *, above: float = -math.inf, least: float = -math.inf, below: float = math.inf, most: float = math.inf
) -> Kind:
    bounds = {"above": above, "at least": least, "below": below, "at most": most}
    span = " and".join(f" {word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound))
    return Kind(
        f"a finite number{span}",
        lambda x: _is(Real, x) and above < x < below and least <= x <= most,
        float,
        float,
    )


def choice(*names: str) -> Kind:
    wanted = "one of " + ", ".join(name if name[0].isalpha() else repr(name) for name in names)
    return Kind(wanted, lambda name: isinstance(name, str) and name in names, choices=names)


def also(kind: Kind, other: str, is_other: Callable[[Any], bool]) -> Kind:
    """In Python the value may be something else too, which is passed on as it is."""
    return kind._replace(
        wanted=f"{kind.wanted}, or {other}",
        accepts=lambda value: is_other(value) or kind.accepts(value),
        convert=lambda value: value if is_other(value) else kind.convert(value),
    )


def several(kind: Kind) -> Kind:
    """One value or more, as a tuple."""

    def items(value: Any) -> list[Any]:
        value = value.tolist() if hasattr(value, "tolist") else value
        return list(value) if isinstance(value, Sequence) else [value]

    return kind._replace(
        wanted=f"{kind.wanted}, or a list of them",
        accepts=lambda value: bool(items(value)) and all(map(kind.accepts, items(value))),
        convert=lambda value: tuple(map(kind.convert, items(value))),
        many="words",
    )


def instance_of(name: str) -> Callable[[Any], bool]:
    """By the class's name, since importing it would make the command wait for NumPy."""
    return lambda value: any(base.__name__ == name for base in type(value).__mro__)


def is_distribution(value: Any) -> bool:
    """One of SciPy's that is continuous: frozen, a random variable, or the multivariate normal."""
    return any(hasattr(value, name) for name in ("icdf", "cov_object")) or (
        hasattr(value, "ppf") and hasattr(value, "pdf") and not callable(value)
    )


def is_own_prior(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        laws = value.values() if isinstance(value, Mapping) else value
        return bool(laws) and all(law is None or is_distribution(law) for law in laws)
    return is_distribution(value) or (callable(value) and not hasattr(value, "rvs"))


def is_dotted_name(value: Any) -> bool:
    """package.module:name"""
    parts = value.split(":") if isinstance(value, str) else []
    return len(parts) == 2 and all(word.isidentifier() for part in parts for word in part.split("."))


def number_or_false(word: str) -> float | bool:
    return False if word.lower() == "false" else float(word)


def modules_in(folder: str) -> list[str]:
    """The public modules of a folder of this package, without importing them."""
    return sorted(path.stem for path in (Path(__file__).parents[1] / folder).glob("[!_.]*.py"))


def _is(kind: type, value: Any) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _bytes(size: Any) -> float:
    from dask.utils import parse_bytes

    try:
        return float(parse_bytes(size))
    except (ValueError, AttributeError, OverflowError):
        return math.nan


def _levels(levels: Any) -> list[float]:
    """Distinct and ascending, from one number, several, or text with commas. Empty if any is no level."""
    words = levels.split(",") if isinstance(levels, str) else levels
    try:
        numbers = {float(word) for word in ([words] if isinstance(words, Real) else words)}
    except (TypeError, ValueError):
        return []
    return sorted(numbers) if all(0 < number < 1 for number in numbers) else []


def _names(names: Any) -> list[str]:
    return [str(name) for name in ([names] if isinstance(names, str | Integral) else names)]


def _is_delimiter(text: Any) -> bool:
    mark = DELIMITER_NAMES.get(text, text) if isinstance(text, str) else ""
    return len(mark) == 1 and mark.isascii() and mark not in '"\r\n'


def _is_encoding(name: Any) -> bool:
    try:
        "".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True


ANY = Kind()  # only the data can tell whether it is right
WORDS, REPEATED = Kind(many="words"), Kind(many="flags")
NAMES = Kind("a name or a list of them", lambda x: isinstance(x, Iterable | Integral), _names, many="both")
POSITIVE, SHARE = number(above=0), number(above=0, below=1)
BOUND = Kind("a number", lambda x: _is(Real, x) and not math.isnan(x), float, float)
LEVELS = Kind("levels between 0 and 1, such as 0.05,0.5,0.95", lambda levels: bool(_levels(levels)), _levels)
SWITCH = Kind("true or false", lambda value: not getattr(value, "ndim", 0) and value in (0, 1), bool)
# A smaller number has surely lost its unit.
SIZE = Kind("a size such as 4GB or 500MiB", lambda size: _bytes(size) >= 1e6, _bytes)
DELIMITER = Kind("one character, 'tab' or 'space'", _is_delimiter)
ENCODING = Kind("a known one, such as utf-8, cp1252 or shift_jis", _is_encoding)
