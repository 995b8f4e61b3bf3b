"""A table's columns, found by name and trimmed as they are needed. Edits leave the table itself alone."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.cells import as_text, folded
from lfpt.data.formats.source import Codebook, Table

OPTIONS = ("where", "blank", "carry", "missing")


class Sheet:
    """Columns by their place in the header. Their names are `fixed` when they are a fit's, not options."""

    def __init__(self, table: Table, fixed: bool) -> None:
        self.table, self.fixed, self.header = table, fixed, list(table.frame.columns)
        self._columns: dict[int, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.table.frame)

    def __getitem__(self, place: int) -> pd.Series:
        if place not in self._columns:
            self._columns[place] = trimmed(self.table.frame.iloc[:, place])
        return self._columns[place]

    def __setitem__(self, place: int, column: pd.Series) -> None:
        self._columns[place] = column

    def book(self, place: int) -> Codebook:
        """A column's value labels and declared missing codes."""
        return self.table.codebooks.get(self.header[place], Codebook())

    def name(self, place: int) -> str:
        """A column's name as text."""
        return str(self.header[place])

    def has(self, name: Any) -> bool:
        """Whether a column has that name, in any letter case."""
        return bool(places_of(self.header, name))

    def find(self, role: str, name: Any) -> int:
        """The place of the column for a role, or for one of `OPTIONS`."""
        use = f"{role}=" if role in OPTIONS else f"the {role}"
        if not (places := places_of(self.header, name)):
            columns = listing(self.header, most=30)
            raise DataError(
                f"There is no column {name!r} for {use}. The columns are {columns}.{self._way(role)}"
            )
        if len(places) > 1:
            raise DataError(f"{len(places)} columns are named {name!r}. Rename all but the one for {use}.")
        return places[0]

    def _way(self, role: str) -> str:
        if role in OPTIONS:
            return " missing= must be a list of codes, or give them by column." * (role == "missing")
        if self.fixed:
            return " Name it as in the data that were fitted." + " An empty subject stands for a new one." * (
                role == "subject"
            )
        if role == "covariate":
            return " Put `backticks` round a name with spaces or signs."
        wide = ' If each visit has a column, name those, as in wide="week*".' * (role == "time")
        return f" Name the right one with {role}= (--{role} on the command line).{wide}"


def places_of(header: Sequence[Any], name: Any) -> list[int]:
    """The columns with exactly that name or, if there are none, with it in another letter case."""
    return [place for place, column in enumerate(header) if as_text(column) == as_text(name)] or [
        place for place, column in enumerate(header) if folded(column) == folded(name)
    ]


def trimmed(column: pd.Series) -> pd.Series:
    """Text without the spaces round it."""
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
