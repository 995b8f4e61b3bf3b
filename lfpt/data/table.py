"""A path or a frame to the few columns that a fit needs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import narwhals as nw
import pandas as pd

from lfpt.data.files import read_delimited
from lfpt.data.messages import DataError, listing

# How R, pandas and spreadsheets write an empty cell. In a column of ids these are ids like any other.
EMPTY_MARKS = ("", "NA", "NaN", "nan", "<NA>", "#N/A")


def load_columns(
    data: Any, roles: dict[str, str], covariates: Sequence[str] = (), fixed: bool = False
) -> tuple[dict[str, pd.Series], dict[str, pd.Series], list[str]]:
    """Fetch the column for each role, those of the covariates, and notes. The caller's frame is not changed.

    The names are `fixed` when they are a fit's, and not options that the user can change.
    """
    notes: list[str] = []
    if isinstance(data, str | os.PathLike):
        wanted = [str(name) for name in (*roles.values(), *covariates)]
        table, notes = read_delimited(Path(data).expanduser(), wanted)
    else:
        table = _from_frame(data)
    header = list(table.columns)
    places = {role: _find_column(header, role, name, fixed) for role, name in roles.items()}
    if len(set(places.values())) < len(places):
        raise DataError(f"{', '.join(roles)} must be different columns; got {listing(roles.values())}.")
    others = {name: _find_column(header, "covariate", name, fixed) for name in covariates}
    if table.empty:
        raise DataError("The data have a header and no rows.")
    found = [
        {key: _trimmed(table.iloc[:, place]) for key, place in each.items()} for each in (places, others)
    ]
    return found[0], found[1], notes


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


def _from_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data.columns]
        table = data.reset_index(levels) if levels else data
    else:
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, nw.DataFrame):
            raise DataError(
                f"Expected the path of a CSV file, a pandas or polars frame, or a Panel; "
                f"got {type(data).__name__}."
            )
        table = pd.DataFrame({name: _from_series(frame[name]) for name in frame.columns})
    return table.set_axis(pd.RangeIndex(len(table), name="row"))


def _from_series(series: nw.Series) -> pd.Series:
    """Convert through Python values, which needs no pyarrow."""
    if isinstance(series.dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories, ordered=True))
    return pd.Series(series.to_list(), dtype=None if series.dtype.is_temporal() else object)


def _find_column(columns: Sequence[Any], role: str, name: str, fixed: bool) -> int:
    places = [place for place, column in enumerate(columns) if column == name] or [
        place for place, column in enumerate(columns) if _folded(column) == _folded(name)
    ]
    if not places:
        way = f"Name the right one with {role}= (--{role} on the command line)."
        if fixed:
            way = "Name it as in the data that were fitted."
            way += " An empty subject stands for a new one." * (role == "subject")
        elif role == "covariate":
            way = "Put `backticks` round a name with spaces or signs."
        raise DataError(
            f"There is no column {name!r} for the {role}. The columns are {listing(columns, most=30)}. {way}"
        )
    if len(places) > 1:
        raise DataError(f"{len(places)} columns are named {name!r}. Rename all but the one for the {role}.")
    return places[0]


def _folded(name: Any) -> str:
    return str(name).strip().casefold()


def _trimmed(column: pd.Series) -> pd.Series:
    if not (pd.api.types.is_object_dtype(column) or isinstance(column.dtype, pd.StringDtype)):
        return column
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in column]
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)
