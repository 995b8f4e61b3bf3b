"""pandas and polars frames, Arrow tables and arrays to a table. The caller's object is never changed."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError
from lfpt.data.formats.arrow import from_arrow, plain_number
from lfpt.data.formats.counted_times import DAY, dates, instants
from lfpt.data.formats.source import Table, is_failure
from lfpt.data.formats.unreadable import require_readable


def read_frame(data: Any, wanted: Sequence[str]) -> Table:
    """A named index counts as columns."""
    if isinstance(data, np.ndarray):
        return Table(numbered(_from_array(data)))
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data.columns]
        data = data.reset_index(levels) if levels else data
        return from_columns(dict(enumerate(data)), lambda k: _from_pandas(data.iloc[:, k]), len(data), wanted)
    if (pyarrow := sys.modules.get("pyarrow")) and isinstance(data, pyarrow.Table | pyarrow.RecordBatch):
        names = dict(enumerate(data.schema.names))
        return from_columns(names, lambda k: _from_arrow(data.column(k)), data.num_rows, wanted)
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            "Expected the path of a file, a pandas or polars frame, a NumPy array of subjects by times, "
            f"or a Panel; got {type(data).__name__}."
        )
    if frame.implementation.is_pyarrow():
        return read_frame(frame.to_native(), wanted)
    names = dict(enumerate(frame.columns))
    return from_columns(names, lambda k: _from_series(frame[names[k]]), len(frame), wanted)


def from_columns(
    names: Mapping[int, Any], cells: Callable[[int], pd.Series], n_rows: int, wanted: Sequence[str]
) -> Table:
    """Convert each column by its place. One that cannot be converted stops only a call that uses it."""
    columns, unreadable = [], {}
    for place, name in names.items():
        try:
            columns.append((name, cells(place)))
        except BaseException as error:
            if not is_failure(error):
                raise
            unreadable[name] = f"cannot be read ({error}). Make it a column of numbers, text or dates."
    require_readable(unreadable, [name for name, _ in columns], wanted)
    return Table(numbered(side_by_side(columns, n_rows)))


def side_by_side(columns: Sequence[tuple[Any, pd.Series]], n_rows: int) -> pd.DataFrame:
    """A frame of these columns, of which several may have one name."""
    rows = pd.RangeIndex(n_rows)
    frame = pd.DataFrame(
        {k: column.set_axis(rows) for k, (_, column) in enumerate(columns)}, rows, copy=False
    )
    return frame.set_axis(pd.Index([name for name, _ in columns], object, tupleize_cols=False), axis=1)


def is_matrix(data: Any) -> bool:
    """Whether the data are an array of subjects by times, and not one of named records."""
    return isinstance(data, np.ndarray) and data.dtype.names is None


def numbered(frame: pd.DataFrame, first: int = 0) -> pd.DataFrame:
    """Number the rows as the user's own program does."""
    return frame.set_axis(pd.RangeIndex(first, first + len(frame), name="row"))


def _from_array(array: np.ndarray) -> pd.DataFrame:
    if array.ndim != 1 + is_matrix(array):
        raise DataError(
            f"An array must have a row for each subject and a column for each time; got shape {array.shape}."
        )
    return pd.DataFrame(array.tolist() if np.ma.isMaskedArray(array) else array)


def _from_pandas(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__())
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    return column


def _from_arrow(array: Any) -> pd.Series:
    """A dictionary that is not ordered only saves memory, and says nothing of the first level."""
    column = from_arrow(array)
    is_unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered
    return column.astype(object) if is_unordered else column


def _from_series(series: Any) -> pd.Series:
    """Convert through Python values or NumPy's, which needs no pyarrow."""
    import narwhals as nw

    kind = series.dtype
    if isinstance(kind, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), kind.categories, ordered=True))
    if isinstance(kind, nw.Decimal):
        return pd.Series([x if x is None else plain_number(x) for x in series.to_list()], dtype=object)
    if isinstance(kind, nw.Date):
        return dates(series.cast(nw.Int32).cast(nw.Float64).to_numpy() * DAY)
    if isinstance(kind, nw.Datetime):
        return instants(series.dt.timestamp("us").cast(nw.Float64).to_numpy() / 1e6, kind.time_zone)
    return pd.Series(series.to_list(), dtype=None if kind.is_temporal() else object)
