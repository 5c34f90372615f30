"""Running the backward pass: over the whole record at first, and later over what new steps inform."""

from math import ceil

from lenkf_dist.core.method import Chain
from lenkf_dist.methods.filter import Filter
from lenkf_dist.runtime.run import Run

_PASS = "smoothing"


def smooth(run: Run, backward: Filter, memory: float) -> None:
    """`memory` is how many stages back an observation still tells."""
    stages, last = backward.rounds, run.choose("smoothed", lambda: {"first": 0, "stages": 0})
    first = last["first"] if last["stages"] == stages else max(last["stages"] - ceil(memory), 0)
    first = int(min(first, run.first_lost(_PASS)))
    run.execute(Chain(backward, range(stages - 1, first - 1, -1)), name=_PASS)
    run.revise("smoothed", {"first": first, "stages": stages})
