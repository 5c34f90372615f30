"""What the benchmarks share: ways to time, a row with a target, and the way a figure reaches the manual.

A part is a module with `measure() -> list[Row]`, named in `__main__.PARTS`. The rows, with their targets, go
to the terminal and to build/. What a user should read, the part writes into the manual itself:

    publish(
        "lorenz96",
        table(["filter", "time", "RMSE"], [["ours", duration(seconds), f"{rmse:.3f}"], ...]),
        command="make bench PARTS=lorenz96",
        page="benchmarks.md",  # the default; any page under docs/
        peers=["dapper"],  # distributions whose versions matter
    )

That replaces what stands between two lines of the page, which you put there once, under your own prose:

    <!-- measured: lorenz96 -->
    <!-- end -->

`headline` does the same within a line of the README, from the measurement that the table has. Each part has
its own, so that any part can be rerun alone.

A pipeline publishes only under its `--publish` flag, so that a user's own run leaves the manual alone.
"""

import fcntl
import os
import platform
import re
import textwrap
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
SAMPLE = ROOT / "data" / "pacific_winds.nc"


@dataclass(frozen=True)
class Row:
    """A ratio of two measurements from one run on the same cores. It never goes into the manual."""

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


def figure(value: float, digits: int = 2) -> str:
    """To so many significant digits, but whole numbers in full: 0.047, 3.8, 1,250."""
    rounded = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if abs(rounded) >= 10 ** (digits - 1) else f"{rounded:#.{digits}g}"


def duration(seconds: float) -> str:
    scale, unit = next(
        (pair for pair in ((0.1, "s"), (1e-4, "ms"), (1e-7, "µs")) if seconds >= pair[0]), (1e-10, "ns")
    )
    return f"{figure(seconds / (10 * scale))} {unit}"


def speed(ours: float, theirs: float) -> str:
    """Two times compared, in words that say who wins."""
    return f"{figure(theirs / ours)}× as fast" if ours <= theirs else f"{figure(ours / theirs)}× the time"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Markdown. Format the numbers first: cells are shown as `str` gives them."""

    def line(cells: Sequence[object]) -> str:
        if len(cells) != len(header):
            raise ValueError(f"{cells} does not fit the columns {header}")
        return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def hardware() -> str:
    described = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} core{'s' * (cores != 1)} of {named[1] if named else platform.machine()}"


def publish(
    name: str, text: str, *, command: str, page: str = "benchmarks.md", peers: Sequence[str] = ()
) -> None:
    """Print `text`, and put it between the page's markers with its command, hardware and versions."""
    versions = ", ".join(f"{package} {version(package)}" for package in ("numpy", "numba", *peers))
    origin = f"From `{command}`, on {hardware()}, with Python {platform.python_version()}, {versions}."
    origin = textwrap.fill(origin, 120, break_on_hyphens=False, break_long_words=False)
    print(text, flush=True)
    _replace(DOCS / page, name, f"\n\n{text.strip()}\n\n{origin}\n\n")


def headline(name: str, text: str) -> None:
    """Put one sentence between the README's markers, which stand in a cell of its table."""
    _replace(DOCS.parent / "README.md", name, text)


def _replace(page: Path, name: str, text: str) -> None:
    opening, closing = f"<!-- measured: {name} -->", "<!-- end -->"
    with page.open("r+", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        before, opened, rest = file.read().partition(opening)
        old, closed, after = rest.partition(closing)
        if not (opened and closed) or "<!-- measured:" in old:
            raise LookupError(f"{page.name} needs the markers {opening} and {closing}")
        file.seek(0)
        file.write(f"{before}{opening}{text}{closing}{after}")
        file.truncate()
