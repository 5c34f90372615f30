"""All that a run's result depends on, so that a resume can name what has changed."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lenkf_dist.core.method import OURS
from lenkf_dist.errors import InputError, kw
from lenkf_dist.options.declaring import Options
from lenkf_dist.runtime.saving import DamagedFile, load_json, save_json

# Covers the whole checkpoint folder.
FORMAT_VERSION = 3

# Release 0.1.0 did not note which settings were left out. Its defaults were None, or these values, or a rule.
_DEFAULTS_0_1_0: dict[str, list[Any]] = {
    "model": ["field", "linear"],
    "method": ["lenkf"],
    "scheme": ["calibrated"],
    "family": ["gaussian"],
    "members": [64, 100],
    "seed": [0],
    "split": [0.9],
    "lags": [6],
    "hidden_units": [20, [5, 5, 5]],
    "prior": ["normal", "spike-slab"],
    "intercept": [True],
    "keep_draws": [False],
    "drop_missing": [False],
}
_RULES_0_1_0 = {"predictive", "shard_size", "iterations", "burn_in", "step_size", "step_decay"}
_RULES_0_1_0 |= {"noise_variance", "estimator", "passes"}


@dataclass
class Manifest:
    settings: dict[str, Any]
    digests: dict[str, str]  # of each part of the input, in order, by a name that users know it by
    remembered: list[str] = field(default_factory=list)
    choices: dict[str, Any] = field(default_factory=dict)  # what the run has decided for itself
    defaulted: list[str] = field(default_factory=list)  # the settings that the user left to us

    @classmethod
    def load(cls, path: Path) -> "Manifest":
        try:
            content = load_json(path)
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path.parent} was written by a later release; upgrade lenkf-dist")
            parts = dict(content["settings"]), dict(content["digests"]), list(content["remembered"])
            defaulted = content["defaulted"] if "defaulted" in content else _defaulted_in_0_1_0(parts[0])
            return cls(*parts, dict(content.get("choices", {})), list(defaulted))
        except (DamagedFile, KeyError, TypeError):
            raise InputError(
                f"cannot resume: {path} is damaged; restore it, or pass {kw('overwrite', True)}"
            ) from None

    def save(self, path: Path) -> None:
        save_json(path, {"format_version": FORMAT_VERSION, **vars(self)})

    def defaults(self, group: type[Options]) -> dict[str, Any]:
        """What the options that were left out came to, which may no longer be their defaults."""
        if not self.settings.keys() <= group.declared.keys():
            return {}  # it is another model's run
        left = {name: value for name, value in self.settings.items() if name in self.defaulted}
        return {k: v for k, v in (left | self._lacking(group)).items() if not group.declared[k].from_data}

    def _lacking(self, group: type[Options]) -> dict[str, Any]:
        """The values that the run had of options which came after it."""
        later = (entry for name, entry in group.declared.items() if name not in self.settings)
        is_same_model = self.settings.keys() <= group.declared.keys()
        return {entry.name: entry.earlier_value for entry in later if entry.stored and is_same_model}

    def raised(self, now: "Manifest", group: type[Options]) -> list[str]:
        """The limits that `now` raises."""
        limits = ((name, entry.rises_from) for name, entry in group.declared.items() if entry.rises_from)
        return [
            name
            for name, usual in limits
            if (now.settings.get(name) or 0) > (self.settings.get(name) or usual)
        ]

    def changes(self, now: "Manifest", group: type[Options]) -> list[str]:
        """What `now` alters. It may add digests at the end, and raise limits."""
        changes = [
            f"{kw(name)} was {_shown(value)} and is now {_shown(now.settings.get(name))}"
            for name, value in (self.settings | self._lacking(group)).items()
            if now.settings.get(name) != value and name not in self.raised(now, group)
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


def _defaulted_in_0_1_0(settings: dict[str, Any]) -> list[str]:
    return [
        name
        for name, value in settings.items()
        if value is None or name in _RULES_0_1_0 or value in _DEFAULTS_0_1_0.get(name, ())
    ]


def as_json(settings: dict[str, Any]) -> str:
    return json.dumps(settings, default=_plain)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else os.fspath(value)


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value)
