"""The choices that settle how a file is read."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

Assignments = Mapping[str, Any] | Sequence[str] | str


@dataclass(frozen=True, kw_only=True)
class FieldOptions:
    """Each is a flag of the same name; None leaves the choice to the file. docs/inputs.md describes them."""

    var: str | None = None
    sel: Assignments | None = None
    missing_value: float | str | Sequence[float | str] | None = None
    time_var: str | None = None
    time_units: str | None = None
    calendar: str | None = None
    lat_var: str | None = None
    lon_var: str | None = None
    error_var: str | None = None
    grid: str | float | os.PathLike[str] | None = None
    time_step: str | float | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    skip_rows: int | None = None

    def given(self) -> dict[str, Any]:
        """The options that were set."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}
