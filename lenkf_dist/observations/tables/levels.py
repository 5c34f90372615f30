"""Columns of text: telling them from spoilt numbers, coding them, and making indicators of the codes."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from lenkf_dist.errors import InputError, warn
from lenkf_dist.observations.tables.cells import MISSING, distinct_cells, is_number, listing, to_labels
from lenkf_dist.observations.tables.origin import locate

MOST_LEVELS = 10_000
_MOST_AMOUNTS = 12  # 10 mg and 20 mg are levels; many such are measurements
_WORDS_FOR_NUMBERS = re.compile(r"true|false|[-+]*(inf|infinity|nan)", re.IGNORECASE)
_AMOUNT = re.compile(r"[-+\u2212]?\d[\d.,]* ?[^\W\d_][\w/²³]{0,5}|[-+\u2212]?\d[\d.,]* ?°[CF]?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_MOMENT = re.compile(
    rf"(\d{{1,4}}[-/.] ?\d{{1,2}}[-/.] ?\d{{1,4}}\.?|(\w+, )?(\d{{1,2}}\.?[- ]{_MONTH}|{_MONTH} \d{{1,2}},?)"
    r"[- ]\d{2,4})([T ,].*)?|\d{1,2}:\d\d(:[\d.]+)?( ?[ap]m)?",
    re.IGNORECASE,
)

Levels = Mapping[str, Sequence[str]]  # of each text predictor, sorted; the first is the reference


def indicator_name(column: str, level: str) -> str:
    return f"{column}[{level}]"


def indicators(levels: Levels) -> dict[str, tuple[str, int]]:
    """By name, each indicator's column and the index of its level."""
    return {
        indicator_name(column, level): (column, index)
        for column, labels in levels.items()
        for index, level in enumerate(labels)
        if index
    }


def predictors_of(columns: Sequence[str], levels: Levels) -> list[str]:
    """The table's own columns, from which `columns` were made."""
    known = indicators(levels)
    return list(dict.fromkeys(known[name][0] if name in known else name for name in columns))


def with_indicators(values: np.ndarray, columns: Sequence[str], levels: Levels) -> np.ndarray:
    """`columns`, from the values of their predictors, in which text is the index of its level."""
    if not levels:
        return values
    known, places = indicators(levels), {name: i for i, name in enumerate(predictors_of(columns, levels))}
    sources, indexes = zip(*(known.get(name, (name, 0)) for name in columns), strict=True)
    spread = values.take([places[name] for name in sources], axis=1)
    return np.where(indexes, spread == indexes, spread)


def to_levels(batch: pd.DataFrame, column: str) -> tuple[np.ndarray, list[str]]:
    """As `to_labels`, with any run of blanks as one space, and one spelling of each accent."""
    codes, labels = to_labels(batch, column)
    return codes, [unicodedata.normalize("NFC", " ".join(label.split())) for label in labels]


def fill_labels(fills: Iterable[float]) -> set[str]:
    """Numbers that mean missing, as a column of text spells them."""
    return {repr(fill).removesuffix(".0") for fill in fills}


def holds_text(batch: pd.DataFrame, column: str, fills: Collection[str] = ()) -> bool | None:
    """Whether the column has labels, and not numbers with some mistyped. None if all are missing."""
    values = batch[column]
    if values.dtype.kind in "fiubmMc":
        return False if values.notna().any() else None
    codes, cells = distinct_cells(values)
    rows = Counter[str]()
    for cell, count in zip(cells[:1000], np.bincount(codes[codes >= 0]).tolist(), strict=False):
        if cell not in MISSING and cell not in fills:
            rows[cell] += count
    if not rows:
        return None
    return not all(map(_is_numeric, rows)) if _is_declared(values) else _is_mostly_text(rows)


def holds_dates(batch: pd.DataFrame, column: str) -> bool:
    """Of a column of text. Dates as levels would hide their order."""
    cells = [cell for cell in distinct_cells(batch[column])[1][:1000] if cell not in MISSING]
    dates = sum(_MOMENT.fullmatch(cell) is not None for cell in cells)
    return 2 * dates > len(cells) and not _is_declared(batch[column])


def _is_declared(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or _WORDS_FOR_NUMBERS.fullmatch(cell) is not None


def _is_mostly_text(rows: Mapping[str, int]) -> bool:
    """By rows, lest a few typos outvote 0 and 1, and by cells, lest a frequent <LOD outvote the values."""
    are_many = len(rows) > _MOST_AMOUNTS
    numbers = [
        count
        for cell, count in rows.items()
        if _is_numeric(re.sub(r"^[$€£¥] ?|(?<=^-)[$€£¥]| ?[%$€£¥]$", "", cell))
        or (are_many and _AMOUNT.fullmatch(cell))
    ]
    return 2 * len(numbers) < len(rows) and 2 * sum(numbers) < sum(rows.values())


class Coder:
    """Numbers a column's labels as they appear. Their order is known only when all rows have been read."""

    def __init__(self, column: str, fills: Collection[str], *, is_response: bool, is_asked: bool) -> None:
        self.column, self._fills = column, fills
        self._read = to_labels if is_response else to_levels
        self._may_be_numbers = is_asked  # the user has said that they are labels
        self._codes: dict[str, int] = {}
        self._rows, self._kept = Counter[str](), set[float]()
        self._first_text = ""

    def __len__(self) -> int:
        return len(self._codes)

    def codes(self, batch: pd.DataFrame) -> np.ndarray:
        """Provisional, and NaN where the cell is missing."""
        found, labels = self._read(batch, self.column)
        self._may_be_numbers |= _is_declared(batch[self.column])
        known, counts = np.full(len(labels) + 1, np.nan), np.bincount(found[found >= 0])
        for code in np.flatnonzero(counts):
            if (label := labels[code]) not in self._fills:
                known[code] = self._codes.setdefault(label, len(self._codes))
                self._rows[label] += int(counts[code])
                if not self._first_text and not _is_numeric(label):
                    where = locate(batch, int(np.argmax(found == code)), self.column)
                    self._first_text = f"{where}: {label[:60]!r}"
        return known[found]

    def keep(self, codes: np.ndarray) -> None:
        """Note the codes of complete rows. A label of dropped rows alone is no level."""
        self._kept.update(np.unique(codes).tolist())

    def check(self) -> None:
        """The first rows, which were text, may not speak for the rest."""
        if not self._may_be_numbers and not _is_mostly_text(self._rows):
            raise InputError(f"{self._first_text} is not a number, as most of its column is; correct it")

    def sorted(self) -> tuple[list[str], np.ndarray]:
        """The labels of the rows kept, and the index among them of each provisional code."""
        labels = sorted(label for label, code in self._codes.items() if code in self._kept)
        with suppress(ValueError):
            labels = sorted(labels, key=float)
        recode = np.zeros(len(self._codes))
        recode[[self._codes[label] for label in labels]] = np.arange(len(labels))
        return labels, recode

    def warn_of_doubts(self, source: str) -> None:
        where, labels, alike = f"{source}, column {self.column!r}", self.sorted()[0], defaultdict(list)
        for label in labels:
            alike[label.casefold().replace(" ", "")].append(label)
        if twins := [label for group in alike.values() if len(group) > 1 for label in group]:
            warn(f"{where}: {listing(twins)} are kept apart, but differ only in case or spaces")
        if not self._may_be_numbers and (numbers := [label for label in labels if _is_numeric(label)]):
            warn(f"{where} is mostly text, so {listing(numbers)} is a level too, and not a number")
