"""What a file says of its values' quality: flags to select by, and errors."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from lenkf_dist.errors import kw
from lenkf_dist.observations.fields.attributes import numbers, text
from lenkf_dist.observations.fields.roles import Catalogue, dims_of, words_of

UNSELECTED = "do not meet "  # begins the reason for masking what the user asked to leave out
_FLAG_WORDS = {"qc", "qa", "qf", "dqf", "ql", "qual", "quality", "qflag", "qcflag", "flag", "flags"}
_GOOD = re.compile(r"good|best|accept|excellent|high|pass|clear|^(ok|valid|nominal)")
_BAD = re.compile(r"bad|not|no_|poor|worst|low|un|invalid|fail|degrad")


def is_flag_name(name: str) -> bool:
    return not _FLAG_WORDS.isdisjoint(words_of(name))


def flags_of(name: str, flags: list[str], others: Collection[str]) -> list[str]:
    """Those of `flags` that may be about the variable `name`: TEMP_QC is not about PSAL."""

    def owner(flag: str) -> str | None:
        owners = (
            other
            for other in (name, *others)
            if other != flag and flag.lower().startswith(other.lower() + "_")
        )
        return max(owners, key=len, default=None)

    return [flag for flag in flags if owner(flag) == name] or [flag for flag in flags if owner(flag) is None]


def unused_flags(catalogue: Catalogue, selected: Collection[str]) -> list[str]:
    """A warning, if the data have a quality flag and `sel` names none."""
    linked, flags = text(catalogue.data.attrs, "ancillary_variables").split(), []
    for name, variable in catalogue.along(catalogue.dims).items():
        about = text(variable.attrs, "standard_name") + " " + text(variable.attrs, "long_name").lower()
        is_flag = is_flag_name(name) or bool(re.search(r"quality|status_flag", about))
        is_flag = is_flag or (name in linked and "flag_meanings" in variable.attrs)
        is_discrete = variable.dtype.kind != "f" or is_flag_name(name) or "flag_meanings" in variable.attrs
        if is_flag and is_discrete and len(dims_of(variable)) >= min(2, len(catalogue.dims)):
            flags.append(name)
    flags = flags_of(catalogue.name, flags, catalogue.variables)
    if not flags or any(flag in selected for flag in flags):
        return []
    flag = max(
        flags, key=lambda name: ("qual" in name.lower(), "flag_values" in catalogue.variables[name].attrs)
    )
    return [flag_warning(flag, catalogue.variables[flag].attrs)]


def flag_warning(flag: str, attrs: Mapping[Any, Any]) -> str:
    meanings = _meanings(attrs)
    good = [f"{code:g}" for word, code in meanings.items() if _GOOD.search(word) and not _BAD.search(word)]
    listed = ", ".join(f"{code:g} {word}" for word, code in list(meanings.items())[:12])
    choice = ",".join(good) or ("0" if "flag_masks" in attrs else "VALUES")
    return (
        f"the quality flag {flag}{f' ({listed})' if listed else ''} is not used, so bad values count too; "
        f"keep the good ones with {kw('sel', f'{flag}={choice}')}"
    )


def as_codes(choice: str, attrs: Mapping[Any, Any]) -> str:
    """A choice of `sel`, with each of the flag's meanings replaced by its code."""
    meanings = _meanings(attrs)
    return re.sub(r"[^,:]+", lambda word: str(meanings.get(word[0].strip().lower(), word[0])), choice)


def error_weights(
    values: np.ndarray, errors: np.ndarray, is_variance: bool, doubts: Counter[str]
) -> np.ndarray:
    """1/error² for each value, of which those without an error become missing."""
    lacking = ~(errors > 0)
    doubts["have no positive error"] += int(np.count_nonzero(lacking & ~np.isnan(values)))
    values[lacking] = np.nan
    return np.where(np.isnan(values), np.inf, errors.astype(float)) ** (-1 if is_variance else -2)


def is_variance(name: str, attrs: Mapping[Any, Any]) -> bool:
    return "variance" in f"{name} {text(attrs, 'long_name')} {text(attrs, 'standard_name')}".lower()


def _meanings(attrs: Mapping[Any, Any]) -> dict[str, float]:
    words, codes = text(attrs, "flag_meanings").lower().split(), numbers(attrs.get("flag_values")).tolist()
    return dict(zip(words, codes, strict=False))
