"""Which cells hold the values that a user names, however the file types or labels them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lfpt.data.cells import as_text, is_empty
from lfpt.data.exports import redcap
from lfpt.data.formats.source import Codebook
from lfpt.data.parsing.labels import Key, Label, key_of, leading_code

MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ t]00:00(:00)?")
TRUTHS: dict[Key, Key] = {"true": 1.0, "false": 0.0}


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each cell's place among the distinct ones, or -1 for a null; and those."""
    places, cells = pd.factorize(column.astype(object))
    return places, list(cells)


def cell_key(cell: Any) -> Key:
    """As `key_of`, but a truth is 0 or 1, and a date is the same with a time of midnight."""
    key = key_of(cell)
    if isinstance(key, str) and (day := MIDNIGHT.fullmatch(key)):
        return day[1]
    return TRUTHS.get(key, key)


def holding(
    column: pd.Series, book: Codebook, values: Iterable[Label], is_id: bool = False
) -> list[np.ndarray]:
    """For each value, the cells that hold it. "" stands for a blank.

    A value finds cells by the closest of these that finds any: an id's exact text; a value label, if the
    value is text; the cell itself; the code with which a cell such as "1 - Never" starts; a REDCap event
    without its arm.
    """
    places, cells = distinct(column)
    labels = {key_of(code): label for code, label in book.labels.items()}
    ids = _positions(map(as_text, cells) if is_id else ())
    named = _positions(cell_key(labels.get(key_of(cell), "")) for cell in (cells if labels else ()))
    own, coded = _positions(map(cell_key, cells)), _positions(leading_code(str(cell)) for cell in cells)
    events = _positions(key_of(name) if (name := redcap.event_of(cell)) else None for cell in cells)
    found = []
    for value in values:
        key = cell_key(value)
        closest = (named, own, coded) if isinstance(value, str) else (own, named, coded)
        hits = ids.get(as_text(value)) or next((each[key] for each in (*closest, events) if key in each), [])
        found.append(is_empty(column).to_numpy() if value == "" else np.isin(places, hits))
    return found


def holds(column: pd.Series, book: Codebook, values: Iterable[Label], is_id: bool = False) -> np.ndarray:
    """Which cells hold any of the values."""
    found = np.zeros(len(column), bool)
    for each in holding(column, book, values, is_id) if (values := list(values)) else ():
        found |= each
    return found


def as_cell(value: Any, column: pd.Series, book: Codebook) -> Any:
    """A value as the column spells it, or as its code if it is one of the column's labels."""
    codes = [
        code
        for code, label in book.labels.items()
        if isinstance(value, str) and key_of(label) == key_of(value)
    ]
    return next(iter(codes or [cell for cell in distinct(column)[1] if key_of(cell) == key_of(value)]), value)


def _positions(keys: Iterable[Any]) -> dict[Any, list[int]]:
    found: dict[Any, list[int]] = {}
    for place, key in enumerate(keys):
        found.setdefault(key, []).append(place)
    return found
