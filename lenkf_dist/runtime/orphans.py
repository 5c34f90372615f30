"""Ending a helper process with the job that started it, even if that is killed."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_POLL_SECONDS = 0.1


@contextmanager
def ending_with(parent: int) -> Iterator[None]:
    """End this process if its parent goes during the block. No thread is left, so it may fork afterwards."""
    done = threading.Event()

    def watch() -> None:
        # Linux's own signal for this comes when the parent's thread ends, which other jobs may outlive.
        while os.name == "posix" and not done.is_set():
            if os.getppid() != parent:
                os._exit(1)
            done.wait(_POLL_SECONDS)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
