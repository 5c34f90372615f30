"""The helper that compiles the field's kernels during a first job."""

import inspect
import os
import subprocess
import sys
import time
from contextlib import suppress
from pkgutil import resolve_name

import psutil
import pytest

from lenkf_dist.runtime import precompiling


def test_the_list_names_todays_kernels():
    """If this fails, run `make kernels`."""
    assert precompiling.listed()
    for name, types in precompiling.listed():
        assert len(inspect.signature(resolve_name(name).py_func).parameters) == len(
            precompiling.parsed(types)
        )


def test_a_job_finds_what_the_helper_has_compiled_although_the_list_has_a_stale_line(tmp_path):
    name, types = precompiling.listed()[-1]
    (tmp_path / "list").write_text(f"{name} {types}\nlenkf_dist.gone:kernel (int64,)\n")
    script = f"""
import sys, pathlib
from lenkf_dist.runtime import precompiling as helper
helper.KERNELS = pathlib.Path(sys.argv[1], "list")
helper._compile_all(pathlib.Path(sys.argv[1], "done"))
kernel = helper.resolve_name({name!r})
assert kernel._cache.load_overload(kernel.signatures[0], kernel.targetctx)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=environment, check=True)
    assert (tmp_path / "done").exists()


@pytest.mark.parametrize("is_done", [False, True])
def test_the_helper_runs_until_one_has_finished_and_never_outlasts_its_job(is_done, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(precompiling, "_has_room", lambda: True)
    if is_done:
        precompiling._marker().touch()
    before = set(psutil.Process().children())
    with precompiling.precompiling():
        assert len(set(psutil.Process().children()) - before) == (not is_done)
    assert set(psutil.Process().children()) <= before
    assert precompiling._marker().exists() == is_done


@pytest.mark.skipif(sys.platform != "linux", reason="there is no nursery")
def test_a_killed_job_takes_the_helper_and_the_nursery_with_it(tmp_path):
    (tmp_path / "slow.py").write_text("import time\nprint('importing', flush=True)\ntime.sleep(60)")
    script = """
import sys, time
from lenkf_dist.runtime import precompiling
from lenkf_dist.runtime.clusters.nursery import ahead_of
sys.path.append(sys.argv[1])
precompiling._has_room = lambda: True
with precompiling.precompiling(), ahead_of("slow", 1):
    time.sleep(60)
"""
    command, environment = [sys.executable, "-c", script, tmp_path], {"NUMBA_CACHE_DIR": str(tmp_path)}
    with psutil.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        helpers = job.children()
        job.kill()

    def is_running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 20
    while any(map(is_running, helpers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(helpers) == 3  # with multiprocessing's resource tracker
    assert not any(map(is_running, helpers)) and not list(tmp_path.glob("lenkf-compiled-*"))
