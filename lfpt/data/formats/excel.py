"""A workbook to a table of text cells, which are then read as those of a CSV file are."""

import datetime
import zipfile
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.cells import as_text, folded
from lfpt.data.formats.sheets import HEADER_SEARCH_ROWS, empty_rows_note, header_score, table_of
from lfpt.data.formats.source import Dialect, Table, choose_sheet, is_failure, library, parsing


def read_workbook(path: Path, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Read the sheet that has the wanted columns."""
    calamine = library("python_calamine", "excel", path)
    sheets, unreadable = {}, {}
    with parsing(path, "a workbook"):
        _require_workbook(path)
        with path.open("rb") as file, calamine.load_workbook(file) as book:
            for name in book.sheet_names:
                sheet = book.get_sheet_by_name(name)
                try:
                    sheets[name] = _rows(sheet.to_python(skip_empty_area=False))
                except BaseException as error:
                    if not is_failure(error):
                        raise
                    unreadable[name] = error
    headers = {name: _find_header(rows, wanted) for name, rows in sheets.items() if rows}
    is_found = any(score == len(set(wanted) - {"*"}) for score, _ in headers.values())
    for name, cause in unreadable.items():
        if folded(name) == folded(dialect.sheet) or (dialect.sheet is None and not is_found):
            raise DataError(
                f"The sheet {name!r} of '{path}' has a number too large for its format of a date or a time "
                f"({cause}). Give that cell another format, or save the sheet as CSV."
            )
    name = choose_sheet({name: score for name, (score, _) in headers.items()}, dialect.sheet, path, "sheet")
    rows, header = sheets[name], headers[name][1]
    table = table_of(rows, header, path)
    table.notes.extend([f"Read the sheet {name!r}."] * (len(headers) > 1))
    table.notes.extend(empty_rows_note(set(range(max(rows))) - rows.keys(), header, rows))
    return table


def _require_workbook(path: Path) -> None:
    """A workbook begins as any zip archive does."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if not any(name.lower().startswith(("xl/", "xl\\", "content.xml")) for name in names):
            raise DataError(
                f"'{path}' is no workbook, but a zip archive of {listing(names, most=3)}. "
                "Unpack it, and name the file that holds the data."
            )


def _rows(cells: list[list[Any]]) -> dict[int, list[str]]:
    columns = [map(_text, _elapsed(column)) for column in zip(*cells, strict=True)]
    return {number: list(row) for number, row in enumerate(zip(*columns, strict=True), start=1) if any(row)}


def _elapsed(column: Sequence[Any]) -> Sequence[Any]:
    """Under a format such as h:mm, 24 hours or more come as a date in the calendar's first year."""
    years = {cell.year for cell in column if isinstance(cell, datetime.date)}
    if years not in ({1900}, {1904}) or not any(isinstance(cell, datetime.time) for cell in column):
        return column

    def span(cell: datetime.date) -> pd.Timedelta:
        # The calendar from 1900 counts a 29 February that never was.
        start = "1904-01-01" if cell.year == 1904 else "1899-12-31" if cell.month < 3 else "1899-12-30"
        return pd.Timestamp(cell) - pd.Timestamp(start)

    return [span(cell) if isinstance(cell, datetime.date) else cell for cell in column]


def _text(cell: Any) -> str:
    is_span = isinstance(cell, datetime.timedelta) and abs(cell.days) < pd.Timedelta.max.days
    return as_text(pd.Timedelta(cell) if is_span else cell).strip()


def _find_header(rows: dict[int, list[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The most wanted names in one row, and the first row that has so many."""
    scores = {
        number: header_score(cells, wanted) for number, cells in islice(rows.items(), HEADER_SEARCH_ROWS)
    }
    return max(scores.values()), max(scores, key=scores.__getitem__)
