"""The one way to compile a kernel: Numba, with a cache that is optional and never stale.

Numba's own cache raises when no folder can be written, and it notices edits to a kernel's own file only,
although the kernels and constants of other files are compiled in.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from lenkf_dist.importing import collector_paused


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate as `numba.njit` does."""
    if function is None:
        return partial(compiled, **options)
    options["no_cfunc_wrapper"] = True  # no kernel is passed as a value
    kernel: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write, or no source to compare
        kernel._cache = _Cache(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        kernel.compile = collector_paused()(kernel.compile)
    return kernel


def lean(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """For a kernel that allocates nothing. Reference counts are slow both to compile and to run."""
    return compiled(function, nogil=True, error_model="numpy", _nrt=False, **options)


class _Cache(FunctionCache):
    """A damaged file or a full disk costs a compilation, never the run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _StampedIndex(
            self._cache_path, self._impl.filename_base, _stamp(function.__module__)
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import and register all that it can compile, which takes far longer than loading.
        # Only a kernel that hashed text would need that.
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling raises nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _StampedIndex(IndexDataCacheFile):
    """Each entry says what it is: after a race or a failed write, the index points at other code."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        return entry[2] if entry and entry[:2] == (self._source_stamp, key) else None


@cache
def _stamp(module: str) -> str:
    """A digest of a module and of all that it imports from its package, directly or not."""
    package = module.partition(".")[0]
    folder = Path(sys.modules[package].__path__[0]).parent
    digests: dict[str, bytes] = {}
    waiting = {module}
    while waiting:
        name = waiting.pop()
        digests[name], imports = _read(folder, name)
        waiting |= {other for other in imports if other.partition(".")[0] == package} - digests.keys()
    if not digests[module]:
        raise FileNotFoundError(module)
    return hashlib.sha256(repr((np.__version__, sorted(digests.items()))).encode()).hexdigest()


@cache
def _read(folder: Path, module: str) -> tuple[bytes, set[str]]:
    """A module's digest and the names that it imports. Both are empty if the name is not a module's."""
    base = folder.joinpath(*module.split("."))
    for path, parent in (
        (base / "__init__.py", module),
        (base.with_suffix(".py"), module.rpartition(".")[0]),
    ):
        if path.is_file():
            source, imports = path.read_bytes(), set()
            # A kernel cannot see what a function or a class imports.
            top = [
                s
                for s in _parsed_for_imports(source).body
                if not isinstance(s, ast.FunctionDef | ast.ClassDef)
            ]
            for node in ast.walk(ast.Module(top, [])):
                if isinstance(node, ast.Import):
                    imports |= {alias.name for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    origin = resolve_name("." * node.level + (node.module or ""), parent)
                    imports |= {origin, *(f"{origin}.{alias.name}" for alias in node.names)}
            return hashlib.sha256(source).digest(), imports
    return b"", set()


def _parsed_for_imports(source: bytes) -> ast.Module:
    """Only as far as the first definition, if nothing later can import: parsing is slow."""
    head, *rest = re.split(rb"(?m)^(?:def |class |@)", source, maxsplit=1)
    with suppress(SyntaxError):  # the cut fell in a string
        if not re.search(rb"(?m)^(?:from|import|if|try|with|for)\b", b"".join(rest)):
            return ast.parse(head)
    return ast.parse(source)
