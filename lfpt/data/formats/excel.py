"""A workbook to a table of text cells, which are then read as those of a CSV file are."""

import datetime
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt.data.cells import as_text
from lfpt.data.formats.sheets import HEADER_SEARCH_ROWS, empty_rows_note, header_score, table_of
from lfpt.data.formats.source import Dialect, Table, choose_sheet, library, parsing


def read_workbook(path: Path, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Read the sheet that has the wanted columns."""
    calamine = library("python_calamine", "excel", path)
    with parsing(path, "a workbook"), path.open("rb") as file, calamine.load_workbook(file) as book:
        sheets = {name: _rows(book.get_sheet_by_name(name)) for name in book.sheet_names}
    headers = {name: _find_header(rows, wanted) for name, rows in sheets.items() if rows}
    name = choose_sheet({name: score for name, (score, _) in headers.items()}, dialect.sheet, path, "sheet")
    rows, header = sheets[name], headers[name][1]
    table = table_of(rows, header, path)
    table.notes.extend([f"Read the sheet {name!r}."] * (len(headers) > 1))
    table.notes.extend(empty_rows_note(set(range(max(rows))) - rows.keys(), header, rows))
    return table


def _rows(sheet: Any) -> dict[int, list[str]]:
    rows = ([_text(cell) for cell in cells] for cells in sheet.to_python(skip_empty_area=False))
    return {number: cells for number, cells in enumerate(rows, start=1) if any(cells)}


def _text(cell: Any) -> str:
    return as_text(pd.Timedelta(cell) if isinstance(cell, datetime.timedelta) else cell).strip()


def _find_header(rows: dict[int, list[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The most wanted names in one row, and the first row that has so many."""
    scores = {
        number: header_score(cells, wanted) for number, cells in islice(rows.items(), HEADER_SEARCH_ROWS)
    }
    return max(scores.values()), max(scores, key=scores.__getitem__)
