"""A table with one column for each visit, to one with a row for each observation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.formats.sheets import matches
from lfpt.data.formats.source import Codebook

# Between a cell's row and its column, in the index of a table that was wide.
UNDER = ", under "


def wide_patterns(wide: Any) -> list[Any]:
    """Check the option `wide=`."""
    patterns = [] if wide is None else [wide] if isinstance(wide, str) else wide
    if (
        isinstance(patterns, Mapping)
        or not pd.api.types.is_list_like(patterns)
        or (wide is not None and not len(patterns))
    ):
        raise DataError(f'wide= must be a list of columns, or a pattern such as "week*"; got {wide!r}.')
    return list(patterns)


def visit_places(header: Sequence[Any], patterns: Sequence[Any], taken: Sequence[int]) -> list[int]:
    """The places of the visits' columns, in the order named. Those with another role are not among them."""
    places: list[int] = []
    for pattern in patterns:
        found = [
            k for k, name in enumerate(header) if k not in taken and name != "" and matches(name, pattern)
        ]
        if not found:
            raise DataError(f"wide= finds no column like {pattern!r}. The columns are {listing(header, 30)}.")
        places += [place for place in found if place not in places]
    names = pd.Index([header[place] for place in places])
    if names.has_duplicates:
        raise DataError(f"Several columns are named {listing(names[names.duplicated()])}. Rename them.")
    return places


def lengthened(visits: pd.DataFrame, time: str, response: str) -> tuple[pd.Series, pd.Series]:
    """The visit and the response of each cell, row after row."""
    n_rows, n_visits = visits.shape
    places = [f"{row}{UNDER}{name!r}" for row in visits.index for name in visits.columns]
    index = pd.Index(places, object, name=visits.index.name)
    columns = [column for _, column in visits.items()]
    if any(column.dtype != columns[0].dtype for column in columns):
        columns = [column.astype(object) for column in columns]
    order = np.arange(n_rows * n_visits).reshape(n_visits, n_rows).T.ravel()
    names = pd.Series(list(visits.columns), name=time).iloc[np.tile(np.arange(n_visits), n_rows)]
    return names.set_axis(index), pd.concat(columns).iloc[order].set_axis(index).rename(response)


def is_lengthened(column: pd.Series) -> bool:
    """Whether a column came from a wide table."""
    return any(UNDER in str(place) for place in column.index[:1])


def repeated(column: pd.Series, index: pd.Index) -> pd.Series:
    """A subject's value at each of their visits."""
    return column.repeat(len(index) // len(column)).set_axis(index)


def joint_codebook(books: Mapping[Any, Codebook]) -> Codebook:
    """The one codebook of all the visits."""
    labels: dict[Any, str] = {}
    for name, book in books.items():
        for code, label in book.labels.items():
            if labels.setdefault(code, label) != label:
                raise DataError(
                    f"Code {code} means {label!r} in column {name!r}, and {labels[code]!r} in an earlier one."
                )
    return Codebook(labels, tuple(dict.fromkeys(code for book in books.values() for code in book.missing)))
