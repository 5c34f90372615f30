"""A 0.25° daily record of 20 years on many workers, projected from a trace of 24 of its steps on two.

Run `make bench PARTS=field_workers` first, and then `python -m benchmarks.projection`. Each phase takes as
long as the slowest of its limits. The file system is taken to keep up.
"""

from math import ceil
from operator import itemgetter

from benchmarks.field_workers import LARGEST, trace_file
from benchmarks.harness import figure, publish, table
from benchmarks.traces import Span, Trace
from lenkf_dist.core.reduction import cut_into_blocks
from lenkf_dist.jobs.assimilation.segments import segment_length
from lenkf_dist.runtime.blocks import is_worth_spreading

STAGES, CELLS, SHARDS, MEMORY = 7305, 1_036_800, 4, 17
TRACED = LARGEST[1]
_PASSES = ("ranges", "normal_sums", "anomaly_sums")  # the fit's tasks that grow with the record
# What those send to the client, with a mean of seven terms: (fewest stages in a block, float64s for a cell).
_SUMS, _BYTES_PER_SECOND = [(30, 6), (105, 112), (30, 5), (30, 11)], 1e9
_SHARDED = ("forecast", "summarise", "analyse")

Limits = dict[str, float]  # the seconds that each cause alone would make a phase take


def starting(trace: Trace, phases: dict[str, Span], workers: int) -> Limits:
    """Reading and fitting. So long a record has a pass for a trend, in place of refining its mean."""
    reading, fitting = trace.work(phases["reading"]), trace.work(phases["fitting"])
    growing = (sum(reading.values()) + sum(fitting.pop(name, 0) for name in _PASSES)) * STAGES / TRACED
    fitting.pop("moment", None)
    spread = growing / min(workers, len(cut_into_blocks(STAGES, 30))) + sum(fitting.values()) / min(
        workers, 8
    )
    sent = sum(len(cut_into_blocks(STAGES, fewest)) * 8 * floats * CELLS for fewest, floats in _SUMS)
    passes = max(
        ("work", spread), ("the sums sent to the client", sent / _BYTES_PER_SECOND), key=itemgetter(1)
    )
    serial = sum(phases[name].client_seconds for name in ("start", "reading", "fitting", "layout", "end"))
    trials = sum(_chain_seconds(trace, span, SHARDS) for span in trace.phases if "calibration" in span.name)
    return {
        f"passes, limited by {passes[0]}": passes[1],
        "the client's part of the fit": serial,
        "calibration": trials,
    }


def one_pass(trace: Trace, phase: Span, workers: int) -> Limits:
    length = segment_length(MEMORY, CELLS)
    chains, stage = ceil(STAGES / length), sum(trace.work(phase).values()) / TRACED
    rounds, slots = STAGES + (chains - 1) * MEMORY, min(chains, workers)
    lanes = min(workers // slots, SHARDS) if is_worth_spreading(stage, slots) else 1
    tasks = sum(phase.start <= task.start < phase.stop for task in trace.tasks)
    return {
        "work": rounds * stage / workers,
        "a segment's stages in turn": (length + MEMORY) * _chain_seconds(trace, phase, lanes) / TRACED,
        "the scheduler": rounds
        * (4 * SHARDS + 4 if lanes > 1 else SHARDS + 2)
        * phase.client_seconds
        / tasks,
    }


def _chain_seconds(trace: Trace, phase: Span, lanes: int) -> float:
    """The traced stages, with their shards on so many workers."""
    work = trace.work(phase)
    sharded = sum(work.pop(name, 0) for name in _SHARDED)
    sent = {(one.start, one.stop) for one in trace.transfers if phase.start <= one.start < phase.stop}
    return sharded / lanes + sum(work.values()) + (lanes > 1) * sum(stop - start for start, stop in sent)


def main() -> None:
    trace = Trace.load(trace_file(*LARGEST))
    phases = {span.name: span for span in trace.phases}
    print(trace)
    lines = []
    for workers in (10, 100, 1000):
        passes = [
            max(one_pass(trace, phases[name], workers).items(), key=itemgetter(1))
            for name in ("stages", "smoothing")
        ]
        times = [sum(starting(trace, phases, workers).values()), *(seconds for _, seconds in passes)]
        causes = " and ".join(dict.fromkeys(cause for cause, _ in passes))
        lines.append([f"{workers:,}", *(figure(one / 60) for one in (sum(times), *times)), causes])
    header = ["workers", "minutes in all", "reading and fitting", "filter", "smoother", "what limits it"]
    publish("projection", table(header, lines), command="python -m benchmarks.projection", page="scaling.md")


if __name__ == "__main__":
    main()
