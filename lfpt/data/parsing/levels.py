"""The response column to ordered levels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data.cells import EMPTY_MARKS
from lfpt.data.formats.source import Codebook
from lfpt.data.limits import MOST_LEVELS
from lfpt.data.parsing.labels import Key, Label, key_of, label_from_text, leading_code
from lfpt.data.parsing.level_order import found_levels, labelled_levels, ordered_levels


class Coded(NamedTuple):
    """The levels, lowest first; each row's position among them, or -1 for no response; and notes."""

    levels: tuple[Label, ...]
    positions: np.ndarray
    notes: list[str]


def code_levels(column: pd.Series, declared: Any, missing: Sequence[Label], book: Codebook) -> Coded:
    """Cells match a level or a missing code by value if they are numbers, and otherwise in any letter case.

    A cell with a value label, or one like "1 - Never", answers to its code as well.
    """
    texts = column.astype(object).map(str).where(column.notna(), "").astype(object)
    names = {key_of(code): label for code, label in book.labels.items()}
    keys = {text: _keys(text, names) for text in texts.unique()}
    skipped = {key_of(code) for code in missing}
    notes: list[str] = []
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        unwanted = skipped | {key_of(code) for code in book.missing}
        categories = [x for x in column.dtype.categories if unwanted.isdisjoint(_keys(str(x), names))]
        declared, notes = ordered_levels(column.dropna(), categories)
    levels = None if declared is None else declared_levels(declared)
    if both := [label for label in levels or () if key_of(label) in skipped]:
        raise DataError(f"{listing(both)} is in both levels= and missing=.")
    skipped |= {key_of(code) for code in book.missing}
    empty = texts.isin([mark for mark in EMPTY_MARKS if mark not in (levels or ())]).to_numpy()
    coded = ~empty & texts.isin([text for text in keys if not skipped.isdisjoint(keys[text])]).to_numpy()
    if not (answered := ~empty & ~coded).any():
        raise DataError(f"Column {column.name!r} holds no response: every cell is empty or a missing code.")

    if levels is not None:
        places = _places(levels)
    else:
        kept = {code: name for code, name in names.items() if skipped.isdisjoint((code, key_of(name)))}
        answers = column[answered]
        levels, codes, notes = labelled_levels(answers, kept) if kept else found_levels(answers)
        places = {code: place for place, code in enumerate(codes)}
    place_of = {text: next((places[key] for key in keys[text] if key in places), -1) for text in keys}
    positions = np.where(answered, texts.map(place_of).to_numpy(int), -1)
    if (unknown := answered & (positions < 0)).any():
        raise DataError(
            f"{locate(column, unknown)}, which is not among the levels {listing(levels, most=20)}. "
            "Add it to levels=, or to missing= if it means no answer."
        )
    if unused := [levels[place] for place in np.setdiff1d(np.arange(len(levels)), positions)]:
        notes.append(f"No response is at level {listing(unused)}.")
    return Coded(levels, positions, left_out(int(empty.sum()), texts[coded]) + notes)


def left_out(n_empty: int, coded: pd.Series) -> list[str]:
    """Count the rows with no response, by the reason."""
    notes = [f"Left out {count(n_empty, 'row')} with no response."] * bool(n_empty)
    for _, rows in coded.groupby([str(key_of(text)) for text in coded]) if len(coded) else ():
        shown = listing([label_from_text(min(rows))])
        notes.append(f"Left out {count(len(rows), 'row')} with the missing code {shown}.")
    return notes


def declared_levels(declared: Any) -> tuple[Label, ...]:
    """Check the option `levels=`."""
    if isinstance(declared, str) or not isinstance(declared, Sequence | np.ndarray | pd.Index):
        raise DataError(f"levels= must be a list of labels, lowest first; got {declared!r}.")
    levels = _plain(declared)
    if any(pd.isna(label) is True or str(label).strip() == "" for label in declared):
        raise DataError(f"levels= holds an empty label: {listing(levels)}.")
    if len(levels) < 2 or len({key_of(label) for label in levels}) < len(levels):
        raise DataError(f"levels= needs two or more labels, all different; got {listing(levels)}.")
    if len(levels) > MOST_LEVELS:
        raise DataError(f"There are {len(levels):,} levels, and the limit is {MOST_LEVELS}. Merge some.")
    return levels


def missing_codes(missing: Any) -> tuple[Label, ...]:
    """Check the option `missing=`: one code, or a list of them."""
    codes = () if missing is None else missing if pd.api.types.is_list_like(missing) else [missing]
    if isinstance(codes, dict) or not all(map(pd.api.types.is_scalar, codes)):
        raise DataError(f'missing= must be a list of response codes, such as [-99, "."]; got {missing!r}.')
    return _plain(code for code in codes if not pd.isna(code))


def _plain(labels: Any) -> tuple[Label, ...]:
    values = (label.item() if isinstance(label, np.generic) else label for label in labels)
    return tuple(value if isinstance(value, Label) else str(value) for value in values)


def _keys(text: str, names: dict[Key, str]) -> list[Key]:
    """What a cell answers to, the closest first."""
    key, code = key_of(text), leading_code(text)
    return [key, *([key_of(names[key])] if key in names else []), *([] if code is None else [code])]


def _places(levels: tuple[Label, ...]) -> dict[Key, int]:
    """Each level's position by its key. Levels like "1 - Never" are found by their codes too."""
    codes = {leading_code(str(label)): place for place, label in enumerate(levels)}
    by_code: dict[Any, int] = codes if len(codes) == len(levels) and None not in codes else {}
    return by_code | {key_of(label): place for place, label in enumerate(levels)}
