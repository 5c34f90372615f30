"""Finding the input files."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from lenkf_dist.errors import InputError
from lenkf_dist.outputs import PathLike

Inputs = PathLike | Sequence[PathLike] | xr.DataArray | xr.Dataset


def input_paths(inputs: Inputs) -> list[Path]:
    """The files that `inputs` names, each once, with globs expanded; none for an xarray object."""
    if isinstance(inputs, xr.DataArray | xr.Dataset):
        return []
    found: dict[Path, Path] = {}
    for name in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        path = Path(name).expanduser()
        matches = [path] if path.exists() else [Path(m) for m in glob.glob(str(path), recursive=True)]  # noqa: PTH207
        if not matches:
            raise InputError(f"{name}: no such file; check the path")
        found.update({match.resolve(): match for match in matches})
    return [found[key] for key in sorted(found)]
