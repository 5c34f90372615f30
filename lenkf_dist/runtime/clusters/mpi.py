"""The ranks of `mpirun` as a cluster: rank 0 schedules, rank 1 runs the job and the rest work."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lenkf_dist.errors import InputError, import_extra
from lenkf_dist.options.kinds import SIZE
from lenkf_dist.runtime.clusters.network import check_interface, new_credentials
from lenkf_dist.runtime.clusters.tuning import DASK_CONFIG, LOOPBACK_PORT


@dataclass(frozen=True, kw_only=True)
class Mpi:
    """The fields are the keys of a job file's [cluster] table."""

    memory_limit: str | None = None  # of each worker
    interface: str | None = None
    tls: bool = True

    def __post_init__(self) -> None:
        if self.memory_limit is not None:
            SIZE.check("memory_limit", self.memory_limit)

    @contextmanager
    def start(self) -> Iterator[str | None]:
        """Yield the scheduler's address on the job's rank, and None on the others once they have served."""
        import dask

        dask_mpi, world = import_extra("dask_mpi", "mpi"), import_extra("mpi4py.MPI", "mpi").COMM_WORLD
        if world.Get_size() < 3:
            raise InputError(
                f"an MPI cluster needs at least 3 ranks and has {world.Get_size()}; "
                "start it as `mpirun -n RANKS lenkf run JOB.toml`"
            )
        check_interface(self.interface)
        # Errors reach the user through the job's rank; all ranks share one log.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        with dask.config.set(DASK_CONFIG | (_tls_config(world) if self.tls else {}), scheduler_address=None):
            is_client = dask_mpi.initialize(
                interface=self.interface,
                protocol="tls" if self.tls else "tcp",
                memory_limit=self.memory_limit or 0,
                dashboard=False,
                dashboard_address=LOOPBACK_PORT,
                worker_options={"dashboard_address": LOOPBACK_PORT},
                exit=False,
            )
            if not is_client:
                yield None
                return
            try:
                yield dask.config.get("scheduler_address")
            finally:
                _shut_down(workers=world.Get_size() - 2)


def _tls_config(world: Any) -> dict[str, Any]:
    """dask-mpi takes no keys, but every part of Dask reads them from its configuration."""
    import_extra("cryptography", "mpi")  # on every rank, so that none is left waiting for one that failed
    credentials = world.bcast(new_credentials("mpi") if world.Get_rank() == 0 else None, root=0)
    config = {
        "distributed.comm.require-encryption": True,
        "distributed.comm.tls.ca-file": credentials["cert"],
    }
    for role in ("client", "scheduler", "worker"):
        config |= {f"distributed.comm.tls.{role}.{part}": text for part, text in credentials.items()}
    return config


def _shut_down(workers: int) -> None:
    from distributed import Client

    with Client(set_as_default=False) as client:
        try:
            # A rank that has yet to find the scheduler would go on looking for it for ever.
            client.wait_for_workers(workers, timeout=30)
        finally:
            client.shutdown()
