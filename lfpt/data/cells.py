"""Single cells: whether they are empty, and as numbers or text."""

import unicodedata
from typing import Any

import pandas as pd

# How R, pandas and spreadsheets write an empty cell. In a column of ids these are ids like any other.
EMPTY_MARKS = ("", "NA", "NaN", "nan", "<NA>", "#N/A")
# Full-width characters, a word processor's apostrophe and dashes, and spaces of no width.
PLAIN: dict[int, int | None] = {code + 0xFEE0: code for code in range(33, 127)}
PLAIN |= str.maketrans("\u2019\u2212\u2013\u2014", "'---", "\u200b\ufeff")


def is_empty(column: pd.Series) -> pd.Series:
    """Which cells hold nothing, or a usual mark for nothing."""
    return column.isna() | column.astype(object).isin(EMPTY_MARKS)


def as_numbers(column: pd.Series) -> pd.Series:
    """The cells as floats, and NaN where a cell is no number."""
    cells = column.astype(object).map(lambda cell: cell if isinstance(cell, int | float) else str(cell))
    return pd.to_numeric(cells, errors="coerce").astype(float)


def as_text(cell: Any) -> str:
    """A label as text, in which 7 and 7.0 are the same."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def folded(cell: Any) -> str:
    """Text without what a reader does not see or mind: letter case, Unicode form and extra spaces."""
    return " ".join(unicodedata.normalize("NFC", as_text(cell)).translate(PLAIN).split()).casefold()
