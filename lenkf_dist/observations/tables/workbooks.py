"""A workbook's sheet, or the one table in a zip archive, as the text that the reader of CSV takes."""

import csv
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

from lenkf_dist.errors import InputError, import_extra, kw
from lenkf_dist.observations.tables.cells import listing
from lenkf_dist.options import TableOptions


def as_text_table(path: Path, folder: Path, options: TableOptions) -> tuple[Path, TableOptions]:
    """A file in `folder` whose lines are the table's rows, and how to read it."""
    target = folder / "table.csv"
    if zipfile.is_zipfile(path) and _unpack(path, target):
        return target, options
    decimal = options.decimal or "."
    with target.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [_text(cell, decimal) for cell in row] for row in _rows(path, options.sheet)
        )
    return target, options.replace(encoding="utf-8", delimiter=",", decimal=decimal)


def _unpack(path: Path, target: Path) -> bool:
    """False for a workbook."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if {"[Content_Types].xml", "mimetype"} & {*names}:
                return False
            if len(names) != 1 or not names[0].lower().endswith((".csv", ".tsv", ".txt", ".dat")):
                raise InputError(
                    f"it is a zip archive of {listing(names, 3)}, not of one table; unpack it first"
                )
            with archive.open(names[0]) as packed, target.open("wb") as file:
                shutil.copyfileobj(packed, file)
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(f"cannot unpack it ({error}); unpack it first, or get a new copy") from None
    return True


def _rows(path: Path, sheet: str | None) -> list[list[Any]]:
    calamine = import_extra("python_calamine", "excel", "a workbook")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"it has no sheet {sheet!r}; {kw.sheet} takes {listing(book.sheet_names)}")
        shown = [one.name for one in book.sheets_metadata if one.visible == calamine.SheetVisibleEnum.Visible]
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([sheet] if sheet else shown)
        }
    except calamine.CalamineError as error:
        raise InputError(
            f"cannot read it as a workbook ({error}); get a new copy, or save it as CSV"
        ) from None
    # A sheet of notes has no two rows with a number and something beside it.
    tables = [name for name, rows in sheets.items() if sum(map(_is_data, rows)) > 1] or list(sheets)[:1]
    if len(tables) > 1:
        raise InputError(
            f"its sheets {listing(tables)} all hold tables; choose one, as in {kw('sheet', tables[0])}"
        )
    return sheets[tables[0]] if tables else []


def _is_data(row: list[Any]) -> bool:
    return len(row) - row.count("") > 1 and any(isinstance(cell, int | float) for cell in row)


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    return " ".join(str(cell).split())  # on one line, so that lines and rows have the same numbers
