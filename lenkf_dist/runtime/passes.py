"""The passes of a fit on the workers. Slow ones show their progress, and keep their sums for a resume."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lenkf_dist.core.method import Map
from lenkf_dist.core.reduction import Merge, Sums, added
from lenkf_dist.options import RunOptions
from lenkf_dist.runtime.progress import progress
from lenkf_dist.runtime.saving import DamagedFile, load_arrays, save_arrays
from lenkf_dist.version import __version__

# A quicker pass is worth neither a line of progress nor a file.
_SLOW_SECONDS = 2.0


@dataclass
class Passes:
    """A `Reduce`. A fit makes the same passes in every job of one release, so their order names them."""

    spread: Map
    options: RunOptions
    folder: Path | None
    made: int = 0

    def __call__(
        self, label: str, task: Callable[[Any], Sums], blocks: Sequence[Any], merge: Merge = added
    ) -> Sums:
        self.made += 1
        path = self.folder and self.folder / f"{__version__} {self.made} {label} {len(blocks)}.npz"
        first, total = _load(path)
        began = saved = time.monotonic()
        with ExitStack() as shown:
            tick = None
            for done, sums in enumerate(self.spread(task, blocks[first:]), first + 1):
                total, now = merge(total, sums) if done > 1 else sums, time.monotonic()
                is_slow = now - began > _SLOW_SECONDS
                if tick is None and is_slow and done < len(blocks):
                    tick = shown.enter_context(
                        progress(label, done - 1, len(blocks), shown=self.options.progress)
                    )
                if tick:
                    tick(1)
                is_due = now - saved >= self.options.checkpoint_seconds
                if path and (is_due or (is_slow and done == len(blocks))):
                    path.parent.mkdir(exist_ok=True)
                    save_arrays(path, {str(i): np.asarray(one) for i, one in enumerate((done, *total))})
                    saved = time.monotonic()
        return total


def _load(path: Path | None) -> tuple[int, Sums]:
    """How many blocks an earlier job merged, and their sums."""
    if path and path.exists():
        with suppress(DamagedFile):
            done, *sums = (one[()] for one in load_arrays(path).values())
            return int(done), tuple(sums)
    return 0, ()
