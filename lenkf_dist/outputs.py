"""Claiming an output path, so that nothing is overwritten by accident or by a failed job."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lenkf_dist.durable import sync, sync_tree
from lenkf_dist.errors import InputError, kw
from lenkf_dist.locking import locked
from lenkf_dist.reads import files_read_by, is_zarr
from lenkf_dist.signals import interruptible

PathLike = str | os.PathLike[str]

# What a job may write or remove beside its output.
_WORKING_NAMES = (
    "{}.checkpoint",
    ".partial.{}",
    ".{}.lock",
    ".{}.lease",
    ".{}.replaced",
    ".{}.rubbish",
    ".{}.skeleton",
)


def is_netcdf(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".nc", ".nc4", ".cdf")


def is_csv(path: PathLike) -> bool:
    """Earlier releases wrote a Zarr store under any name."""
    return Path(path).suffix.lower() == ".csv" and not Path(path).is_dir()


def beside(path: Path, suffix: str) -> Path:
    """The sibling of `path` whose name ends in `suffix`."""
    return path.with_name(path.name + suffix)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def resolve_output(output: PathLike) -> Path:
    if not isinstance(output, str | os.PathLike) or "://" in str(output):
        raise InputError(f"the output must be a path on a mounted file system, not {output!r}")
    path = Path(output).expanduser().resolve()
    if not path.name:
        raise InputError(f"the output {output} has no name; choose another")
    return path


def check_spares(path: Path, inputs: Iterable[PathLike]) -> None:
    """Refuse an output that is, holds or lies in one of `inputs`, under any of its names."""
    target = path.resolve()
    working = [target.with_name(name.format(target.name)) for name in _WORKING_NAMES]
    for source in (Path(os.path.realpath(name)) for name in inputs):
        if _is_within(source, target) or (_is_within(target, source) and is_zarr(source)):
            raise InputError(f"{path} would overwrite the input {source}; choose another output")
        for place in working:
            if source.is_relative_to(place):
                raise InputError(f"the input {source} is inside {place}, which this job may clear; move it")


def check_output(path: Path, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that would destroy an input, or anything the user did not give up."""
    check_spares(path, inputs)
    if not path.exists():
        return
    if path.is_dir() and not is_zarr(path) and any(path.iterdir()):
        raise InputError(f"{path} already exists as a folder that is not a Zarr store; choose another output")
    if not path.is_dir() and not path.is_file():
        raise InputError(f"{path} is a device or a pipe; choose another output")
    if not overwrite:
        raise InputError(f"{path} already exists; choose another output or pass {kw('overwrite', True)}")


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Be the only job that writes `path`."""
    with locked(path):
        _settle_swap(path)
        yield


def swap_in(finished: Path, path: Path) -> None:
    """Move `finished` to `path`. What was there is removed only once its successor is in place."""
    try:
        if path.exists() and (path.is_dir() or finished.is_dir()):
            path.rename(_displaced(path))
        finished.replace(path)
        sync(path.parent)
    finally:
        _settle_swap(path)


@contextmanager
def staged_output(output: PathLike, *, overwrite: bool, inputs: Any = ()) -> Iterator[Path]:
    """Yield a scratch path that becomes `output` if the block succeeds, and vanishes if not.

    `inputs` are the arguments that the block reads, in any form.
    """
    path, inputs = resolve_output(output), files_read_by(inputs)
    check_output(path, overwrite=overwrite, inputs=inputs)
    with interruptible(), exclusive(path):
        check_output(path, overwrite=overwrite, inputs=inputs)
        scratch = partial_path(path)
        remove(scratch)
        try:
            yield scratch
            sync_tree(scratch)
            swap_in(scratch, path)
        finally:
            remove(scratch)


def partial_path(path: Path) -> Path:
    """Where an output is put together."""
    return path.with_name(f".partial.{path.name}")


def _displaced(path: Path) -> Path:
    return path.with_name(f".{path.name}.replaced")


def _settle_swap(path: Path) -> None:
    """End a swap, even one that a crash cut short: put the old output back if it has no successor."""
    displaced, rubbish = _displaced(path), path.with_name(f".{path.name}.rubbish")
    remove(rubbish)
    if displaced.exists():
        # Renamed before it is removed, so that a half-removed output is never put back.
        displaced.rename(rubbish if path.exists() else path)
        remove(rubbish)


def _is_within(inner: Path, outer: Path) -> bool:
    """Hard links, second mounts and file systems that ignore case give one file several real paths."""
    for place in (inner, *inner.parents):
        with suppress(OSError):
            if place == outer or place.samefile(outer):
                return True
    return False
