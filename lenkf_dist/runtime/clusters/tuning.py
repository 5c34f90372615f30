"""Settings for the clusters that this package starts itself."""

from typing import Any

DASK_CONFIG: dict[str, Any] = {
    # A worker that pauses on memory it cannot spill never wakes, and the run would hang.
    "distributed.worker.memory.pause": False,
    # Nor does spilling shards free such memory. They still go to disk when they themselves grow too large.
    "distributed.worker.memory.spill": False,
    # A local cluster would otherwise close for good the nanny of a worker that is slow to restart.
    "distributed.deploy.lost-worker-timeout": "7d",
    # Compiled code that holds the GIL silences its worker. A dead node is still noticed, by TCP keepalive.
    "distributed.scheduler.worker-ttl": None,
    # A daemon may not start processes, as a model that uses multiprocessing does.
    "distributed.worker.daemon": False,
    # Workers would not start where the temporary folder has no flock.
    "distributed.worker.use-file-locking": False,
    # Lanes already spread the work, and moving a shard or dropping a worker's copy of the model is costly.
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    # No dashboard is served, so nothing reads these.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.nvml": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}

# Dask's own setting makes malloc return every array to the system, and fault the next one in again.
# So does an arena of the tasks' own thread, whatever the thresholds, whenever 64 MB of it fall empty.
MALLOC_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_ARENA_MAX": "1",
}
# What a worker must have from its start. The others are as Dask sets them.
WORKER_ENVIRONMENT = MALLOC_ENVIRONMENT | {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONHASHSEED": "6640",
}

# Dask always opens an HTTP port, by default on every interface.
LOOPBACK_PORT = "127.0.0.1:0"
