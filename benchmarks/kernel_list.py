"""`make kernels`: writes the list that a first job compiles on a second core."""

import os
import sys
import tempfile
from pathlib import Path

HEADER = "# Written by `make kernels`: what the job on the sample winds compiles, in order."


def compiled_by_the_sample(scratch: str) -> list[str]:
    os.environ["NUMBA_CACHE_DIR"] = scratch  # before Numba is imported
    from unittest.mock import patch

    from numba.core import event

    from benchmarks.harness import SAMPLE
    from lenkf_dist import assimilate
    from lenkf_dist.runtime import precompiling

    with patch.object(precompiling, "_has_room", bool), event.install_recorder("numba:compile") as recorder:
        assimilate(SAMPLE, holdout=0.4, workers=0, progress=False)
    lines, depth = [], 0
    for _, one in recorder.buffer:
        if one.is_start and not depth:  # a kernel brings those that it calls
            kernel, types = one.data["dispatcher"], tuple(one.data["args"])
            name = f"{kernel.py_func.__module__}:{kernel.py_func.__qualname__}"
            text = repr(types).replace(", False, aligned=True", "")
            try:
                is_listable = "<locals>" not in name and precompiling.parsed(text) == types
            except (NameError, SyntaxError, TypeError):
                is_listable = False
            if is_listable:
                lines.append(f"{name} {text}")
            else:
                print(f"{name} is left out: it takes more than arrays, numbers and tuples", file=sys.stderr)
        depth += 1 if one.is_start else -1
    return lines


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        found = compiled_by_the_sample(folder)
    Path(sys.modules["lenkf_dist.runtime.precompiling"].KERNELS).write_text("\n".join([HEADER, *found, ""]))
