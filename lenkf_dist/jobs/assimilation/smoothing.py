"""Running the backward pass: over the whole record at first, and later over what new steps inform."""

from lenkf_dist.jobs.assimilation.segments import Segments
from lenkf_dist.methods.filter import Filter
from lenkf_dist.runtime.run import Run

_PASS = "smoothing"


def smooth(run: Run, backward: Filter, segments: Segments) -> None:
    stages, last = backward.rounds, run.choose("smoothed", lambda: {"first": 0, "stages": 0})
    first = last["first"] if last["stages"] == stages else segments.first_informed(last["stages"])
    first = int(min(first, run.first_lost(_PASS)))
    run.execute(*segments.backward(backward, first), name=_PASS)
    run.revise("smoothed", {"first": first, "stages": stages})
