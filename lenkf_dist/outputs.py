"""Claiming an output path, so that nothing is overwritten by accident or by a failed job."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from lenkf_dist.errors import InputError

PathLike = str | os.PathLike[str]


def beside(path: Path, suffix: str) -> Path:
    """The sibling of `path` whose name ends in `suffix`."""
    return path.with_name(path.name + suffix)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def check_output(path: Path, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that would destroy an input, or anything the user did not give up."""
    target = path.resolve()
    for source in (Path(name).resolve() for name in inputs):
        if source.is_relative_to(target) or (target.is_relative_to(source) and _is_zarr(source)):
            raise InputError(f"{path} would overwrite the input {source}; choose another output")
    if not path.exists():
        return
    if path.is_dir() and not _is_zarr(path) and any(path.iterdir()):
        raise InputError(f"{path} already exists as a folder that is not a Zarr store; choose another output")
    if not overwrite:
        raise InputError(f"{path} already exists; choose another output or pass --overwrite")


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Be the only job that writes `path`. The system frees the lock if the job is killed."""
    lock = FileLock(path.with_name(f".{path.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another job is writing {path}; wait for it or choose another output") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another output") from None
    try:
        yield
    finally:
        lock.release()


def swap_in(finished: Path, path: Path) -> None:
    """Move `finished` to `path`. What was there is removed only once its successor is in place."""
    displaced = path.with_name(f".{path.name}.replaced")
    if path.exists() and (path.is_dir() or finished.is_dir()):
        remove(displaced)
        path.rename(displaced)
    finished.replace(path)
    remove(displaced)


@contextmanager
def staged_output(output: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a scratch path that becomes `output` if the block succeeds, and vanishes if not."""
    path, inputs = Path(output), list(inputs)
    check_output(path, overwrite=overwrite, inputs=inputs)
    path = path.resolve()
    with exclusive(path):
        check_output(path, overwrite=overwrite, inputs=inputs)
        scratch = path.with_name(f".partial.{path.name}")
        remove(scratch)
        try:
            yield scratch
            swap_in(scratch, path)
        finally:
            remove(scratch)


def _is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zarray"))
