"""Delimited text to a table of text cells."""

import csv
import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from lfpt._util.messages import DataError
from lfpt.data.formats.decoding import decode
from lfpt.data.formats.sheets import HEADER_SEARCH_ROWS, empty_rows_note, header_score, table_of
from lfpt.data.formats.source import Dialect, Table

SEPARATORS = ",;\t| "


def read_delimited(raw: bytes, path: Path, wanted: Sequence[str], dialect: Dialect) -> Table:
    """The header is the first line that holds the wanted columns, and that also settles the separator."""
    text, notes = decode(raw, dialect.encoding, path)
    text = text.rstrip("\x1a")  # Some Windows programs end a file with Ctrl-Z.
    separator, header = _find_header(text, wanted)
    rows, empty = _rows(text, separator, header, path)
    table = table_of(rows, header, path, separator)
    table.notes.extend(notes + empty_rows_note(empty, header, rows))
    return table


def _find_header(text: str, wanted: Sequence[str]) -> tuple[str, int]:
    """The separator and line that give the most wanted names; failing that, the first line's best split.

    A title has spaces, and may name the columns, so spaces separate only where nothing else finds a name.
    """
    lines = enumerate(io.StringIO(text, newline=None), start=1)
    candidates = []
    for line, content in islice((x for x in lines if x[1].strip()), HEADER_SEARCH_ROWS):
        for separator in SEPARATORS:
            try:
                cells = next(csv.reader([content], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            score = header_score(cells, wanted) if len(cells) > 1 else 0
            is_usual = separator != " "
            rank = (is_usual and score > 0, score, is_usual, -line, len(cells))
            candidates.append((rank, separator, line))
    return max(candidates)[1:] if candidates else (",", 1)


def _rows(text: str, separator: str, header: int, path: Path) -> tuple[dict[int, list[str]], list[int]]:
    """The rows that hold anything, by the line on which each starts; and the lines of the others."""
    lines = io.StringIO(text, newline=None)
    # A title is not CSV, and its quotes need not pair up.
    titles = enumerate(islice(lines, header - 1), start=1)
    rows, empty = {line: [title] for line, title in titles if title.strip(f"{separator} \n")}, []
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), header
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                rows[line] = trimmed
            else:
                empty.append(line)
            line = header + reader.line_num
    except csv.Error as error:
        raise DataError(f"Line {line} of '{path}' is not valid CSV ({error}). Check its quotes.") from None
    return rows, empty
