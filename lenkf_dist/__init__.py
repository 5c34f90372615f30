"""The Langevinized Ensemble Kalman Filter on Dask."""

from typing import Any

from lenkf_dist.errors import DivergenceError, InputError, LenkfError, LenkfWarning, RunError
from lenkf_dist.importing import imported
from lenkf_dist.version import __version__

# Imported on first use, so that `lenkf --help` does not wait for xarray, Dask and Numba.
_HOMES = {
    "assimilate": "api.assimilate",
    "ingest": "api.ingest",
    "invert": "api.invert",
    "predict": "api.predict",
    "ForwardModel": "models.forward",
    "report": "api.report",
    "StateSpaceModel": "models.state_space.definition",
    "Filter": "api.cycling",
    "Observation": "models.state_space.definition",
}

__all__ = ["DivergenceError", "InputError", "LenkfError", "LenkfWarning", "RunError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return imported(f"{__name__}.{_HOMES[name]}", name)


def __dir__() -> list[str]:
    return sorted(__all__)
