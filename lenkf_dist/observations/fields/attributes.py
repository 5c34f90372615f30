"""Reading attributes however they are spelt, and keeping only those that still hold after unpacking."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# UDUNITS spellings, each with its synonyms in lower case without spaces or underscores.
_SYNONYMS = {
    "degC": r"(deg(rees?)?\.?|°)(c|celsius|centigrade)|celsius",
    "degF": r"(deg(rees?)?\.?|°)(f|fahrenheit)|fahrenheit",
    "K": r"(deg(rees?)?|°)?(k|kelvins?)",
    "m": r"m|met(er|re)s?",
    "m s-1": r"(m|met(er|re)s?)(/|per)s(ec(ond)?)?|m\.?s(\*\*|\^)?-1",
    "hPa": r"hpa|mb|mbar|millibars?",
    "Pa": r"pa|pascals?",
    "g kg-1": r"g/kg",
    "W m-2": r"w/m(\*\*|\^)?2",
    "mm day-1": r"mm/d(ay)?|mmd(ay)?(\*\*|\^)?-1",
    "%": r"%|percent",
    "1": r"1|-|none|unitless|dimensionless|nondimensional|nounits?|level|n/a",
}
_DIRECTIONS = {"height": "up", "altitude": "up", "depth": "down"}
# Spellings from that table which UDUNITS rejects or misreads.
_NOT_UDUNITS = (
    r"(?i:deg(rees?)?\.? .*|deg[cfk]\.|mb|-|none|.*less|nondim.*|no.?units?|level|n/a)|[A-Z]+/[A-Z].*"
)


def attribute(attrs: Mapping[Any, Any], name: str) -> Any:
    """The attribute `name`, or one that differs from it only by case and underscores."""
    if name in attrs:
        return attrs[name]
    return next((value for key, value in attrs.items() if squeezed(key) == squeezed(name)), None)


def text(attrs: Mapping[Any, Any], name: str) -> str:
    value = attribute(attrs, name)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).strip(" \0")


def numbers(value: Any) -> np.ndarray:
    """An attribute as a 1-D numeric array, even if it was written as text. Empty if it is not numeric."""
    values = np.ravel([] if value is None else value)
    if values.dtype.kind in "fiu":
        return values
    words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", " ".join(map(str, values.tolist())))
    return np.array(words, dtype=float)


def squeezed(name: object) -> str:
    return "".join(str(name).split()).replace("_", "").lower()


def canonical_units(units: str) -> str:
    """One spelling for all the ways of writing the same units, for comparing files."""
    for name, pattern in _SYNONYMS.items():
        if re.fullmatch(pattern, squeezed(units)):
            return name
    return re.sub(r"\*\*|\^|[\s.]", "", re.sub(r"/\s*([A-Za-z]+)(?:\*\*|\^)?(\d?)", _inverse, units))


def clean_attributes(attrs: Mapping[Any, Any], name: str) -> dict[str, Any]:
    """The names and units, spelt as CF wants them."""
    kept = {key: text(attrs, key) for key in ("standard_name", "long_name", "units", "positive", "axis")}
    if kept["standard_name"] == "unknown":
        kept["standard_name"] = ""
    if projected := re.fullmatch(r"projection_([xy])_coordinate", kept["standard_name"]):
        kept["axis"] = projected[1].upper()
    if kept["axis"] not in ("X", "Y", "Z"):
        del kept["axis"]
    kept["long_name"] = kept["long_name"] or kept["standard_name"].replace("_", " ") or name
    if not re.fullmatch(r"[a-z][a-z0-9_]*", kept["standard_name"]):
        del kept["standard_name"]
    if re.fullmatch(_NOT_UDUNITS, kept["units"]) and canonical_units(kept["units"]) in _SYNONYMS:
        kept["units"] = canonical_units(kept["units"])
    if canonical_units(kept["units"]) in ("K", "degC", "degF"):
        kept["units_metadata"] = text(attrs, "units_metadata") or "temperature: unknown"
    kept["positive"] = kept["positive"] or _DIRECTIONS.get(kept.get("standard_name", ""), "")
    return {key: value for key, value in kept.items() if value}


def _inverse(match: re.Match[str]) -> str:
    return f"{match[1]}-{match[2] or 1}"
