"""The data frame that has the wanted columns, among all that an R file holds."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.formats.frames import numbered, side_by_side
from lfpt.data.formats.r_columns import cells_of, parts
from lfpt.data.formats.r_objects import INTEGER, LIST, NA_INTEGER, RObject, saved_objects
from lfpt.data.formats.sheets import header_score
from lfpt.data.formats.source import Dialect, Table, choose_sheet, parsing
from lfpt.data.formats.unreadable import require_readable

SUFFIXES = (".rds", ".rda", ".rdata")


def read_r(raw: bytes, path: Path, wanted: Sequence[str], dialect: Dialect) -> Table:
    """A frame within a list is taken only if it is asked for, or has more of the columns than the others."""
    with parsing(path, "an R data file"):
        saved, is_workspace = saved_objects(raw, dialect.encoding)
        is_list = is_workspace or (saved.kind == LIST and not saved.is_a("data.frame"))
        objects = dict(saved.items()) if is_list else {path.stem: saved}
        frames = {name: x for name, x in objects.items() if _is_frame(x)}
        inner = {name: frame for own, x in objects.items() for name, frame in _frames_within(own, x)}
        scores = {name: header_score(_names(x), wanted) for name, x in (frames | inner).items()}
    if objects and not scores:
        raise DataError(
            f"'{path}' holds no data frame with any rows, only {listing(objects)}. "
            "In R, make one with as.data.frame(), and save that."
        )
    best = max((scores[name] for name in frames), default=-1)
    frames |= {name: x for name, x in inner.items() if scores[name] > best or dialect.sheet is not None}
    name = choose_sheet({name: scores[name] for name in frames}, dialect.sheet, path, "data frame")
    with parsing(path, "an R data file"):
        table = _table(frames[name], wanted)
    table.notes.extend([f"Read the data frame {name!r}."] * (len(frames) > 1))
    return table


def _is_frame(saved: RObject) -> bool:
    return saved.kind == LIST and saved.is_a("data.frame") and _n_rows(saved) > 0


def _n_rows(frame: RObject) -> int:
    """Rows that have no names are saved as NA and their number."""
    names = frame.attributes.get("row.names", RObject(LIST)).whole()
    is_count = names.kind == INTEGER and len(names.values) == 2 and names.values[0] == NA_INTEGER
    return abs(int(names.values[1])) if is_count else len(names.values)


def _frames_within(name: str, saved: RObject) -> Iterator[tuple[str, RObject]]:
    """Only in plain lists. The copy of its data that a fitted model keeps is not the user's table."""
    pending = [(name, saved)]
    for name, each in pending:
        if each.kind == LIST and not each.get("class"):
            pending += [(f"{name}${inner}", x) for inner, x in each.items() if x.kind == LIST]
        elif each is not saved and _is_frame(each):
            yield name, each


def _names(frame: RObject) -> list[str]:
    return [name for own, column in frame.items() for name in (own, *dict(parts(own, column)))]


def _table(frame: RObject, wanted: Sequence[str]) -> Table:
    columns: list[tuple[str, pd.Series]] = []
    books, unreadable, n_rows = {}, {}, _n_rows(frame)
    for own, whole in frame.items():
        pieces = list(parts(own, whole))
        if (names := [name for name, _ in pieces]) != [own]:
            unreadable[own] = f"has columns within it: {listing(names)}. Name those that you need."
        for name, column in pieces:
            try:
                found = cells_of(name, column)
            except (AttributeError, LookupError, TypeError, ValueError):  # It is not what its class says.
                found = None
            if found is None or len(found[0]) != n_rows:
                classes = f" (its class is {listing(column.get('class'))})" * bool(column.get("class"))
                unreadable[name] = (
                    f"does not hold one number, text or time in each row{classes}. "
                    "In R, make it such a column, and save the frame again."
                )
            else:
                columns.append((name, found[0]))
                books[name] = found[1]
    require_readable(unreadable, list(books), wanted)
    return Table(numbered(side_by_side(columns, n_rows), first=1), codebooks=books)
