"""A path, a frame or an array to the few columns that a fit needs."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from lfpt._util.messages import DataError, count, listing
from lfpt.data.cells import as_text, folded
from lfpt.data.formats.files import read_table
from lfpt.data.formats.frames import is_matrix
from lfpt.data.formats.source import Codebook, Dialect, Table
from lfpt.data.formats.wide import joint_codebook, lengthened, repeated, visit_places, wide_patterns
from lfpt.data.limits import MOST_ROWS
from lfpt.data.parsing.numerals import plain_numbers


class Columns(NamedTuple):
    """The column for each role, with its codebook; the covariates' columns; and notes."""

    roles: dict[str, pd.Series]
    codebooks: dict[str, Codebook]
    covariates: dict[str, pd.Series]
    notes: list[str]
    is_text: bool
    # The names of a wide table's visits.
    visits: list[Any]


def load_columns(
    data: Any,
    roles: Mapping[str, str],
    covariates: Sequence[str] = (),
    *,
    dialect: Dialect,
    factors: Collection[str] = (),
    wide: Any = None,
    fixed: bool = False,
) -> Columns:
    """Fetch the columns, long, trimmed, and with their numbers respelt unless they are `factors`.

    The names are `fixed` when they are a fit's, and not options that the user can change.
    """
    patterns = wide_patterns("*" if is_matrix(data) and wide is None and not fixed else wide)
    own = {role: name for role, name in roles.items() if not (patterns and role in ("time", "response"))}
    table = read_table(data, [str(name) for name in (*own.values(), *covariates, *patterns)], dialect)
    frame, notes, header = table.frame, list(table.notes), list(table.frame.columns)
    if is_numbered := bool(patterns) and own.get("subject") == "subject" and not _places(header, "subject"):
        del own["subject"]
        notes += ["No column is named 'subject', so each row is one."] * (not is_matrix(data))
    places = {role: _find_column(header, role, name, fixed) for role, name in own.items()}
    if len(set(places.values())) < len(places):
        raise DataError(f"{', '.join(own)} must be different columns; got {listing(own.values())}.")
    others = {name: _find_column(header, "covariate", name, fixed) for name in covariates}
    visits = visit_places(header, patterns, [*places.values(), *others.values()])
    _check_size(len(frame) * max(len(visits), 1))

    found, rest = ({key: _trimmed(frame.iloc[:, k]) for key, k in each.items()} for each in (places, others))
    books = {role: table.codebooks.get(column.name, Codebook()) for role, column in found.items()}
    for role in ("time", "trials", "response") if "trials" in roles else ("time",):
        if role in found:
            found[role] = _respelt(found[role], dialect, table, notes)
    rest = {name: _covariate(x, name in factors, dialect, table, notes) for name, x in rest.items()}
    found = {role: x if role == "response" else _unmissed(x, books[role]) for role, x in found.items()}
    if is_numbered:
        found["subject"], books["subject"] = frame.index.to_series(name="subject"), Codebook()
    names = [header[place] for place in visits]
    if visits:
        time, response = lengthened(frame.iloc[:, visits], roles["time"], roles["response"])
        found, rest = ({key: repeated(x, time.index) for key, x in each.items()} for each in (found, rest))
        found |= {"time": _respelt(time, dialect, table, notes), "response": _trimmed(response)}
        book = joint_codebook({name: table.codebooks.get(name, Codebook()) for name in names})
        books |= {"time": Codebook(), "response": book}
        notes += [f"Read {count(len(names), 'column')} as visits: {listing(names)}."] * (not is_matrix(data))
    return Columns({role: found[role] for role in roles}, books, rest, notes, table.is_text, names)


def by_label(column: pd.Series, book: Codebook) -> pd.Series | None:
    """A column's value labels, in the order of their codes, if each cell has a label of its own."""
    codes = set(column.dropna()) - {""} if book.labels else set()
    if not codes or len({book.labels[code] for code in codes if code in book.labels}) < len(codes):
        return None
    order = [book.labels[code] for code in sorted(codes)]
    return column.astype(object).map(book.labels).astype(pd.CategoricalDtype(order))


def _check_size(rows: int) -> None:
    if not rows:
        raise DataError("The data have a header and no rows.")
    if rows > MOST_ROWS:
        raise DataError(f"The data have {rows:,} rows, and the limit is {MOST_ROWS:,}. Take fewer subjects.")


def _covariate(
    column: pd.Series, is_factor: bool, dialect: Dialect, table: Table, notes: list[str]
) -> pd.Series:
    book = table.codebooks.get(column.name, Codebook())
    column = _unmissed(column, book)
    if (labelled := by_label(column, book)) is not None:
        return labelled
    is_factor = is_factor or isinstance(column.dtype, pd.CategoricalDtype)
    return column if is_factor else _respelt(column, dialect, table, notes)


def _respelt(column: pd.Series, dialect: Dialect, table: Table, notes: list[str]) -> pd.Series:
    column, found = plain_numbers(column, dialect.decimal, table)
    notes += found
    return column


def _unmissed(column: pd.Series, book: Codebook) -> pd.Series:
    return column.mask(column.isin(book.missing)) if book.missing else column


def _places(columns: Sequence[Any], name: Any) -> list[int]:
    return [place for place, column in enumerate(columns) if as_text(column) == as_text(name)] or [
        place for place, column in enumerate(columns) if folded(column) == folded(name)
    ]


def _find_column(columns: Sequence[Any], role: str, name: str, fixed: bool) -> int:
    if not (places := _places(columns, name)):
        way = f"Name the right one with {role}= (--{role} on the command line)."
        if fixed:
            way = "Name it as in the data that were fitted."
            way += " An empty subject stands for a new one." * (role == "subject")
        elif role == "covariate":
            way = "Put `backticks` round a name with spaces or signs."
        elif role == "time":
            way += ' If each visit has a column, name those, as in wide="week*".'
        raise DataError(
            f"There is no column {name!r} for the {role}. The columns are {listing(columns, most=30)}. {way}"
        )
    if len(places) > 1:
        raise DataError(f"{len(places)} columns are named {name!r}. Rename all but the one for the {role}.")
    return places[0]


def _trimmed(column: pd.Series) -> pd.Series:
    if not (pd.api.types.is_object_dtype(column) or pd.api.types.is_string_dtype(column.dtype)):
        return column
    cells = [
        cell.strip().strip("\u200b\ufeff") if isinstance(cell, str) else _single(cell) for cell in column
    ]
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)


def _single(cell: Any) -> Any:
    """Bytes as their text, and a list in a cell as text that a message can show."""
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace").strip()
    return str(cell) if pd.api.types.is_list_like(cell) else cell
