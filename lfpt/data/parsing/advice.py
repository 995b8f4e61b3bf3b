"""The phrases that say where some times are, and how to leave their rows out."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import listing, shortened
from lfpt.data.cells import as_text
from lfpt.data.formats.wide import is_lengthened

MOST_SHOWN = 30


def locate_all(column: pd.Series, wrong: Any) -> str:
    """Name the first few wrong cells, where `locate` names one."""
    cells = column[np.asarray(wrong)]
    places = [str(place) for place in cells.index[:5]]
    places += [f"{len(cells) - 5:,} more"] * (len(cells) > 5)
    joined = f"s {', '.join(places[:-1])} and {places[-1]}" if len(places) > 1 else f" {places[0]}"
    return f"Column {column.name!r} has {listing(_distinct(cells), most=5)} in {column.index.name}{joined}"


def as_missing(column: pd.Series, wrong: Any) -> str:
    """The option that leaves out the rows with these codes."""
    if is_lengthened(column):
        return "wide= without those columns"
    return f"missing={{{quoted(column.name)}: {_typed(_distinct(column[np.asarray(wrong)]))}}}"


def as_filter(column: pd.Series, kept: Any) -> str:
    """The option that keeps only the rows with these values."""
    values = _distinct(column[np.asarray(kept)])
    if is_lengthened(column):
        return f"wide={_typed(values)}"
    return f"where={{{quoted(column.name)}: {_typed(values)}}}"


def quoted(value: Any) -> str:
    """A value as it is typed in Python."""
    return json.dumps(shortened(value), ensure_ascii=False, default=str)


def _distinct(cells: pd.Series) -> list[Any]:
    return [_plain(cell) for cell in cells.drop_duplicates()]


def _plain(cell: Any) -> Any:
    """A whole number as that, and all else as text."""
    text = as_text(cell)
    digits = text.removeprefix("-")
    return int(text) if digits.isdecimal() and len(digits) < 16 and str(int(text)) == text else text


def _typed(values: Iterable[Any]) -> str:
    shown = [quoted(value) for value in values]
    return f"[{', '.join(shown[:MOST_SHOWN] + ['...'] * (len(shown) > MOST_SHOWN))}]"
