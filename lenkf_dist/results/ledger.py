"""Checksums of what a run wrote. They stay with its checkpoint, and tell its result from any other.

The ledger has a line for each round, which is on disk before any of that round's values are:

    [chain, number of the round, {variable: [[step, checksum], ...]}]

So a value that no line has is not this run's, and a round whose value is missing has to be run again.
"""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from lenkf_dist.durable import write_durably

# In place of a checksum: a step with no values, and one whose chunk is gone or does not read.
BLANK, LOST = -1, -2
# In place of a chain, for values that no round wrote.
NO_CHAIN = ""

Checksums = dict[str, list[int]]
"""For each variable, one for each step. A variable without steps counts as having one."""

Written = dict[str, list[tuple[int, int]]]

_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def checksum(values: np.ndarray) -> int:
    if (count := np.count_nonzero(missing := np.isnan(values))) == values.size:
        return BLANK
    canonical = np.where(missing, np.nan, values) if count else values  # a NaN has many bit patterns
    return zlib.crc32(np.ascontiguousarray(canonical, "<f8").data)


class Ledger:
    def __init__(self, path: Path) -> None:
        self._path, self._size = path, 0  # the bytes that read; a crash may have torn the last line
        self._unsaved: list[str] = []
        self.rounds: dict[str, int] = {}  # of each chain, from its first, that are accounted for
        self._variables: dict[str, set[str]] = {}  # that each chain writes
        for size, chain, number, written in self._lines():
            self._size += size
            self._count(chain, number, written)
        # Release 0.1.0 kept no ledger.
        self.is_whole = self._size > 0 and self._size == path.stat().st_size

    def note(self, chain: str, number: int, written: Written) -> None:
        self._unsaved.append(_encode([chain, number, written]) + "\n")
        self._count(chain, number, written)

    def adopt(self, checksums: Checksums) -> None:
        self.note(NO_CHAIN, 0, {name: list(enumerate(sums)) for name, sums in checksums.items()})

    def save(self) -> None:
        if not (content := "".join(self._unsaved).encode()):
            return
        if self._size:
            with self._path.open("r+b") as file:
                file.seek(self._size)
                file.write(content)
                file.truncate()
                os.fsync(file.fileno())
        else:
            write_durably(self._path, content)
        self._size, self._unsaved = self._size + len(content), []

    def compare(self, found: Checksums) -> tuple[bool, dict[tuple[str, int], dict[str, int]]]:
        """Whether all the values `found` are ours, and by variable and step the chains' rounds they lack."""
        unknown = {name: list(sums) for name, sums in found.items()}
        lacking: dict[tuple[str, int], dict[str, int]] = {}
        for _, chain, number, written in self._lines():
            for name in written.keys() & found.keys():
                for step, own in written[name]:
                    if step < len(found[name]) and found[name][step] == own:
                        unknown[name][step] = BLANK
                        if chain != NO_CHAIN:  # it has replaced whatever was written there before
                            lacking.pop((name, step), None)
                    elif chain != NO_CHAIN:
                        rounds = lacking.setdefault((name, step), {})
                        rounds[chain] = min(number, rounds.get(chain, number))
        return all(one < 0 for sums in unknown.values() for one in sums), lacking

    def _count(self, chain: str, number: int, written: Written) -> None:
        if chain == NO_CHAIN:
            return
        rounds, variables = self.rounds.setdefault(chain, 0), self._variables.setdefault(chain, set())
        variables.update(written)
        if number < rounds:  # the chain has gone back, and may undo what a later pass made of its values
            passes = [name.partition("@")[0] for name in self.rounds]
            later = {*passes} - {*passes[: passes.index(chain.partition("@")[0]) + 1]}
            for other, its_pass in zip(self.rounds, passes, strict=True):
                if its_pass in later and variables & self._variables[other]:
                    self.rounds[other] = 0
        if number <= rounds:
            self.rounds[chain] = number + 1

    def _lines(self) -> Iterator[tuple[int, str, int, Written]]:
        """Each line's length and content, up to the first that is damaged."""
        with (
            suppress(FileNotFoundError, ValueError, TypeError, AttributeError),
            self._path.open("rb") as file,
        ):
            for line in file:
                chain, number, written = json.loads(line[: line.index(b"\n")])
                pairs = {name: [(int(i), int(own)) for i, own in sums] for name, sums in written.items()}
                yield len(line), str(chain), int(number), pairs
