"""Kernels run without a cache, and never from a stale one."""

import errno
import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching

import lenkf_dist
from lenkf_dist import compiled

SOURCES = {
    "__init__": "",
    "constants": "SCALE = 2",
    "unrelated": "",
    "inner": """
from lenkf_dist.compiled import compiled
from .constants import SCALE
@compiled
def scaled(x):
    return SCALE * x + 0
""",
    "outer": """
from lenkf_dist.compiled import compiled
from toy_kernels import inner
@compiled(nogil=True)
def plain(x):
    return inner.scaled(x)
@compiled
def each(x):
    return inner.scaled(x[0]) * x
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "toy_kernels"
    folder.mkdir()
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    return folder


def imported():
    """The kernels as a new process sees them."""
    for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
        del sys.modules[name]
    compiled._stamp.cache_clear()
    compiled._read.cache_clear()
    return importlib.import_module("toy_kernels.outer")


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def disk_full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_the_cache_is_used_until_something_that_a_kernel_imports_changes(package):
    def answers():
        kernels = imported()
        return kernels.plain(1), kernels.each(np.ones(1))[0], bool(kernels.plain.stats.cache_hits)

    assert answers() == (2, 2, False)
    assert list(package.glob("__pycache__/outer.each*.nbc"))
    (package / "unrelated.py").write_text("edited = True")
    assert answers() == (2, 2, True)
    edit(package / "inner.py", "+ 0", "+ 1")
    assert answers() == (3, 3, False)
    edit(package / "constants.py", "2", "5")
    assert answers() == (6, 6, False)


def test_kernels_run_where_no_folder_can_be_written(package, monkeypatch):
    (package / "__pycache__").touch()  # a file in the way stops root too
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(package / "__pycache__"))
    kernels = imported()
    assert kernels.plain(1) == kernels.each(np.ones(1))[0] == 2
    assert kernels.plain.stats.cache_path is None


def test_a_write_that_failed_after_an_upgrade_does_not_bring_old_code_back(package, monkeypatch):
    assert imported().plain(1) == 2
    edit(package / "constants.py", "2", "5")
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", disk_full)
        assert imported().plain(1) == 5
    assert imported().plain(1) == 5


def test_a_process_that_outlives_an_upgrade_does_not_pass_its_code_on(package):
    old = imported()
    edit(package / "constants.py", "2", "5")
    assert old.plain(1) == 2
    assert imported().plain(1) == 5


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(package, suffix):
    imported().plain(1)
    for path in package.glob(f"__pycache__/*.{suffix}"):
        path.write_bytes(path.read_bytes()[:20])
    for cached in (False, True):
        plain = imported().plain
        assert (plain(1), bool(plain.stats.cache_hits)) == (2, cached)


def test_every_kernel_is_made_by_the_one_decorator():
    direct = re.compile(r"\b(n?jit|(gu)?vectorize|cfunc)\b")
    sources = {path: path.read_text() for path in Path(lenkf_dist.__file__).parent.rglob("*.py")}
    users = [path.name for path, text in sources.items() if "numba" in text and direct.search(text)]
    assert users == ["compiled.py"]
