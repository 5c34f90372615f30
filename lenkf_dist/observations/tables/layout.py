"""Finding the delimiter, header and decimal mark of a text table from its first lines."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.tables.cells import EITHER_WAY, MISSING, clean, evident_decimal, is_number
from lenkf_dist.options import TableOptions
from lenkf_dist.options.kinds import DELIMITER_NAMES

logger = logging.getLogger(__name__)

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ].*)?|\d{4}-\d\d")
_FAULT = re.compile(r"#N/A|#[A-Z/0]+[!?]|#{5,}")  # what a spreadsheet writes in place of a value
_SYMBOL = (
    r"([kcmdnµμu]?(m|g|s|l|L|mol|Pa|W|J|V|A|N|Hz|bar|Wh)|[MG](W|J|Pa|Wh)|hPa|K|°?[CF]"
    r"|ha|h|hrs?|min|d|yrs?|ft|in|mi|lbs?|kts?|mph|sr|t)(\^?-?\d|[²³]|⁻[¹²³])?"
)
_UNIT = re.compile(
    rf"[(\[].*[)\]]|UTC|°.*|%.*|{_SYMBOL}([ ./*·]+({_SYMBOL}|day|year))*"
    r"|(EUR|USD|GBP|CHF|JPY|CAD|AUD|k?[$€£¥])(/.*)?|(?i:deg.*|psu|ntu|pp[mbt]v?|unitless|dimensionless|units?"
    r"|(year|month|week|day|hour|minute|second|met(er|re)|mile|knot|euro|dollar|count)s"
    r"|(milli|centi|kilo)(met|gram).*|percent|celsius|fahrenheit|kelvin|inches|feet"
    r"|\w+ since \d.*|[ymd]{2,4}([-/.][ymd]{2,4})+.*|hh:mm.*)"
)

IsLabel = Callable[[str], bool]


class Reading(NamedTuple):
    """How to read a text table. See `read_batches`."""

    options: TableOptions
    named: Sequence[str] = ()
    is_label: IsLabel | None = None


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
    units: dict[str, str]
    has_labels: bool


def split_records(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """The rows of `lines`, their cells trimmed. A space as delimiter stands for any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    for cells in reader:
        yield Record(first_line + done, first_line + reader.line_num - 1, [cell.strip() for cell in cells])
        done = reader.line_num


def detect_layout(name: str, lines: list[str], reading: Reading) -> TextLayout:
    options = reading.options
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
    index = 0 if options.skip_rows is not None else _find_header(name, records, reading.named)
    header, start = records[index], _past_units(name, records, index)
    if header is not records[0]:
        logger.info("%s: the header is on line %d", name, header.first_line)
    body = [record.cells for record in records[start:] if not record.is_comment] or [records[-1].cells]
    names = _names(header, body)
    labels = {*filter(reading.is_label, names)} if reading.is_label else set()
    numeric = {
        column
        for index, column in enumerate(names)
        if column not in labels and all(_is_plain(cells[index]) for cells in body[:20] if index < len(cells))
    }
    stated = zip(names, records[index + 1].cells if start > index + 1 else [], strict=False)
    units = {column: cell.strip("()[] ") for column, cell in stated if cell.strip("()[] -")}
    decimal = options.decimal or _decimal([cell for cells in body for cell in cells][:20_000], delimiter)
    return TextLayout(delimiter, decimal, names, numeric, records[start - 1].last_line, units, bool(labels))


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


def _find_header(name: str, records: list[Record], named: Sequence[str]) -> int:
    """The index of the header among any titles, notes and units."""
    later = [record for record in records[len(records) // 2 :] if not record.is_comment][:20]
    counts = Counter(index for record in later for index, cell in enumerate(record.cells) if _is_value(cell))
    valued = sorted(index for index, count in counts.items() if 2 * count >= len(later))
    asked = {clean(word).casefold() for word in named}
    if not valued:
        names = ({clean(cell).casefold() for cell in record.cells} for record in records)
        return next((index for index, cells in enumerate(names) if asked and asked <= cells), 0)
    typical = median(record.filled for record in later)

    def tally(record: Record) -> tuple[int, int]:
        cells = [record.cells[index] for index in valued if index < len(record.cells)]
        values = sum(map(_is_value, cells))
        return values, sum(cell not in MISSING for cell in cells) - values

    def is_data(record: Record) -> bool:
        """Whether the row has values, and no text, where they belong."""
        values, text = tally(record)
        is_full = 2 * values > len(valued) and 2 * record.filled > typical
        # A row of a wide table may be little more than its date.
        return not text and (
            is_full
            or (valued[0] == 0 and bool(_DATE.fullmatch(record.cells[0])) and len(record.cells) > valued[-1])
        )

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
    wide = [i for i in wide if asked & {clean(cell).casefold() for cell in above[i].cells}] or wide
    wide = [i for i in wide if not _is_units(above[i])] or wide[:1]
    # Names differ from each other, which units and remarks on the columns need not.
    wide = [i for i in wide if len({*above[i].cells} - {"", "-"}) == above[i].filled] or wide
    return min(reversed(wide), key=lambda i: (tally(above[i])[0], -above[i].filled))


def _past_units(name: str, records: list[Record], header: int) -> int:
    """The index of the first row of data. Up to two rows of words alone describe the columns."""
    rows = [record.cells for record in records[header + 1 : header + 24]]
    width, start = len(records[header].cells), header + 1
    for count, cells in enumerate(rows[:2], start=1):
        below = [row for row in rows[count + 1 :] or rows[count:] if len(row) == len(cells)]
        valued = [
            i for i in range(len(cells)) if below and 2 * sum(_is_value(row[i]) for row in below) > len(below)
        ]
        words = [
            cells[i]
            for i in valued
            if cells[i] not in ("-", "1", *MISSING) and not _FAULT.fullmatch(cells[i])
        ]
        is_words = len(cells) <= width + 1 and not any(_is_value(cell) for cell in cells if cell != "1")
        # Levels such as F, m or N are spelt like units, but come again.
        recurs = any(
            cell not in ("-", "1", *MISSING) and [cell] == record.cells[i : i + 1]
            for record in (records[start + 1 :] if is_words and not words else ())
            for i, cell in enumerate(cells)
        )
        if (
            records[start].is_comment
            or not is_words
            or not (words or (count == 1 and _is_units(records[start]) and not recurs))
        ):
            break
        warn(f"{name}, line {records[start].first_line} is skipped as a row of units")
        start += 1
    return start


def _is_indexed(record: Record) -> bool:
    """Whether the row starts like the header that pandas writes above an index with no name."""
    return not record.cells[0] and all(record.cells[1:])


def _is_units(record: Record) -> bool:
    cells = [cell for cell in record.cells if cell not in ("", "-", "1")]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    return (2 * units >= len(cells) if cells else "1" not in record.cells) and not any(map(_is_value, cells))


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
