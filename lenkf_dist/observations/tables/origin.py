"""Where a batch of a table's rows came from."""

from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

BATCH_BYTES = 16 << 20


@dataclass
class Origin:
    """What the batches of one file share, including the conventions that its earlier rows revealed."""

    name: str
    unit: str = "row"
    decimal: str | None = None
    date_order: str | None = None
    # Columns that label rows, such as a saved index: no predictors unless asked for.
    row_labels: set[str] = field(default_factory=set)
    # Variables that were left out because the file cannot hold them, each with its refusal.
    unfilled: dict[str, str] = field(default_factory=dict)
    # What a row of units says, by column.
    units: dict[str, str] = field(default_factory=dict)
    # The columns of each 2-D variable.
    blocks: dict[str, list[str]] = field(default_factory=dict)

    def __deepcopy__(self, memo: Any) -> Self:
        # pandas copies `attrs` at every operation, but what one batch reveals must reach the next.
        return self

    def stamp(self, batch: pd.DataFrame) -> pd.DataFrame:
        batch.attrs["origin"] = self
        return batch


def origin_of(batch: pd.DataFrame) -> Origin:
    return batch.attrs.get("origin") or Origin("the table")


def locate(batch: pd.DataFrame, position: int, column: str) -> str:
    """Where a cell is, for a message: "a.csv, line 7, column 'x'"."""
    origin = origin_of(batch)
    return f"{origin.name}, {origin.unit} {batch.index[position]}, column {column!r}"


def rows_per_batch(width: int) -> int:
    return max(BATCH_BYTES // (8 * max(width, 8)), 1)
