"""Reading CSV and its kin a block of lines at a time."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.tables.cells import MISSING
from lenkf_dist.observations.tables.layout import Reading, TextLayout, detect_layout, split_records
from lenkf_dist.observations.tables.origin import BATCH_BYTES, Origin
from lenkf_dist.observations.text import open_text

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 1 << 20
_LONGEST_LINE = 64 << 20
_TOTAL = re.compile(r"((grand )?totals?|totale|totaal|sum|summe|somme|gesamt):?", re.IGNORECASE)


def read_delimited(path: Path, name: str, reading: Reading) -> Iterator[pd.DataFrame]:
    """`name` is what the user calls the file."""
    options = reading.options
    with open_text(path, options.encoding) as stream:
        try:
            sample = _sample(stream, options.skip_rows or 0)
            layout = detect_layout(name, sample, reading)
            origin = Origin(name, "line", layout.decimal, options.date_order, units=layout.units)
            line = layout.lines_before_data + 1
            for block in _blocks("".join(sample[line - 1 :]), stream):
                lines = block.count("\n")
                batch = _parse_regular(block, lines, line, layout)
                batch = _parse_any(block, line, layout, name) if batch is None else batch
                _refuse_total(batch, name)
                yield origin.stamp(batch)
                line += lines
        except csv.Error as error:
            raise InputError(
                f"{name} is not a table ({error}); look for a quote that is not closed"
            ) from None


def _refuse_total(batch: pd.DataFrame, name: str) -> None:
    """A spreadsheet's closing sum would pass for an observation if its label's column is not used."""
    if len(batch) < 3:
        return
    labels = batch.iloc[:, 0]
    last = str(labels.iloc[-1]).strip()
    if _TOTAL.fullmatch(last) and (labels == labels.iloc[-1]).sum() == 1:
        raise InputError(f"{name}, line {batch.index[-1]} is a summary ({last!r}), not data; remove the line")


def _sample(stream: io.TextIOWrapper, skipped: int) -> list[str]:
    lines: list[str] = []
    size = 0
    while len(lines) < skipped + (_SAMPLE_LINES if size < _SAMPLE_CHARACTERS else 12):
        if not (line := stream.readline(_LONGEST_LINE)):
            break
        if len(line) == _LONGEST_LINE:
            raise csv.Error("a line has no end")
        lines.append(line if lines else line.lstrip("\ufeff"))
        size += len(line)
    return lines


def _blocks(start: str, stream: io.TextIOWrapper) -> Iterator[str]:
    """Runs of whole rows, each ending in a newline."""
    while block := start + stream.read(BATCH_BYTES) + stream.readline(_LONGEST_LINE):
        start = ""
        rest: list[str] = []
        # An odd number of quotes leaves a cell open, unless one is a stray such as an inch mark.
        is_open = '"' in block and block.count('"') % 2
        while is_open and len(rest) < 1000 and (line := stream.readline(_LONGEST_LINE)):
            rest.append(line)
            is_open = line.count('"') % 2 == 0
        if block := "".join(chain([block], rest)).rstrip("\x1a"):
            yield block if block.endswith("\n") else block + "\n"


def _parse_regular(block: str, lines: int, first_line: int, layout: TextLayout) -> pd.DataFrame | None:
    """Parse with Arrow, or return None unless each line is one well-formed row."""
    if layout.delimiter == " " and ("  " in block or "\t" in block):
        return None
    if "#" in block and (block.startswith("#") or "\n#" in block):
        return None
    keys = [name or f"\0{index}" for index, name in enumerate(layout.names)]
    numeric = layout.numeric if layout.decimal else set()
    data = block.encode()
    for typed in (numeric, set()) if numeric else (numeric,):
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types={key: pa.float64() if key in typed else pa.string() for key in keys},
                    null_values=list(MISSING),
                    strings_can_be_null=not layout.has_labels,
                    decimal_point=layout.decimal or ".",
                ),
            )
        except pa.ArrowInvalid:
            continue
        spare = [key for key in keys if key.startswith("\0")]
        if table.num_rows != lines or any(table[key].null_count < lines for key in spare):
            return None
        if '"' in block and f'{layout.delimiter} "' in block:
            return None
        batch = table.drop_columns(spare).to_pandas(use_threads=False)
        batch.index = pd.RangeIndex(first_line, first_line + lines)
        return _without_empty_rows(batch, block, layout.delimiter)
    return None


def _without_empty_rows(batch: pd.DataFrame, block: str, delimiter: str) -> pd.DataFrame:
    first = batch.iloc[:, 0]
    suspects = first.isna() if first.dtype.kind == "f" else first.fillna("").str.strip() == ""
    if not suspects.any():
        return batch
    lines, keep = block.split("\n"), np.ones(len(batch), bool)
    for position in np.flatnonzero(suspects):
        keep[position] = bool(lines[position].strip(delimiter + ' \t"\u00a0'))
    return batch[keep]


def _parse_any(block: str, first_line: int, layout: TextLayout, name: str) -> pd.DataFrame:
    """Parse row by row, which copes with comments, spare cells and cells that span lines."""
    named = [index for index, name in enumerate(layout.names) if name]
    rows, lines = [], []
    for record in split_records(io.StringIO(block), layout.delimiter, first_line):
        cells = record.cells
        if not record.filled or (
            record.is_comment and (record.filled == 1 or len(cells) != len(layout.names))
        ):
            continue
        row = [cells[index] for index in named] if len(cells) > named[-1] else None
        if row is None or len(row) - row.count("") != record.filled:
            raise InputError(
                f"{name}, line {record.first_line} has {len(cells)} cells but the header names {len(named)}: "
                f"{layout.delimiter.join(cells)[:60]!r}; correct or remove the line, "
                f"or pass {kw.delimiter} or {kw.skip_rows} if the header was misread"
            )
        if record.last_line > record.first_line and _swallows_rows(cells, layout):
            raise InputError(f"{name}, line {record.first_line} opens a quote that is not closed; correct it")
        rows.append(row)
        lines.append(record.first_line)
    return pd.DataFrame(rows, index=lines, columns=[layout.names[index] for index in named], dtype=object)


def _swallows_rows(cells: list[str], layout: TextLayout) -> bool:
    """Whether a cell that spans lines holds what look like further rows of the table."""
    inner = [line for cell in cells for line in cell.split("\n")[1:]]
    return len(layout.names) > 2 and any(
        line.count(layout.delimiter) == len(layout.names) - 1 for line in inner
    )
