"""A small program that renews a job's lease for as long as the job lives. `locking.py` starts it."""

import os
import signal
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path


def renew(lease: Path, job: int, seconds: float) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the job outlives it, to save a last checkpoint
    for beat in count(1):
        if os.getppid() != job:
            return
        with suppress(OSError):  # the file system may be back for the next beat
            try:
                with lease.open("r+") as file:
                    file.write(str(beat))
            except FileNotFoundError:
                if any(other != lease for other in lease.parent.iterdir()):
                    _end(job, lease)
        time.sleep(seconds)


def _end(job: int, lease: Path) -> None:
    """The job stood still and was taken for dead. A gentler signal would make it write a checkpoint."""
    try:
        print(f"lenkf: error: this job stalled, and another took {lease.parent}", file=sys.stderr)
    finally:
        os.kill(job, signal.SIGKILL)


if __name__ == "__main__":
    renew(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
