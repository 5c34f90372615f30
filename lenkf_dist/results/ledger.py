"""Checksums of what a run wrote. They stay with its checkpoint, and tell its result from any other."""

import hashlib
import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lenkf_dist.durable import write_durably

# In place of a checksum: a stage with no values, and one whose chunk is gone or does not read.
BLANK, LOST = -1, -2

Checksums = dict[str, list[int]]
"""For each variable, one for each stage. A variable without stages counts as having one."""


def checksum(values: np.ndarray) -> int:
    missing = np.isnan(values)
    if missing.all():
        return BLANK
    return zlib.crc32(np.where(missing, np.nan, values).astype("<f8", order="C").tobytes())


def fingerprint(checksums: Checksums) -> str:
    return hashlib.sha256(json.dumps(checksums, sort_keys=True).encode()).hexdigest()[:16]


@dataclass
class Ledger:
    path: Path
    stages: Checksums = field(default_factory=dict)
    finished: list[str] = field(default_factory=list)  # the fingerprint of each result that was completed

    @classmethod
    def load(cls, path: Path) -> "Ledger | None":
        """None if it is damaged, or if the run began under release 0.1.0, which kept none."""
        try:
            content = json.loads(path.read_bytes())
            return cls(path, dict(content["stages"]), list(content["finished"]))
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def save(self) -> None:
        write_durably(self.path, json.dumps({"stages": self.stages, "finished": self.finished}).encode())

    def note_finished(self, checksums: Checksums) -> None:
        if (mark := fingerprint(checksums)) not in self.finished:
            self.finished.append(mark)
