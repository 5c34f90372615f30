"""Arrays and JSON on disk, without pickle, and with damage told apart from other failures."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.durable import durable_file, sync, write_durably
from lenkf_dist.errors import InputError


class DamagedFile(InputError):
    """A file that was saved whole is gone, or no longer reads."""


def save_arrays(path: Path, arrays: Arrays) -> None:
    with durable_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)
    sync(path.parent)


def load_arrays(path: Path) -> Arrays:
    """Each array's checksum is verified as it is read."""
    path.parent.stat()  # a folder that is out of a worker's sight is no sign of damage
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as file:
            return dict(file)
    except (FileNotFoundError, zipfile.BadZipFile, EOFError, ValueError, NotImplementedError) as error:
        raise DamagedFile(f"{path} is missing or damaged") from error


def save_json(path: Path, content: Any) -> None:
    write_durably(path, json.dumps(content, indent=1).encode())


def load_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise DamagedFile(f"{path} is damaged") from error
