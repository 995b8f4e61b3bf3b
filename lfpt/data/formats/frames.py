"""pandas and polars frames, and arrays, to a table. The caller's object is never changed."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from lfpt._util.messages import DataError
from lfpt.data.formats.source import Table


def read_frame(data: Any) -> Table:
    """A named index counts as columns."""
    if isinstance(data, np.ndarray):
        return Table(numbered(_from_array(data)))
    if isinstance(data, pd.DataFrame):
        levels = [name for name in data.index.names if name is not None and name not in data.columns]
        return Table(numbered(data.reset_index(levels) if levels else data))
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            "Expected the path of a file, a pandas or polars frame, a NumPy array of subjects by times, "
            f"or a Panel; got {type(data).__name__}."
        )
    return Table(numbered(pd.DataFrame({name: _from_series(frame[name]) for name in frame.columns})))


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


def _from_series(series: nw.Series) -> pd.Series:
    """Convert through Python values, which needs no pyarrow."""
    if isinstance(series.dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories, ordered=True))
    return pd.Series(series.to_list(), dtype=None if series.dtype.is_temporal() else object)
