"""Arrow's columns to pandas's own types, whether they come from a file, a table or a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def from_arrow(column: Any) -> pd.Series:
    """The cells of an Arrow array, whole or in chunks. Those that Python cannot hold come as text."""
    import pyarrow as pa

    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    try:
        return _converted(column)
    except (pa.ArrowException, OverflowError, ValueError):
        return column.cast(pa.large_string()).to_pandas()


def _converted(column: Any) -> pd.Series:
    import pyarrow as pa
    import pyarrow.compute as compute

    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return _categorical(column)
    if types.is_run_end_encoded(kind):
        return from_arrow(compute.run_end_decode(column))
    if types.is_decimal(kind):
        return pd.Series([x if x is None else plain_number(x) for x in column.to_pylist()], dtype=object)
    if types.is_interval(kind):
        return pd.Series([x and _span(x) for x in column.to_pylist()])
    if getattr(kind, "extension_name", "").startswith("arrow."):
        return pd.Series(column.to_pylist(), dtype=object)
    if types.is_time64(kind):
        column = column.cast(pa.time64("us"), safe=False)
    return column.to_pandas(integer_object_nulls=True).rename(None)


def plain_number(decimal: Any) -> int | float:
    """A database's 7.00 is 7."""
    return int(decimal) if decimal.is_finite() and decimal == decimal.to_integral_value() else float(decimal)


def _span(interval: Any) -> Any:
    """A month has no length, so an interval with months stays a description."""
    if interval.months:
        return str(interval)
    return pd.Timedelta(days=interval.days) + pd.Timedelta(interval.nanoseconds, "ns")


def _categorical(column: Any) -> pd.Series:
    """Each chunk has a dictionary of its own. They give an order if one of them holds all the others."""
    dictionaries = [from_arrow(chunk.dictionary).astype(object) for chunk in column.chunks]
    lists = [list(values.dropna().unique()) for values in dictionaries]
    longest = max(lists, key=len, default=[])
    is_agreed = all(_is_within(each, longest) for each in lists)
    categories = pd.Index(longest if is_agreed else list(dict.fromkeys(x for each in lists for x in each)))
    codes = [np.empty(0, int)]
    for chunk, values in zip(column.chunks, dictionaries, strict=True):
        places = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.append(categories.get_indexer(values), -1)[places])
    is_ordered = bool(column.type.ordered) and is_agreed
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), categories, is_ordered))


def _is_within(some: Sequence[Any], order: Sequence[Any]) -> bool:
    remaining = iter(order)
    return all(value in remaining for value in some)
