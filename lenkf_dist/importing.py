"""Importing what is heavy, once it is needed."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


@contextmanager
def collector_paused() -> Iterator[None]:
    """For importing and compiling, which would spend a sixth of their time looking for garbage."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


@collector_paused()
def imported(module: str, name: str) -> Any:
    return getattr(import_module(module), name)
