"""What the benchmarks share: a row of the table, and a way to time."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

SAMPLE = Path(__file__).parent.parent / "data" / "pacific_winds.nc"


@dataclass(frozen=True)
class Row:
    """A ratio of two measurements from one run on the same cores."""

    name: str
    ratio: float
    target: float
    at_most: bool = False  # the target is a ceiling, not a floor
    holds: bool = True  # any condition that comes with the target, such as on the RMSE
    details: dict[str, float] = field(default_factory=dict)  # the measurements, start-up and compile time

    @property
    def met(self) -> bool:
        return bool(self.holds and (self.ratio <= self.target if self.at_most else self.ratio >= self.target))

    def __str__(self) -> str:
        target = f"target {'at most' if self.at_most else 'at least'} {self.target:g}"
        details = "".join(f"\n    {key} {value:.4g}" for key, value in self.details.items())
        return f"{self.name}: {self.ratio:.3g}, {target}, {'met' if self.met else 'MISSED'}{details}"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_of(repeats: int, work: Callable[[], object]) -> float:
    """The shortest wall time, which is the one least disturbed by the rest of the machine."""
    return min(seconds(work) for _ in range(repeats))
