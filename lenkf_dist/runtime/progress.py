"""A progress bar on a terminal, and an occasional log line elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from lenkf_dist.core.method import Map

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


def with_progress(map_items: Map, label: str, *, shown: bool) -> Map:
    """`map_items`, showing how many of several items are done."""

    def counted(task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        items = list(items)
        with progress(label, 0, len(items), shown=shown and len(items) > 1) as advance:
            for result in map_items(task, items):
                advance(1)
                yield result

    return counted
