"""All that a run's result depends on, so that a resume can name what has changed."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lenkf_dist.checks import flag
from lenkf_dist.core.method import OURS
from lenkf_dist.errors import InputError
from lenkf_dist.runtime.saving import DamagedFile, load_json, save_json

# Covers the whole checkpoint folder.
FORMAT_VERSION = 2


@dataclass
class Manifest:
    settings: dict[str, Any]
    digests: dict[str, str]  # of each part of the input, in order, by a name that users know it by
    remembered: list[str] = field(default_factory=list)
    choices: dict[str, Any] = field(default_factory=dict)  # what the run has decided for itself

    @classmethod
    def load(cls, path: Path) -> "Manifest":
        try:
            content = load_json(path)
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path.parent} was written by a later release; upgrade lenkf-dist")
            parts = dict(content["settings"]), dict(content["digests"]), list(content["remembered"])
            return cls(*parts, dict(content.get("choices", {})))
        except (DamagedFile, KeyError, TypeError):
            raise InputError(f"cannot resume: {path} is damaged; restore it, or pass --overwrite") from None

    def save(self, path: Path) -> None:
        save_json(path, {"format_version": FORMAT_VERSION, **vars(self)})

    def changes(self, now: "Manifest") -> list[str]:
        """What `now` alters. It may add digests at the end, and settings that a later release brought."""
        changes = [
            f"{flag(name)} was {_shown(value)} and is now {_shown(now.settings.get(name))}"
            for name, value in self.settings.items()
            if now.settings.get(name) != value
        ]
        lost = [part for part in self.digests if part not in now.digests]
        altered = [
            part for part, digest in self.digests.items() if now.digests.get(part) not in (None, digest, OURS)
        ]
        inserted = (
            [] if lost else [part for part in [*now.digests][: len(self.digests)] if part not in self.digests]
        )
        for verb, parts in (("lacks", lost), ("differs in", altered), ("has gained the earlier", inserted)):
            if parts:
                changes.append(
                    f"the input {verb} {parts[0]}" + f" and {len(parts) - 1} more" * (len(parts) > 1)
                )
        return changes


def as_json(settings: dict[str, Any]) -> str:
    return json.dumps(settings, default=_plain)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else os.fspath(value)


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value)
