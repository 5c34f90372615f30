"""A field forgets, so a long record is filtered and smoothed in segments that run side by side.

Each begins with a spin-up as long as the field's memory. Noise is keyed by stage, so by the end of it the
members have joined those of an unbroken run. The cuts count from the record's start and ignore its length,
so new steps change only the last segment.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from lenkf_dist.core.method import Chain, Method, Pace
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.sparse.vectors import WIDTH
from lenkf_dist.runtime.run import Run

# Spin-ups then add at most a fifth to the work, and a segment outweighs its checkpoint.
_SPIN_UPS_PER_SEGMENT, _FEWEST_VALUES = 5, 400_000
_ROUNDING = 1e-6  # of a step


def stage_seconds(cells: int, settings: Scheme) -> float:
    """Of the filter, on one core."""
    return 2e-3 + 4.5e-7 * cells * (settings.iterations * settings.members / WIDTH + 2)


def segment_length(memory: float, cells: int, chunk: int = 1) -> int:
    return chunk * ceil(max(_SPIN_UPS_PER_SEGMENT * ceil(memory), _FEWEST_VALUES / cells) / chunk)


@dataclass(frozen=True)
class Segments:
    elapsed: np.ndarray  # each stage's time, in nominal steps
    memory: int  # in those steps
    length: int  # in stages
    pace: Pace

    @classmethod
    def choose(
        cls, run: Run, elapsed: np.ndarray, memory: float, cells: int, pace: Pace, *, may_cut: bool
    ) -> "Segments":
        def rule() -> dict[str, int]:
            is_cut = may_cut and not run.has_begun("stages")  # by a release that had no segments
            return {"memory": ceil(memory), "length": segment_length(memory, cells, pace.chunk) * is_cut}

        chosen = run.choose("segments", rule)
        return cls(elapsed, chosen["memory"], chosen["length"] or len(elapsed) + 1, pace)

    def forward(self, method: Method) -> list[Chain]:
        chains = []
        for own in self._cut(0):
            since = self.elapsed[own.start] - self.memory + _ROUNDING
            first = max(int(np.searchsorted(self.elapsed, since)) - 1, 0)
            is_closed = len(own) == self.length
            chains.append(Chain(method, range(first, own.stop), own.start - first, self.pace, is_closed))
        return chains

    def backward(self, method: Method, first: int) -> list[Chain]:
        """Down to stage `first`."""
        chains, horizons = [], self._horizons()
        for own in self._cut(first):
            last = min(int(horizons[own[-1]]), len(self.elapsed) - 1)
            steps = range(last, max(own.start, first) - 1, -1)
            chains.append(Chain(method, steps, last - own[-1], self.pace, own.start >= first))
        return chains

    def first_informed(self, stages: int) -> int:
        """The first stage that learns from those after the first `stages`."""
        return int(np.searchsorted(self._horizons(), stages))

    def _horizons(self) -> np.ndarray:
        """For each stage, the first that is a memory later."""
        return np.searchsorted(self.elapsed, self.elapsed + self.memory - _ROUNDING)

    def _cut(self, first: int) -> list[range]:
        stages = range(len(self.elapsed))
        return [
            stages[start : start + self.length]
            for start in stages[first - first % self.length :: self.length]
        ]
