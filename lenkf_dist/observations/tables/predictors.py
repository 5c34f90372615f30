"""Which of a table's columns are the predictors."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.tables.cells import clean, find_column, has_numbers, listing, to_labels
from lenkf_dist.observations.tables.levels import holds_text
from lenkf_dist.observations.tables.origin import origin_of
from lenkf_dist.options import SelectionOptions

_REMARKS = re.compile(r"(.*[ _])?(remark|note|comment|description|memo|annotation)s?", re.IGNORECASE)
_ROWS_PER_LONG_LABEL = 5


def asked_columns(selection: SelectionOptions) -> list[str] | None:
    """The predictors that were named, as one name or as any collection of them."""
    asked = selection.columns
    return None if asked is None else [clean(name) for name in ([asked] if isinstance(asked, str) else asked)]


def leave_out(names: Collection[str]) -> str:
    """The remedy for columns that cannot be predictors."""
    if len(names) == 1:
        return f"leave it out with {kw('exclude', *names)}, or name the predictors with {kw.columns}"
    return f"leave them out with {kw.exclude}, or name the predictors with {kw.columns}"


def choose_predictors(batch: pd.DataFrame, selection: SelectionOptions, taken: set[str | None]) -> list[str]:
    """From the first rows. `taken` are the response and its noise."""
    origin, asked = origin_of(batch), asked_columns(selection)
    unwanted = [clean(name) for name in selection.exclude or ()]
    for name, refusal in origin.unfilled.items():
        if (asked is None or name in asked) and name not in unwanted:
            raise InputError(f"{origin.name}: {refusal}, or leave it out of {kw.columns}")
    excluded = set(_found(batch, (name for name in unwanted if name not in origin.unfilled), kw.exclude))
    if asked is not None:
        names = _found(batch, asked, kw.columns)
        if taken & set(names) or len(set(names)) < len(names):
            raise InputError(f"{kw.columns} must name each predictor once, and not the response or its noise")
        return [name for name in names if name not in excluded]
    others = [name for name in batch.columns if name not in taken and name not in excluded]
    if labels := [name for name in others if name in origin.row_labels or name.startswith("Unnamed: ")]:
        warn(f"{origin.name}: {listing(labels)} left out as row labels; {kw.columns} can name them")
    others = [name for name in others if name not in labels]
    kinds = dict(batch.dtypes)
    unclear = [name for name in others if kinds[name].kind not in "fiub" or _REMARKS.fullmatch(name)]
    remarks = [name for name in unclear if _holds_remarks(batch, name)]
    # Among numbers alone, long labels have always been left out, and stored runs depend on it.
    if excluded or any(holds_text(batch, name) for name in unclear if name not in remarks):
        remarks = [name for name in remarks if not _holds_long_labels(batch, name)]
    if remarks:
        warn(f"{origin.name}: {listing(remarks)} left out as remarks; {kw.columns} can name them")
    return [name for name in others if name not in remarks]


def _found(batch: pd.DataFrame, asked: Iterable[str], option: str) -> list[str]:
    """A 2-D variable's name stands for all its columns."""
    names, present = [], set(batch.columns)
    for name in asked:
        if name in present:
            names.append(name)
        else:
            names += origin_of(batch).blocks.get(name) or [find_column(batch, name, option)]
    return names


def _holds_remarks(batch: pd.DataFrame, column: str) -> bool:
    """Text that is named so, mostly absent or in sentences."""
    if (is_numeric := has_numbers(batch, column)) or batch[column].dtype.kind in "mM":
        return False
    if _REMARKS.fullmatch(column) or is_numeric is None:
        return bool(_REMARKS.fullmatch(column))
    codes, labels = to_labels(batch, column)
    return 2 * int(np.sum(codes < 0)) >= len(codes) or any(len(label.split()) > 3 for label in labels)


def _holds_long_labels(batch: pd.DataFrame, column: str) -> bool:
    """A few phrases that most rows repeat, such as the names of species."""
    codes = to_labels(batch, column)[0]
    filled = codes[codes >= 0]
    repeats = 1 < len(np.unique(filled)) <= len(filled) / _ROWS_PER_LONG_LABEL
    return repeats and 2 * len(filled) > len(codes) and not _REMARKS.fullmatch(column)
