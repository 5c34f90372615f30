"""Compiling the field's kernels on a second core, in the first job after installing.

A helper process goes through the kernels of a usual job from the last to the first, and leaves them in
Numba's cache. The job compiles as ever, from the first, and finds the rest there. Neither waits, so a
list that is out of date only makes the first job slower. `make kernels` writes the list.
"""

import hashlib
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from lenkf_dist.importing import collector_paused, same_path
from lenkf_dist.runtime.orphans import ending_with

KERNELS = Path(__file__).with_name("field_kernels.txt")

_LEAST_MEMORY = 2e9


@contextmanager
def precompiling() -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):
            if (marker := _marker()) and not marker.exists() and _has_room():
                helper = subprocess.Popen(
                    [sys.executable, "-m", __name__, marker, str(os.getpid())],
                    env=os.environ | same_path() | {"OPENBLAS_NUM_THREADS": "1"},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                stack.callback(helper.wait)
                stack.callback(helper.kill)  # the next job goes on from where it was
        yield


def listed() -> list[tuple[str, str]]:
    """Each kernel's module:name and its types, in the order of first use."""
    lines = (line.partition(" ") for line in KERNELS.read_text().splitlines() if not line.startswith("#"))
    return [(name, types) for name, _, types in lines]


def parsed(types: str) -> tuple[Any, ...]:
    from numba.core.sigutils import normalize_signature

    return tuple(normalize_signature(types)[0])


def _marker() -> Path | None:
    """A file that says that this installation has been compiled, where Numba keeps its cache."""
    numba = find_spec("numba")
    stamps = [KERNELS.stat().st_mtime_ns, numba and numba.origin and Path(numba.origin).stat().st_mtime_ns]
    name = hashlib.sha256(repr((KERNELS, sys.version, stamps)).encode()).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  # never raises
    for folder in (os.environ.get("NUMBA_CACHE_DIR"), KERNELS.with_name("__pycache__"), Path(home, "numba")):
        if folder:
            nearest = next(one for one in (Path(folder), *Path(folder).absolute().parents) if one.exists())
            if nearest.is_dir() and os.access(nearest, os.W_OK):
                return Path(folder, f"lenkf-compiled-{name}").absolute()
    return None


def _has_room() -> bool:
    from lenkf_dist.runtime.memory import machine_bytes

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > 1 and machine_bytes() > _LEAST_MEMORY


@collector_paused()
def _compile_all(marker: Path) -> None:
    for name, types in reversed(listed()):
        with suppress(Exception):  # the job meets any real fault itself
            resolve_name(name).compile(parsed(types))
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.touch()


if __name__ == "__main__":
    with ending_with(int(sys.argv[2])):
        _compile_all(Path(sys.argv[1]))
    os._exit(0)  # taking the libraries apart would keep a core from the job
