"""The errors and the warning that the package raises on purpose."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class LenkfError(Exception):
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


class LenkfWarning(UserWarning):
    """The result stands, but the user should know something about it."""


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Put the file's name before the message of any refusal."""
    try:
        yield
    except InputError as error:
        if label in str(error):
            raise
        raise InputError(f"{label}: {error}") from None


@contextmanager
def distant_dates_allowed() -> Iterator[None]:
    """Silence xarray's note that dates outside NumPy's range become cftime objects, which is what we want."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unable to decode time axis|Ambiguous reference date")
        yield
