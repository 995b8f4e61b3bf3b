"""Parquet and Arrow (Feather) files, with the order of their categories where they have kept it."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt.data.formats.arrow import from_arrow
from lfpt.data.formats.frames import from_columns
from lfpt.data.formats.source import Table, library, parsing

# Where polars lists the categories of an Enum, each as its length in bytes, a semicolon and its text.
POLARS_ENUM = (b"_PL_ENUM_VALUES", b"_PL_ENUM_VALUES2")
# The writers that save a dictionary as they were given it. Others may make their own as values appear.
KEEP_DICTIONARIES = re.compile("parquet-cpp|nanoparquet")


def read_parquet(raw: bytes, path: Path, wanted: Sequence[str]) -> Table:
    """A column that is marked as ordered, and whose order the file does not hold, is plain text."""
    pyarrow, parquet = _libraries("parquet", path)
    with parsing(path, "a Parquet file"):
        file = parquet.ParquetFile(pyarrow.BufferReader(raw), coerce_int96_timestamp_unit="us")
        return _table(file.read(), wanted, partial(_has_lost_order, file.metadata))


def read_feather(raw: bytes, path: Path, wanted: Sequence[str]) -> Table:
    """Arrow's own file keeps each dictionary whole."""
    pyarrow, feather = _libraries("feather", path)
    with parsing(path, "an Arrow file"):
        return _table(feather.read_table(pyarrow.BufferReader(raw)), wanted, lambda name, column: False)


def _libraries(part: str, path: Path) -> tuple[Any, Any]:
    pyarrow = library("pyarrow", "parquet", path)
    pyarrow.array(pd.array([], "period[D]"))  # At the first of these, pandas tells Arrow of its own types.
    return pyarrow, library(f"pyarrow.{part}", "parquet", path)


def _table(table: Any, wanted: Sequence[str], has_lost_order: Callable[[str, pd.Series], bool]) -> Table:
    def cells(place: int) -> pd.Series:
        field, column = table.field(place), from_arrow(table.column(place))
        metadata = field.metadata or {}
        if listed := next((metadata[key] for key in POLARS_ENUM if key in metadata), None):
            return column.astype(object).astype(pd.CategoricalDtype(_enum_values(listed), ordered=True))
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
        return column.astype(object) if is_ordered and has_lost_order(field.name, column) else column

    # pandas saves an index that counts as its bounds alone.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in table.column_names:
            counts = range(index["start"], index["stop"], index["step"])
            if len(counts) == table.num_rows > 0:
                table = table.add_column(0, str(index["name"]), [list(counts)])
    names = {k: name for k, name in enumerate(table.column_names) if not name.startswith("__index_level_")}
    return from_columns(names, cells, table.num_rows, wanted)


def _has_lost_order(metadata: Any, name: str, column: pd.Series) -> bool:
    """Where a file has no dictionary, its reader makes one as the values appear."""
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    chunks = [group.column(k) for group in groups if group.num_rows for k in range(group.num_columns)]
    if any(x.path_in_schema == name and "DICTIONARY" not in "".join(x.encodings) for x in chunks):
        return True
    follows_rows = list(column.dropna().unique()) == list(column.cat.categories)
    return follows_rows and not KEEP_DICTIONARIES.search(metadata.created_by or "")


def _enum_values(listed: bytes) -> list[str]:
    values = []
    while listed:
        size, _, listed = listed.partition(b";")
        values.append(listed[: int(size)].decode())
        listed = listed[int(size) :]
    return values
