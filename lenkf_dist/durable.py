"""Files that are whole or absent after a crash or a power cut: written aside, synced, then renamed."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from uuid import uuid4

DRAFT_SUFFIX = ".draft"


@contextmanager
def durable_file(path: Path) -> Iterator[IO[bytes]]:
    """The content is safe once the block ends, and the name once the folder is synced."""
    draft = _draft_of(path)
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_draft(path: Path, content: bytes) -> Path:
    """A safe file beside `path`, which another process may rename to it."""
    with (draft := _draft_of(path)).open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return draft


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid4().hex}{DRAFT_SUFFIX}")


def write_durably(path: Path, content: bytes) -> None:
    with durable_file(path) as file:
        file.write(content)
    sync(path.parent)


def sync(path: Path) -> None:
    """Force a file's content, or a folder's list of names, onto the disk."""
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network mounts cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def sync_tree(path: Path) -> None:
    for entry in path.rglob("*"):
        sync(entry)
    sync(path)
