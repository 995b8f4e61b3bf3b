"""Rows of text cells, with titles above their header, to a table."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt._util.messages import DataError, count, listing
from lfpt.data.cells import EMPTY_MARKS, folded
from lfpt.data.exports import m_path, qualtrics
from lfpt.data.formats.source import Table

HEADER_SEARCH_ROWS = 50
# Fewer short lines than this are more likely damaged than a writer's habit.
FEWEST_SHORT_LINES = 3
# So are fewer than these, and this share, if the writer does end some lines in an empty cell.
MANY_SHORT_LINES, LEAST_SHORT_SHARE = 10, 0.2
NUMERAL = re.compile(r"[+-]?[\d.,]+")


def matches(name: Any, pattern: Any) -> bool:
    """Whether a column's name fits a pattern, in any letter case. A star stands for any text."""
    return fnmatchcase(folded(name), folded(pattern).replace("[", "[[]").replace("?", "[?]"))


def header_score(cells: Iterable[Any], wanted: Sequence[str]) -> int:
    """How many of the wanted names these cells hold. A lone star would fit any cell, and is not counted."""
    cells = [*cells]
    cells += qualtrics.other_names(cells)
    return sum(any(matches(cell, name) for cell in cells) for name in set(wanted) - {"*"})


def table_of(rows: dict[int, list[str]], header: int, path: Path, separator: str | None = None) -> Table:
    """From the rows that hold anything, by their line. With no separator they are a spreadsheet's."""
    if header not in rows:
        raise DataError(f"'{path}' is empty.")
    unit, names, notes = "line" if separator else "row", rows[header], []
    if above := [line for line in rows if line < header]:
        notes.append(f"Skipped the text above the header ({unit} {listing(above)}).")
    body = {line: cells for line, cells in rows.items() if line > header}
    if repeated := [line for line, cells in body.items() if cells == names]:
        notes.append(f"Skipped {count(len(repeated), 'repeat')} of the header ({unit} {listing(repeated)}).")
    if separator in (" ", "\t") and _has_row_names(list(body.values()), len(names)):
        names = ["", *names]
    for line in repeated:
        del body[line]
    width, named_width = len(names), max(place for place, name in enumerate(names) if name) + 1
    short = [line for line, cells in body.items() if 1 < len(cells) < named_width]
    if short and (m_path.is_export(names) or (separator != " " and _drops_empty_ends(body, short))):
        notes.append(
            f"Took {count(len(short), 'short line')} to end in empty cells ({unit} {listing(short, 3)})."
        )
        named_width = 2
    for line, cells in body.items():
        if any(cells[width:]) or len(cells) < named_width:
            raise DataError(
                f"Line {line} of '{path}' has {len(cells)} of the header's {width} cells: {listing(cells)}. "
                f"Give every line a cell for each column, and quote text that holds {separator!r}."
            )
    cells_of = [cells if len(cells) == width else (cells + [""] * width)[:width] for cells in body.values()]
    frame = pd.DataFrame(cells_of, index=pd.Index(list(body), name=unit), columns=names, dtype=object)
    return Table(frame, notes, is_text=True, separator=separator)


def empty_rows_note(empty: Iterable[int], header: int, rows: dict[int, list[str]]) -> list[str]:
    """Count the empty rows between the header and the last row."""
    last = max(rows, default=0)
    number = sum(header < line < last for line in empty)
    return [f"Skipped {count(number, 'empty row')}."] if number else []


def _drops_empty_ends(body: dict[int, list[str]], short: list[int]) -> bool:
    """Whether short lines are a habit, and have text and numbers where the whole ones do."""
    whole = [body[line] for line in body.keys() - {*short}]
    is_usual = len(short) >= max(MANY_SHORT_LINES, LEAST_SHORT_SHARE * len(body))
    is_consistent = len(short) >= FEWEST_SHORT_LINES and all(cells[-1] for cells in whole)
    if not whole or not (is_usual or is_consistent):
        return False

    def kinds(rows: list[list[str]]) -> set[tuple[int, bool]]:
        cells = {each for row in rows for each in enumerate(row) if each[1] not in EMPTY_MARKS}
        return {(place, bool(NUMERAL.fullmatch(cell))) for place, cell in cells}

    usual = kinds(whole)
    return not any(
        (place, not is_number) in usual for place, is_number in kinds([body[k] for k in short]) - usual
    )


def _has_row_names(body: list[list[str]], width: int) -> bool:
    """R's `write.table` puts a name before each row, and none above them."""
    firsts = {cells[0] for cells in body if len(cells) == width + 1 and cells[-1]}
    return len(firsts) == len(body) > 1
