"""The errors and the warning that the package raises on purpose, and how their messages name options.

A message names an option as `kw.step_size`, or with a value as `kw("scheme", "paper")`. That leaves a mark
in the text, which is shown as a keyword in Python and as a flag by the command. Errors and warnings do so
themselves; other text, such as a log line or an attribute, goes through `spelled`.
"""

import json
import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

# No path can hold a NUL, and Unicode keeps U+FDD0 out of all text, so a user's words never look like this.
_MARK = re.compile("\0\ufdd0(\\w+)=(.*?)\0")
_shows_flags = False


class _Marker:
    def __call__(self, name: str, value: Any = None) -> str:
        return f"\0\ufdd0{name}={json.dumps(value, default=str)}\0"

    def __getattr__(self, name: str) -> str:
        if name.startswith("_"):
            raise AttributeError(name)
        return self(name)


kw = _Marker()


def as_flag(name: str, value: Any = None) -> str:
    flag = "--" + "no-" * (value is False) + name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return flag
    word = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return flag + ("=" if word.startswith("-") else " ") + shlex.quote(word)


def as_keyword(name: str, value: Any = None) -> str:
    shown = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else value
    return f"`{name}`" if value is None else f"`{name}={shown}`"


def spelled(text: str, *, as_flags: bool | None = None) -> str:
    """`text` with its marks as the caller knows them."""
    spell = as_flag if (_shows_flags if as_flags is None else as_flags) else as_keyword
    return _MARK.sub(lambda mark: spell(mark[1], json.loads(mark[2])), text)


@contextmanager
def showing_flags() -> Iterator[None]:
    global _shows_flags
    before, _shows_flags = _shows_flags, True
    try:
        yield
    finally:
        _shows_flags = before


class _Message(Exception):
    """It keeps its marks as an attribute, which a pickle carries from a worker to the command."""

    def __init__(self, *args: Any) -> None:
        self.marked = str(Exception(*args))
        super().__init__(*(spelled(arg) if isinstance(arg, str) else arg for arg in args))

    def __str__(self) -> str:
        return spelled(self.marked) if _shows_flags else super().__str__()


class LenkfError(_Message):
    """Base of every error whose message is meant for the user."""

    exit_status = 1


class InputError(LenkfError, ValueError):
    """A file, an argument or a model cannot be used as given."""

    exit_status = 2


class RunError(LenkfError, RuntimeError):
    """A run that started could not finish."""


class DivergenceError(RunError):
    """The ensemble blew up under the given settings."""

    exit_status = 2


class LenkfWarning(_Message, UserWarning):
    """The result stands, but the user should know something about it."""


def warn(message: str) -> None:
    warnings.warn(message, LenkfWarning, stacklevel=3)


def import_extra(module: str, extra: str, user: str = "this cluster") -> ModuleType:
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # the second, if a compiled library is absent
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{user} needs {module} ({reason}); install lenkf-dist with its [{extra}] extra: "
            f"pip install 'lenkf-dist[{extra}]'"
        ) from None


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Put the file's name before the message of any refusal."""
    try:
        yield
    except InputError as error:
        if label in error.marked:
            raise
        raise InputError(f"{label}: {error.marked}") from None


@contextmanager
def distant_dates_allowed() -> Iterator[None]:
    """Silence xarray's note that dates outside NumPy's range become cftime objects, which is what we want."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unable to decode time axis|Ambiguous reference date")
        yield
