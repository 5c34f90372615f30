"""Keys and interfaces for a cluster that spans nodes."""

import psutil

from lenkf_dist.errors import InputError, import_extra


def new_credentials(extra: str) -> dict[str, str]:
    """A key and a self-signed certificate, as PEM text, that serve all roles for this job alone."""
    from distributed import Security

    import_extra("cryptography", extra)
    made = Security.temporary()
    return {"key": str(made.tls_worker_key), "cert": str(made.tls_worker_cert)}


def check_interface(name: str | None) -> None:
    if name is not None and name not in (known := psutil.net_if_addrs()):
        raise InputError(f"this machine has no network interface {name!r}; it has {', '.join(known)}")
