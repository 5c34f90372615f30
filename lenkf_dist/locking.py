"""One writer for each output, on file systems with `flock` and without.

Without it, a job holds a lease: a folder with one file, which `heartbeat.py` keeps rewriting. Renaming a
folder onto one that is not empty fails, on network file systems too, so only one job can get it.
"""

import errno
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO
from uuid import uuid4

from filelock import FileLock, Timeout

from lenkf_dist import heartbeat
from lenkf_dist.errors import InputError

logger = logging.getLogger(__name__)

_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}  # 524 is Linux's ENOTSUPP
_HDF5_LOCKING = "HDF5_USE_FILE_LOCKING"
_BEAT_SECONDS = 2.0
_LEASE_SECONDS = 60.0
_is_dry_run = ContextVar("is_dry_run", default=False)


class _LockReached(BaseException):
    pass


@contextmanager
def stopping_at_lock() -> Iterator[None]:
    """End the block where it would lock its output, which every job does before it writes anything."""
    token = _is_dry_run.set(True)
    try:
        with suppress(_LockReached):
            yield
    finally:
        _is_dry_run.reset(token)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of `path`, or refuse if a live job does."""
    if _is_dry_run.get():
        raise _LockReached
    is_held = False
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.parent) as probe:
            lock = _lease if _do_without_flock(probe) else _flock
        with lock(path):
            is_held = True
            yield
    except OSError as error:
        if is_held:
            raise
        if isinstance(error, Timeout):
            raise InputError(f"another job is writing {path}; wait for it or choose another output") from None
        raise InputError(f"cannot write {path}: {error.strerror}; choose another output") from None


@contextmanager
def opening_hdf5(path: Path) -> Iterator[None]:
    """Goes around the opening of what may be a NetCDF-4 file, which HDF5 would lock."""
    lacks_flock = False
    with suppress(OSError), path.open("rb") as file:
        lacks_flock = _do_without_flock(file)
    try:
        yield
    except OSError:
        if not lacks_flock or os.environ.get(_HDF5_LOCKING) in ("FALSE", "0"):
            raise
        raise InputError(
            f"cannot open {path}, whose file system has no locks; "
            f"set {_HDF5_LOCKING}=FALSE before Python starts"
        ) from None


def _do_without_flock(file: IO[bytes]) -> bool:
    """Whether its file system lacks `flock`. If so, HDF5 is told, which listens only as it loads."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _NO_FLOCK:
            if "netCDF4" not in sys.modules:
                os.environ.setdefault(_HDF5_LOCKING, "FALSE")
            return True
    return False


@contextmanager
def _flock(path: Path) -> Iterator[None]:
    """The system frees this lock if the job is killed."""
    file = path.with_name(f".{path.name}.lock")
    with FileLock(file, blocking=False):
        try:
            yield
        finally:
            # Unlinked while held: filelock does not accept a lock on a file that has lost its name.
            with suppress(OSError):
                file.unlink()


@contextmanager
def _lease(path: Path) -> Iterator[None]:
    folder = path.with_name(f".{path.name}.lease")
    mine = folder / uuid4().hex
    try:
        while not _take(mine):
            _outwait(folder)
        # A process, because a thread falls silent while compiled code holds the GIL.
        arguments = map(str, (heartbeat.__file__, mine, os.getpid(), _BEAT_SECONDS))
        with subprocess.Popen([sys.executable, "-I", "-S", *arguments], start_new_session=True) as beating:
            try:
                yield
            finally:
                beating.kill()
    finally:
        with suppress(OSError):
            mine.unlink()
            folder.rmdir()


def _take(mine: Path) -> bool:
    draft = mine.parent.with_name(f".{mine.name}.lease")
    draft.mkdir()
    try:
        (draft / mine.name).write_text("0")
        draft.rename(mine.parent)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return mine.exists()


def _outwait(folder: Path) -> None:
    """Return once the lease is free, or raise if its holder is alive. Nodes' clocks are never compared."""
    began, first, has_said = time.monotonic(), _beats(folder), False
    while first and (waited := time.monotonic() - began) < _LEASE_SECONDS:
        if waited > 2 * _BEAT_SECONDS and not has_said:
            logger.warning("waiting %g s for a killed job's %s to expire", _LEASE_SECONDS, folder)
            has_said = True
        time.sleep(_BEAT_SECONDS / 4)
        if not (latest := _beats(folder)):
            break
        if latest != first:
            raise Timeout(str(folder))
    for file in first:  # by name, so that a successor's is never removed
        file.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _beats(folder: Path) -> dict[Path, bytes]:
    """Contents, since NFS fetches them anew on opening but caches a file's times."""
    try:
        return {file: file.read_bytes() for file in folder.iterdir()}
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
        return {}
