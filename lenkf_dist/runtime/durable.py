"""Files that are whole or absent after a crash: written aside, synced, then renamed."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np

from lenkf_dist.methods.protocol import Arrays


@contextmanager
def durable_file(path: Path) -> Iterator[IO[bytes]]:
    draft = path.with_name(f"{path.name}.{uuid4().hex}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save_arrays(path: Path, arrays: Arrays) -> None:
    with durable_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_arrays(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def save_json(path: Path, content: Any) -> None:
    with durable_file(path) as file:
        file.write(json.dumps(content, indent=1).encode())


def load_json(path: Path) -> Any:
    return json.loads(path.read_bytes())
