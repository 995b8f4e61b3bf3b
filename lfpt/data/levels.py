"""The response column to ordered levels."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lfpt.data.messages import DataError, listing, locate
from lfpt.data.table import EMPTY_MARKS

Label = bool | int | float | str

MOST_UNDECLARED_LEVELS = 20
KNOWN_PAIRS = (("no", "yes"), ("n", "y"), ("false", "true"))
# An undeclared code this many usual steps from its neighbour is more likely "missing" than a level.
FAR_GAP = 4


def code_levels(column: pd.Series, declared: Any) -> tuple[tuple[Label, ...], np.ndarray, list[str]]:
    """The levels, lowest first; each row's position among them, or -1 where it is empty; and notes.

    Cells match a level by value if they are numbers, and otherwise by text in any letter case.
    """
    cells = column.astype(object).where(column.notna(), "")
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        declared = list(column.dtype.categories)
    levels = None if declared is None else declared_levels(declared)
    empty = cells.isin([mark for mark in EMPTY_MARKS if levels is None or mark not in levels]).to_numpy()
    if empty.all():
        raise DataError(f"Column {column.name!r} holds no response: every cell is empty.")
    notes: list[str] = []
    if levels is None:
        levels, notes = _found_levels(column[~empty])
    places = {_key(label): place for place, label in enumerate(levels)}
    positions = np.where(empty, -1, [places.get(_key(cell), -1) for cell in cells])
    if (unknown := (positions < 0) & ~empty).any():
        raise DataError(
            f"{locate(column, unknown)}, which is not among the levels {listing(levels, most=20)}. "
            "Add it to levels=, or empty those cells if it means no answer."
        )
    if unused := [label for place, label in enumerate(levels) if place not in positions]:
        notes.append(f"No response is at level {listing(unused)}.")
    return levels, positions, notes


def label_from_text(text: str) -> Label:
    """A level as typed in a file or on the command line: a number if it is one."""
    key = _key(text)
    if isinstance(key, str):
        return text.strip()
    return int(key) if key.is_integer() and abs(key) < 2**53 else key


def _key(cell: Any) -> float | str:
    text = str(cell).strip().casefold()
    try:
        number = float(text)
    except ValueError:
        return text
    return number if math.isfinite(number) and "_" not in text else text


def declared_levels(declared: Any) -> tuple[Label, ...]:
    """Check the option `levels=`."""
    if isinstance(declared, str) or not isinstance(declared, Sequence | np.ndarray | pd.Index):
        raise DataError(f"levels= must be a list of labels, lowest first; got {declared!r}.")
    plain = [label.item() if isinstance(label, np.generic) else label for label in declared]
    levels = tuple(label if isinstance(label, Label) else str(label) for label in plain)
    if any(pd.isna(label) or label == "" for label in plain):
        raise DataError(f"levels= holds an empty label: {listing(levels)}.")
    if len(levels) < 2 or len({_key(label) for label in levels}) < len(levels):
        raise DataError(f"levels= needs two or more labels, all different; got {listing(levels)}.")
    return levels


def _found_levels(answers: pd.Series) -> tuple[tuple[Label, ...], list[str]]:
    name = answers.name
    spellings: dict[float | str, Label] = {}
    for cell in sorted({(str(cell), isinstance(cell, bool | np.bool_)) for cell in answers}):
        spellings.setdefault(_key(cell[0]), cell[0] == "True" if cell[1] else label_from_text(cell[0]))
    labels = list(spellings.values())
    if len(labels) == 1:
        raise DataError(
            f"Every response in column {name!r} is {listing(labels)}, so the other levels are not known. "
            "Give them all, lowest first, as in levels=[0, 1]."
        )
    for pair in KNOWN_PAIRS:
        if set(spellings) == set(pair):
            return tuple(spellings[key] for key in pair), []
    is_text = np.array([isinstance(_key(cell), str) for cell in answers])
    if is_text.all():
        raise DataError(
            f"Column {name!r} holds text ({listing(labels)}) whose order is not known. "
            f"Give it, lowest first: put levels={json.dumps(labels[:20], ensure_ascii=False)} "
            "in the right order (--levels on the command line, with commas between)."
        )
    if is_text.any():
        raise DataError(
            f"{locate(answers, is_text)}, and numbers elsewhere. Empty those cells if they mean no answer, "
            "or give every level, lowest first, with levels=."
        )
    if len(labels) > MOST_UNDECLARED_LEVELS:
        raise DataError(
            f"Column {name!r} has {len(labels)} different values, which looks like a measurement. "
            "Group them into a few ordered levels, or list them all with levels=."
        )
    codes = tuple(sorted(labels))
    return codes, _check_gaps(answers, codes)


def _check_gaps(answers: pd.Series, codes: tuple[Label, ...]) -> list[str]:
    gaps = np.diff(np.array(codes, dtype=float))
    for gap, code in (gaps[0], codes[0]), (gaps[-1], codes[-1]):
        if gap > FAR_GAP * gaps.min():
            raise DataError(
                f"{locate(answers, [_key(cell) == code for cell in answers])}, far from the other codes "
                f"(all: {listing(codes, most=20)}). Empty those cells if it means no answer, "
                "or confirm it as a level with levels=."
            )
    if np.allclose(gaps, gaps[0], rtol=0.05):
        return []
    return [f"The codes {listing(codes, most=20)} have a gap. If a level is missing, give all with levels=."]
