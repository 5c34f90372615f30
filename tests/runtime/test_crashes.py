"""A crash or a full disk at each write of a run, from claiming the output to publishing it."""

import errno
import os
import shutil
import threading
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from runtime.walk import Walk, contents, run_walk

from lenkf_dist import InputError, RunError
from lenkf_dist.outputs import check_output, exclusive, staged_output

WALK = Walk(rounds=2, shards=2)
pytestmark = pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")


def intercept(monkeypatch, names, before):
    """Call `before(name, *args)` ahead of each of these functions of `os`."""

    def wrap(name, original):
        def wrapped(*args, **keywords):
            before(name, *args)
            return original(*args, **keywords)

        return wrapped

    for name in names:
        monkeypatch.setattr(os, name, wrap(name, getattr(os, name)))


def crash_states(folder, work):
    """Each distinct state in which a kill during `work` could leave the files of `folder`."""
    states, lock = {}, threading.Lock()

    def photograph(_, *paths):
        if ".skeleton" in str(paths[-1]):  # Zarr's threads are writing there
            return
        with lock:
            files = contents(folder)
            # Drafts and half-removed rubbish are never read, so one state stands for all their forms.
            key = {
                path: content
                for path, content in files.items()
                if not any(part.endswith((".draft", ".skeleton", ".rubbish")) for part in path.parts)
            }
            states.setdefault(frozenset(key.items()), files)

    with pytest.MonkeyPatch.context() as patch:
        intercept(patch, ("rename", "replace", "unlink"), photograph)
        work()
    return list(states.values())


def restored(files, folder):
    shutil.rmtree(folder)
    folder.mkdir()
    for path, content in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)


def assert_honest(output, *finished):
    """Whatever is at the output is one of the finished results, or says that it is not."""
    if output.exists():
        with xr.open_dataset(output, engine="zarr" if output.is_dir() else "netcdf4") as found:
            assert found.status == "unfinished" or any(found.identical(result) for result in finished)


@pytest.mark.parametrize(
    ("name", "earlier", "options"),
    [
        ("a.zarr", None, {}),
        ("a.zarr", replace(WALK, rounds=1), {"resume": True}),
        ("a.zarr", replace(WALK, seed=1), {"overwrite": True}),
        ("a.nc", replace(WALK, seed=1), {"overwrite": True}),
    ],
    ids=["new", "lengthened", "replaced", "netcdf"],
)
def test_a_crash_anywhere_leaves_a_run_that_resumes(tmp_path, name, earlier, options):
    output, expected = tmp_path / name, run_walk(WALK)
    old = [run_walk(earlier, output=output)] if earlier else []
    interval = 60 if earlier else 0
    states = crash_states(
        tmp_path, lambda: run_walk(WALK, output=output, checkpoint_seconds=interval, **options)
    )
    assert len(states) > 10
    for files in states:
        restored(files, tmp_path)
        assert_honest(output, expected, *old)
        try:
            result = run_walk(WALK, output=output, resume=True)
        except InputError as refusal:  # the replacement had not yet said what it was
            assert "`seed` was 1" in str(refusal)
            assert not any("replacement" in path.parts and path.name == "manifest.json" for path in files)
            continue
        xr.testing.assert_identical(result, expected)
        assert sorted(path.name for path in tmp_path.iterdir()) == [name, f"{name}.checkpoint"]


def test_a_full_disk_at_each_write_leaves_a_run_that_resumes(tmp_path):
    expected, hit = run_walk(WALK), set()
    for fault in count():
        output, writes = tmp_path / f"{fault}.zarr", count()

        def fill_up(_, source, target, writes=writes, fault=fault):
            # Once full, the disk stays full. The skeleton's many files fail alike, so one stands for all.
            is_counted = ".skeleton" not in str(source) or str(source).endswith(".skeleton/zarr.json")
            if is_counted and next(writes) >= fault:
                hit.add(Path(target).name)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with pytest.MonkeyPatch.context() as patch:
            intercept(patch, ["replace"], fill_up)
            try:
                run_walk(WALK, output=output, checkpoint_seconds=0)
                break
            except RunError as error:
                assert "is full" in str(error)
        assert_honest(output, expected)
        assert not list(tmp_path.rglob("*.draft"))
        xr.testing.assert_identical(run_walk(WALK, output=output, resume=True), expected)
    assert {"manifest.json", "c.0.0", "round-2-piece-1.npz", "latest.json", "zarr.json", "finished"} <= hit


def test_a_checkpoint_commits_only_what_is_synced(tmp_path, monkeypatch):
    """A power cut keeps a file only if its content was synced, and then its folder."""
    synced, unsafe, commits = set(), set(), []

    def watch(name, *args):
        if name == "fsync":
            synced.add(inode := os.fstat(args[0]).st_ino)
            unsafe.discard(inode)
        elif ".skeleton" not in str(args[1]):
            source, target = map(Path, args)
            assert source.stat().st_ino in synced
            synced.remove(source.stat().st_ino)
            if target.name == "latest.json" or target == tmp_path / "a.zarr/zarr.json":
                commits.append(set(unsafe))
            unsafe.add(target.parent.stat().st_ino)

    intercept(monkeypatch, ["fsync", "replace", "rename"], watch)
    run_walk(WALK, output=tmp_path / "a.zarr", checkpoint_seconds=0, fit=lambda: {"offset": np.ones(1)})
    assert commits == [set()] * 4  # two checkpoints, dropping the spare one, and the finished result


def test_a_crash_while_replacing_a_store_keeps_one_of_the_two_whole(tmp_path):
    def write(text):
        with staged_output(tmp_path / "a.zarr", overwrite=True) as draft:
            draft.mkdir()
            for name in ("zarr.json", "values"):
                (draft / name).write_text(text)

    write("old")
    for files in crash_states(tmp_path, lambda: write("new")):
        restored(files, tmp_path)
        with exclusive(tmp_path / "a.zarr"):
            assert list(contents(tmp_path / "a.zarr").values()) in ([b"old"] * 2, [b"new"] * 2)


def test_outputs_that_would_do_harm_are_refused(tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").touch()
    os.mkfifo(tmp_path / "pipe")
    for name, message in [("notes", "not a Zarr store"), ("pipe", "device or a pipe")]:
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name, overwrite=True)
    with pytest.raises(InputError, match="would overwrite the input"):
        check_output(tmp_path / "notes/a.txt", overwrite=True, inputs=[tmp_path / "notes/a.txt"])
    with pytest.raises(InputError, match="mounted file system"):
        run_walk(WALK, output="memory://a.zarr")
