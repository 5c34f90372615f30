"""Importing what is heavy, once it is needed."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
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


def same_path() -> dict[str, str]:
    """Variables with which a new interpreter finds the modules that this one does, and no other copy."""
    path = os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path)
    return {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}
