"""A progress bar on a terminal, and an occasional log line elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress(label: str, done: int, total: int, *, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes the rounds done since its last call."""
    if not shown:
        yield lambda _: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        with tqdm(desc=label, initial=done, total=total, unit="") as bar:
            yield bar.update
    else:
        logged_at = -float("inf")

        def log(rounds: int) -> None:
            nonlocal done, logged_at
            done += rounds
            if done == total or time.monotonic() - logged_at > _SECONDS_BETWEEN_LINES:
                logger.info("%s: %d of %d (%d%%)", label, done, total, 100 * done // total)
                logged_at = time.monotonic()

        yield log
