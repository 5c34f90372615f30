"""Finding the delimiter, header and decimal mark of a text table from its first lines."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from statistics import median

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.tables.cells import EITHER_WAY, MISSING, clean, evident_decimal, is_number
from lenkf_dist.options import TableOptions
from lenkf_dist.options.kinds import DELIMITER_NAMES

logger = logging.getLogger(__name__)

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ].*)?|\d{4}-\d\d")
_FAULT = re.compile(r"#N/A|#[A-Z/0]+[!?]|#{5,}")  # what a spreadsheet writes in place of a value
_UNIT = re.compile(r"[(\[].*[)\]]|UTC|deg.*|°.*|%|[kcm]?[mgsK]|h?Pa|PSU|[a-zA-Z]{1,2}(/| )[a-z]{1,3}-?\d?")


@dataclass(frozen=True)
class Record:
    """One row of a text table. A quoted cell can make it span lines."""

    first_line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("#") and not _FAULT.fullmatch(self.cells[0])


@dataclass(frozen=True)
class TextLayout:
    delimiter: str
    decimal: str | None
    names: list[str]  # "" for a column with neither a name nor values
    numeric: set[str]
    lines_before_data: int


def split_records(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """The rows of `lines`, their cells trimmed. A space as delimiter stands for any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    for cells in reader:
        yield Record(first_line + done, first_line + reader.line_num - 1, [cell.strip() for cell in cells])
        done = reader.line_num


def detect_layout(name: str, lines: list[str], options: TableOptions) -> TextLayout:
    skipped = options.skip_rows or 0
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    if declared and options.skip_rows is None:
        skipped = 1
    lines = lines[skipped:]
    delimiter = options.delimiter or (declared[1] if declared else _best_delimiter(lines))
    delimiter = DELIMITER_NAMES.get(delimiter, delimiter)
    records = [record for record in split_records(lines, delimiter, skipped + 1) if record.filled]
    if len(records) < 2:
        raise InputError(f"{name} has no rows of data under a header; check the file")
    header, start = (records[0], 1) if options.skip_rows is not None else _find_header(name, records)
    if header is not records[0]:
        logger.info("%s: the header is on line %d", name, header.first_line)
    body = [record.cells for record in records[start:] if not record.is_comment] or [records[-1].cells]
    names = _names(header, body)
    numeric = {
        column
        for index, column in enumerate(names)
        if all(_is_plain(cells[index]) for cells in body[:20] if index < len(cells))
    }
    decimal = options.decimal or _decimal([cell for cells in body for cell in cells][:20_000], delimiter)
    return TextLayout(delimiter, decimal, names, numeric, records[start - 1].last_line)


def _is_value(cell: str) -> bool:
    return is_number(cell) or _DATE.fullmatch(cell) is not None


def _is_plain(cell: str) -> bool:
    return cell in MISSING or is_number(cell)


def _best_delimiter(lines: list[str]) -> str:
    """The delimiter that cuts the later lines, which are past any title, into the cleanest values."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    lines = lines[len(lines) // 2 :][:20]

    def score(delimiter: str) -> tuple[bool, float]:
        rows = [next(split_records([line], delimiter)).cells for line in lines]
        cells = [cell for row in rows for cell in row[:200] if cell]
        splits = 2 * sum(len(row) > 1 for row in rows) > len(rows)
        return splits, sum(map(_is_value, cells)) / max(len(cells), 1)

    best = max("\t;|,", key=score)
    (splits, share), (blank_splits, blank_share) = score(best), score(" ")
    if blank_splits and blank_share > share and (not splits or blank_share == 1):
        return " "
    return best if splits else ","


def _find_header(name: str, records: list[Record]) -> tuple[Record, int]:
    """The header among any titles, notes and units, and the index of the first row of data."""
    later = [record for record in records[len(records) // 2 :] if not record.is_comment][:20]
    counts = Counter(index for record in later for index, cell in enumerate(record.cells) if _is_value(cell))
    valued = [index for index, count in counts.items() if 2 * count >= len(later)]
    if not valued:
        return records[0], 1
    typical = median(record.filled for record in later)

    def tally(record: Record) -> tuple[int, int]:
        cells = [record.cells[index] for index in valued if index < len(record.cells)]
        values = sum(map(_is_value, cells))
        return values, sum(cell not in MISSING for cell in cells) - values

    def is_data(record: Record) -> bool:
        """Whether the row has values, and no text, where they belong."""
        values, text = tally(record)
        return 2 * values > len(valued) and not text and 2 * record.filled > typical

    start = next((index for index, record in enumerate(records) if is_data(record)), 1)
    if start == 0:
        raise InputError(
            f"{name}, line {records[0].first_line} holds values where the header should be; "
            f"add a line of column names, or pass {kw.skip_rows} to say how many lines are above it"
        )
    above = records[:start]
    fullest = max(record.filled for record in above)
    # A title or a note is narrower than the header, and a faulty first row has more values in it.
    wide = [
        i for i, record in enumerate(above) if record.filled >= min(fullest, typical) - _is_indexed(record)
    ]
    wide = [i for i in wide if not above[i].is_comment] or wide
    wide = [i for i in wide if set(above[i].cells) - {"-", *MISSING}] or wide
    named = [i for i in wide if not _is_units(above[i])] or wide
    index = min(reversed(named), key=lambda i: (tally(above[i])[0], -above[i].filled))
    has_units = index + 1 < len(above) and _is_units(above[index + 1])
    if has_units:
        warn(f"{name}, line {above[index + 1].first_line} is skipped as a row of units")
    return above[index], index + 1 + has_units


def _is_indexed(record: Record) -> bool:
    """Whether the row starts like the header that pandas writes above an index with no name."""
    return not record.cells[0] and all(record.cells[1:])


def _is_units(record: Record) -> bool:
    cells = [cell for cell in record.cells if cell not in ("", "-", "1")]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    return (2 * units >= len(cells) if cells else "1" not in record.cells) and not any(map(is_number, cells))


def _names(header: Record, body: list[list[str]]) -> list[str]:
    names = [clean(cell) for cell in header.cells]
    width = Counter(map(len, body)).most_common(1)[0][0]
    if names[0] == "#" and len(names) == width + 1:
        names = names[1:]
    names[0] = re.sub(r"^# ", "", names[0])
    if width == len(names) + 1 and all(len(cells) == width and cells[-1] for cells in body[:20]):
        # R leaves out the header of its row names, which are text or count from 1.
        firsts = [cells[0] for cells in body]
        counts = len(names) > 1 and firsts == [str(row + 1) for row in range(len(body))]
        names = ["", *names] if counts or not any(map(is_number, firsts)) else names
    names += [""] * (width - len(names) if not any(any(cells[len(names) :]) for cells in body) else 0)
    return [
        name or (f"Unnamed: {index}" if any(any(cells[index : index + 1]) for cells in body) else "")
        for index, name in enumerate(names)
    ]


def _decimal(cells: list[str], delimiter: str) -> str | None:
    """The mark that the cells show, else the one that goes with the delimiter, else None."""
    if evident := evident_decimal(cells):
        return evident
    marks = {cell[-4] for cell in cells if EITHER_WAY.fullmatch(cell)}
    if delimiter == ";":
        return "," if marks == {","} else None
    return None if "," in marks else "."
