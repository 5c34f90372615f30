"""Finding a user's model by the name package.module:name, as the command and job files give it."""

import pkgutil
import sys
from pathlib import Path

from lenkf_dist.errors import InputError, kw
from lenkf_dist.models.state_space.definition import StateSpaceModel


def load_model(name: str) -> StateSpaceModel:
    """This runs the module. The name is of a model, or of a function without arguments that returns one."""
    # As under `python -m`. It stays, because local workers inherit the path.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.insert(0, here)
    try:
        found = pkgutil.resolve_name(name)
        found = found() if callable(found) else found
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot load {kw('model', name)} ({type(error).__name__}: {error}); "
            "its module must be installed, or lie in the current folder"
        ) from error
    if not isinstance(found, StateSpaceModel):
        raise InputError(f"{kw('model', name)} is a {type(found).__name__}, not a StateSpaceModel")
    return found
