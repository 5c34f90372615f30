"""Keys and interfaces for a cluster that spans nodes."""

from importlib import import_module
from types import ModuleType

import psutil

from lenkf_dist.errors import InputError


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second without an MPI library
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"this cluster needs {module} ({reason}); install lenkf-dist with its [{extra}] extra"
        ) from None


def new_credentials(extra: str) -> dict[str, str]:
    """A key and a self-signed certificate, as PEM text, that serve all roles for this job alone."""
    from distributed import Security

    import_extra("cryptography", extra)
    made = Security.temporary()
    return {"key": str(made.tls_worker_key), "cert": str(made.tls_worker_cert)}


def check_interface(name: str | None) -> None:
    if name is not None and name not in (known := psutil.net_if_addrs()):
        raise InputError(f"this machine has no network interface {name!r}; it has {', '.join(known)}")
