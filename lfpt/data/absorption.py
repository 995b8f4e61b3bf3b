"""`absorbing=`: the levels that nobody leaves, and the rows that come after them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data.cells import is_empty
from lfpt.data.editing.edits import as_typed, plain
from lfpt.data.editing.filling import filled
from lfpt.data.editing.matching import holds
from lfpt.data.formats.source import Codebook
from lfpt.data.parsing.labels import Label, key_of, label_from_text, leading_code
from lfpt.data.parsing.levels import code_levels
from lfpt.data.parsing.subjects import id_texts
from lfpt.data.table import Columns


class Ended(NamedTuple):
    """The columns, with any gaps on absorbed rows filled; which rows come after those; and notes."""

    loaded: Columns
    later: np.ndarray
    notes: list[str]


def absorbing_labels(option: Any, trials: Any = None) -> tuple[Label, ...]:
    """Check the option: one level, or a list of them."""
    labels = [] if option is None else list(option) if pd.api.types.is_list_like(option) else [option]
    if isinstance(option, dict) or not all(pd.api.types.is_scalar(x) and plain(x) != "" for x in labels):
        raise DataError(f'absorbing= must be a level, such as "dead", or a list of levels; got {option!r}.')
    if labels and trials:
        raise DataError(
            "absorbing= does not go with trials=: a count of successes is not a state that a subject is in."
        )
    return tuple(map(plain, labels))


def levels_around(loaded: Columns, named: Sequence[Label]) -> tuple[tuple[Label, ...] | None, list[str]]:
    """The levels and notes, if one absorbing label, such as "dead" or 99, is all that hides their order."""
    column, book = loaded.roles["response"], loaded.codebooks["response"]
    absorbed = holds(column, book, named)
    rest = column[~absorbed & ~is_empty(column).to_numpy()]
    rest = rest[~holds(rest, book, [*loaded.missing, *book.missing])]
    ends, others = ({key_of(cell): cell for cell in x.unique()} for x in (column[absorbed], rest))
    if len(ends) != 1 or not others:
        return None, []
    (end,), codes = ends.values(), [code for cell in others.values() if (code := _code(cell)) is not None]
    try:
        living, _, notes = (
            code_levels(rest, None, loaded.missing, book)
            if len(others) > 1
            else (tuple(_label(cell, book) for cell in others.values()), None, [])
        )
    except DataError:
        if codes:
            raise
        return None, []
    label, code = _label(end, book), _code(end)
    living = tuple(x for x in living if key_of(x) != key_of(label))
    if code is None or not codes:
        note = (
            f"The absorbing level {listing([label])} is taken to be the highest. "
            f"If it is the lowest, give levels={as_typed([label, *living])}."
        )
        return (*living, label), notes + [note] * (len(living) > 1)
    if min(codes) <= code <= max(codes):
        return None, []
    return (label, *living) if code < min(codes) else (*living, label), notes


def absorbing_places(
    named: Sequence[Label], levels: Sequence[Label], book: Codebook | None = None
) -> tuple[int, ...]:
    """The levels' positions, ascending. A level answers to its label and to its code, as a cell does."""
    book, cells, places = book or Codebook(), pd.Series(levels, dtype=object), set[int]()
    labels = {key_of(code): label for code, label in book.labels.items()}
    for name in named:
        spellings = (name, labels.get(key_of(name)), leading_code(str(name)))
        found = (np.flatnonzero(holds(cells, book, [x])) for x in spellings if x is not None)
        if (place := next((int(each[0]) for each in found if len(each)), None)) is None:
            raise DataError(
                f"absorbing= names {listing([name])}, which is not among the levels "
                f"{listing(levels, most=20)}. If it is a level that nobody reached, give all with levels=."
            )
        places.add(place)
    if len(places) == len(levels):
        raise DataError(
            f"absorbing= names every level ({listing(levels)}). Name only those that nobody leaves."
        )
    return tuple(sorted(places))


def end_at_absorption(
    loaded: Columns, absorbing: Sequence[int], level: np.ndarray, subject: np.ndarray, time: np.ndarray
) -> Ended:
    """End each subject at their first absorbed row. A row has a `level` of -1 if it has no response."""
    absorbed, response = np.isin(level, absorbing), loaded.roles["response"]
    if not absorbed.any():
        return Ended(loaded, absorbed, [])
    # Rows of one time are in the order of their contents, so that the table's own order does not matter.
    contents = [pd.factorize(id_texts(x), sort=True)[0] for x in loaded.covariates.values()]
    order = np.lexsort((*contents, level, time, subject))
    order = order[level[order] >= 0]
    end = _first(order[absorbed[order]], subject)[subject]
    later = (end >= 0) & (time >= time[end]) & (end != np.arange(len(end)))
    if (wrong := later & (level >= 0) & (level != level[end])).any():
        raise DataError(_left(loaded, wrong, end, time))

    living = order[~absorbed[order]]
    source = np.where(end == np.arange(len(end)), _first(living[::-1], subject)[subject], -1)
    notes, repeats = [], response[later & absorbed]
    if len(repeats):
        notes.append(f"Left out {count(len(repeats), 'row')} that only repeated a subject's absorbing level.")

    def completed(column: pd.Series) -> pd.Series:
        empty = is_empty(column).to_numpy()
        if (gaps := empty & (source >= 0) & ~empty[source]).any():
            rows = count(gaps.sum(), "absorbed row")
            notes.append(f"Gave the subject's last {column.name!r} to {rows} without one.")
        return filled(column, gaps, column.to_numpy(object)[source[gaps]])

    covariates = {name: completed(x) for name, x in loaded.covariates.items()}
    clusters = [*map(completed, loaded.clusters)]
    return Ended(loaded._replace(covariates=covariates, clusters=clusters), later, notes)


def require_risk(response: Any, absorbed: np.ndarray, subject: np.ndarray, time: np.ndarray) -> None:
    """Refuse observations in which nobody is followed from one time to another."""
    if absorbed.all():
        raise DataError(
            f"Every response in column {response!r} is at an absorbing level, so nobody is at risk. "
            "absorbing= needs the rows from before it too."
        )
    if not (pd.Series(time).groupby(subject).nunique() > 1).any():
        raise DataError(
            "absorbing= needs responses at two times or more, to learn how fast subjects are absorbed, "
            "and no subject has more than one time up to their absorption."
        )


def _first(rows: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Each subject's first of these rows, or -1. The last entry is that of the subject -1."""
    found = np.full(subject.max() + 2, -1)
    subjects, places = np.unique(subject[rows], return_index=True)
    found[subjects] = rows[places]
    return found


def _left(loaded: Columns, wrong: np.ndarray, end: np.ndarray, time: np.ndarray) -> str:
    response, row = loaded.roles["response"], np.flatnonzero(wrong)[0]
    who, state = (listing([plain(x.iloc[end[row]])]) for x in (loaded.roles["subject"], response))
    when, way = "an earlier time", "Mend one of those rows"
    if time[row] == time[end[row]]:
        when, way = "the same time", "Keep one of those rows, or give them their exact times"
    return (
        f"{locate(response, wrong)}, but subject {who} is at the absorbing level {state} at {when}, in "
        f"{response.index.name} {response.index[end[row]]}. {way}. If subjects can leave that level, "
        "take it out of absorbing=."
    )


def _code(cell: Any) -> float | None:
    return key if isinstance(key := key_of(cell), float) else leading_code(str(cell))


def _label(cell: Any, book: Codebook) -> Label:
    labels = {key_of(code): label for code, label in book.labels.items()}
    return label_from_text(labels.get(key_of(cell), str(cell)))
