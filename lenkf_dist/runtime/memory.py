"""Whether a job fits in memory, judged before it starts."""

import ctypes
import math
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from lenkf_dist.errors import InputError, kw
from lenkf_dist.runtime.cost import Cost

# Python with this package's imports, its compiled kernels and its caches of chunks.
_PROCESS_BYTES = 350e6


def machine_bytes() -> float:
    """The machine's memory, or less if a container or a batch system has set a limit."""
    return min(psutil.virtual_memory().total, cgroup_bytes(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")))


def cgroup_bytes(membership: Path, mount: Path) -> float:
    """The tightest limit on this process's control group or one above it, where SLURM puts a job's."""
    limit = math.inf
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        group, file = Path(name.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                limit = min(limit, int((mount / controllers / folder / file).read_text()))
    return limit


def process_bytes(*, is_worker: bool = False) -> float:
    """What `ulimit -v` and `ulimit -d` leave to a process. They count what libraries only reserve."""
    if sys.platform != "linux":  # elsewhere they are not enforced
        return math.inf
    process, room = psutil.Process(), math.inf
    used = process.memory_info()
    for kind, mapped in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            # Estimates include Python itself. A worker inherits the limit, but not this process's data.
            counted = max(used.rss, _PROCESS_BYTES) if is_worker else _PROCESS_BYTES
            room = min(room, limit - mapped + counted)
    return room


@cache
def reuse_freed_memory() -> None:
    """The GNU C library hands a stage's arrays back to the system, and the next stage faults them in again.

    It stops that for sizes of which it has seen one freed, up to 32 MiB. These pages are never touched.
    """
    bytes(31 * 2**20)


def give_back_freed_memory() -> None:
    """The GNU C library keeps what was freed between arrays that live on, which after a fit is a lot."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def reserve_for_arrow() -> None:
    """Arrow maps a gigabyte when it is first used, so a job that will use it is judged after that."""
    if process_bytes() < math.inf:
        import pyarrow

        pyarrow.allocate_buffer(1)


def exceeds_ulimit(cost: Cost) -> bool:
    """Each worker would get the whole limit again, which is for the user to ask for."""
    return worker_bytes(cost, 1) > process_bytes()


def worker_bytes(cost: Cost, workers: int) -> float:
    """One worker's need: its shards before and after a round, and one running task."""
    return _PROCESS_BYTES + cost.task_bytes + 2 * math.ceil(cost.shards / workers) * cost.shard_bytes


def shortage_here(cost: Cost, workers: int, limit: float | None) -> InputError | None:
    """Why the job cannot run on this machine, with `workers` processes or, for 0, in this one."""
    each, busy = worker_bytes(cost, max(workers, 1)), min(workers, cost.chains * cost.shards)
    where = "on each worker" if workers else "in one process"
    if limit is not None and each > limit:
        return _shortage(cost, each, f"{where}, and {kw.memory_limit} is {size(limit)}", "or raise the limit")
    if each > (room := process_bytes(is_worker=workers > 0)):
        way_out = f"raise ulimit -v and -d, or share it among more {kw.workers}"
        way_out = way_out if cost.shards > 1 else "or raise ulimit -v and -d"
        return _shortage(cost, each, f"{where}, and ulimit leaves {size(room)}", way_out)
    total = busy * each + (workers - busy + 1) * _PROCESS_BYTES if workers else each
    if total > (available := machine_bytes()):
        way_out = f"or use fewer {kw.workers}" if workers > 1 else "or use a larger machine or a cluster"
        return _shortage(cost, total, f"in all, and this machine allows {size(available)}", way_out)
    return None


def workers_per_chain(cost: Cost, room: float) -> int:
    """The fewest workers, with `room` bytes each, that can hold the shards of one chain."""
    return next((count for count in range(1, cost.shards) if worker_bytes(cost, count) <= room), cost.shards)


def room_here(workers: int, limit: float | None) -> float:
    """The bytes that each of so many workers on this machine may take."""
    share = (machine_bytes() - _PROCESS_BYTES) / workers
    return min(share, limit or math.inf, process_bytes(is_worker=True))


def check_workers(cost: Cost, limit: float, workers: int | None) -> None:
    """Refuse workers of `limit` bytes. If their number is open, enough may join to hold a shard each."""
    each = worker_bytes(cost, workers or max(cost.shards, 1))
    if each > limit:
        raise _shortage(cost, each, f"on each worker, and they have {size(limit)}", "or give them more")


def check_result(nbytes: float) -> None:
    if nbytes > (available := min(machine_bytes(), process_bytes() - _PROCESS_BYTES)):
        raise InputError(
            f"the result takes {size(nbytes)} of memory, and this process may use {size(available)}; "
            "give an output, so that it goes to disk"
        )


def size(nbytes: float) -> str:
    power = min(int(math.log10(max(nbytes, 1)) // 3), 5)
    return f"{nbytes / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _shortage(cost: Cost, needed: float, situation: str, way_out: str) -> InputError:
    return InputError(f"this job needs about {size(needed)} of memory {situation}; {cost.advice}, {way_out}")
