"""Turning a batch's columns into numbers and labels, with errors that name the cell."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.tables.origin import locate, origin_of

MISSING = ("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>", "NaT", ".")
_NUMBER_OBJECTS = ("decimal", "floating", "integer", "mixed-integer-float")
_TRUTHS = {"true": "1", "false": "0"}
_GAPS = " '\u2019\u00a0\u202f\u2009"
# 1.234 or 1,234: a fraction in one country and a whole number in the next.
EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_GAPS}]\d{{3}})+)"
    return re.compile(rf"[-+\u2212]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+\u2212]?\d+)?", re.A)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans(dict.fromkeys(group + _GAPS) | {decimal: ".", "\u2212": "-", "d": "e", "D": "e"})
    for decimal, group in (".,", ",.")
}


def clean(cell: object) -> str:
    """A name or label without stray spaces and invisible marks, and with accents in one spelling."""
    return unicodedata.normalize("NFC", str(cell)).replace("\ufeff", "").replace("\u200b", "").strip()


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that most cells need, or None if none needs either."""
    votes = [
        point is not None
        for cell in cells
        if (point := _NUMBER["."].fullmatch(cell)) is None or _NUMBER[","].fullmatch(cell) is None
        if point or _NUMBER[","].fullmatch(cell)
    ]
    return None if not votes else "." if 2 * sum(votes) >= len(votes) else ","


def find_column(batch: pd.DataFrame, name: str, option: str) -> str:
    """The column that the user means by `name`, given as `option`."""
    wanted, names = clean(name), list(batch.columns)
    if wanted in names:
        return wanted
    alike = [other for other in names if other.casefold() == wanted.casefold()]
    if len(alike) == 1:
        return alike[0]
    close = difflib.get_close_matches(wanted, names, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    if starts := [other for other in names if other.casefold().startswith(f"{wanted.casefold()} ")]:
        hint = f"did you mean {starts[0]!r}, in quotes? "
    if option in (kw.columns, kw.exclude) and all(clean(part) in names for part in name.split(",")):
        hint = "separate columns with spaces, not commas, or "
    raise InputError(
        f"{origin_of(batch).name} has no column {name!r}; {hint}pass one of its columns as {option}: "
        f"{listing(names)}"
    )


def listing(names: Sequence[str], limit: int = 12) -> str:
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(repr(name) for name in names[:limit]) + rest


def to_numbers(batch: pd.DataFrame, column: str, *, remedy: str = "correct the cell") -> np.ndarray:
    """A column as float64, NaN where it is missing."""
    values = batch[column]
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind in "fiub" or pd.api.types.infer_dtype(values) in _NUMBER_OBJECTS:
        return values.to_numpy(np.float64, na_value=np.nan)
    origin = origin_of(batch)
    if values.dtype.kind in "mMc":
        raise InputError(f"{origin.name}, column {column!r} holds {values.dtype}, not real numbers; {remedy}")
    if origin.decimal is not None and (quick := _cast(values, origin.decimal)) is not None:
        return quick
    codes, cells = distinct_cells(values)
    origin.decimal = origin.decimal or evident_decimal(cells)
    numbers = np.full(len(cells) + 1, np.nan)
    for code, cell in enumerate(cells):
        try:
            numbers[code] = _parse(cell, origin.decimal, remedy)
        except ValueError as cause:
            where = locate(batch, int(np.argmax(codes == code)), column)
            raise InputError(f"{where}: {cell[:60]!r} {cause}") from None
    return numbers[codes]


def has_numbers(batch: pd.DataFrame, column: str) -> bool | None:
    """Whether most of a column's cells are numbers. None if all are missing."""
    values = batch[column]
    if values.dtype.kind in "fiub":
        return True if values.notna().any() else None
    cells = [cell for cell in distinct_cells(values)[1] if cell not in MISSING][:1000]
    return (
        2 * sum(is_number(cell) or cell.lower() in _TRUTHS for cell in cells) >= len(cells) if cells else None
    )


def to_matrix(batch: pd.DataFrame, columns: Sequence[str], *, remedy: str = "correct the cell") -> np.ndarray:
    """Columns as one (rows, columns) array: float32 if they all are, else float64; NaN where missing."""
    chosen = batch[list(columns)]
    kinds = set(chosen.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in kinds):
        return chosen.to_numpy(np.float32 if kinds == {np.dtype("float32")} else np.float64)
    return np.array([to_numbers(batch, column, remedy=remedy) for column in columns]).T


def to_labels(batch: pd.DataFrame, column: str) -> tuple[np.ndarray, list[str]]:
    """A column as codes (-1 where missing) into labels. 1, 1.0 and "1" are one label."""
    codes, cells = distinct_cells(batch[column])
    decimal = "." if batch[column].dtype.kind == "f" else origin_of(batch).decimal or "."
    numbers = [float(c.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(c) else None for c in cells]
    labels = [c if n is None else repr(n).removesuffix(".0") for c, n in zip(cells, numbers, strict=True)]
    return np.where(np.array([cell in MISSING for cell in cells] + [True])[codes], -1, codes), labels


def distinct_cells(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes (-1 for a null) into the distinct cells, in order of appearance, as clean text."""
    codes, cells = pd.factorize(values)
    return codes, [clean(c.decode(errors="replace") if isinstance(c, bytes) else c) for c in cells.tolist()]


def _cast(values: pd.Series, decimal: str) -> np.ndarray | None:
    """The quick way, for a column of text in which every cell is a plain number."""
    try:
        text = pc.utf8_trim_whitespace(pa.array(values, pa.large_string(), from_pandas=True))
        if decimal == ",":
            text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
        return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False).copy()
    except pa.ArrowException:
        return None


def _parse(cell: str, decimal: str | None, remedy: str) -> float:
    if cell in MISSING:
        return np.nan
    if cell.lower().lstrip("+-") in ("inf", "infinity", "nan"):
        return float(cell)
    cell = _TRUTHS.get(cell.lower(), cell)
    if decimal is None and EITHER_WAY.fullmatch(cell):
        raise ValueError(
            "may have a decimal mark or a thousands separator; "
            f"pass {kw('decimal', '.')} or {kw('decimal', ',')}"
        )
    if _NUMBER[decimal or "."].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal or "."]))
    if is_number(cell):
        raise ValueError(f"does not use the decimal mark {decimal!r}; correct the cell, or pass {kw.decimal}")
    raise ValueError(f"is not a number; {remedy}")
