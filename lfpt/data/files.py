"""Delimited text files to a table of text cells."""

import codecs
import csv
import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from lfpt.data.messages import DataError, listing

SEPARATORS = ",;\t|"
HEADER_SEARCH_ROWS = 20
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_delimited(path: Path, wanted: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Read a file as text cells indexed by line number, with notes on what was skipped.

    The header is the first line that holds the wanted columns, and that also settles the separator.
    """
    text, notes = _decode(path)
    separator, header_line = _find_header(text, wanted)
    rows = _rows(text, separator, path)
    header = rows.pop(header_line, None)
    if header is None:
        raise DataError(f"'{path}' is empty.")
    if above := [line for line in rows if line < header_line]:
        notes.append(f"Skipped the text above the header (line {listing(above)}).")
    rows = {line: cells for line, cells in rows.items() if line > header_line}
    width = len(header)
    named_width = max(place for place, name in enumerate(header) if name) + 1
    for line, cells in rows.items():
        if any(cells[width:]) or len(cells) < named_width:
            raise DataError(
                f"Line {line} of '{path}' has {len(cells)} of the header's {width} cells: {listing(cells)}. "
                f"Give every line a cell for each column, and quote text that holds {separator!r}."
            )
    body = [(cells + [""] * width)[:width] for cells in rows.values()]
    return pd.DataFrame(body, index=pd.Index(list(rows), name="line"), columns=header, dtype=object), notes


def _decode(path: Path) -> tuple[str, list[str]]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from None
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw:
        raise DataError(f"'{path}' is not a CSV file. Save it as CSV in UTF-8, or pass a data frame.")
    try:
        return raw.decode(encoding), []
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} of '{path}' is not UTF-8 text, and the file does not say what it is. "
            "Save it as CSV in UTF-8, or pass a data frame."
        ) from None


def _find_header(text: str, wanted: Sequence[str]) -> tuple[str, int]:
    """The separator and line that give the most wanted names; failing that, the first line's best split."""
    names = {name.strip().casefold() for name in wanted}
    lines = enumerate(io.StringIO(text, newline=None), start=1)
    candidates = []
    for line, content in islice((x for x in lines if x[1].strip()), HEADER_SEARCH_ROWS):
        for separator in SEPARATORS:
            try:
                cells = next(csv.reader([content], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            found = names & {cell.strip().casefold() for cell in cells}
            candidates.append(((len(found), -line, len(cells)), separator, line))
    return max(candidates)[1:] if candidates else (",", 1)


def _rows(text: str, separator: str, path: Path) -> dict[int, list[str]]:
    """The rows that hold anything, by the line on which each starts."""
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows, line = {}, 1
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                rows[line] = trimmed
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} of '{path}' is not valid CSV ({error}). Check its quotes.") from None
    return rows
