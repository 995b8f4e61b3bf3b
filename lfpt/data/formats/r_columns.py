"""The columns of an R data frame, by their classes: factors, dates, durations and haven's value labels."""

from collections.abc import Iterator
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from lfpt.data.formats.counted_times import DAY, durations, instants
from lfpt.data.formats.r_objects import DOUBLE, INTEGER, LIST, LOGICAL, NA_INTEGER, NULL, TEXT, RObject
from lfpt.data.formats.source import Codebook, codebook

SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": DAY, "weeks": 7 * DAY}
# The seconds in one unit of the durations of data.table, lubridate and chron.
DURATIONS = {"ITime": 1, "Duration": 1, "Interval": 1, "times": DAY}
SIMPLE = (LOGICAL, INTEGER, DOUBLE, TEXT)


def parts(name: str, column: RObject) -> Iterator[tuple[str, RObject]]:
    """The columns within a matrix or a nested frame, named as R prints them; or else the column itself."""
    shape = column.get("dim")
    if column.is_a("data.frame"):
        for inner, each in column.items():
            yield from parts(f"{name}.{inner}", each)
    elif len(shape) == 2 and shape[1] > 1 and column.whole().kind in SIMPLE:
        column, size = column.whole(), int(shape[0])
        labels = (column.get("dimnames") or [RObject(NULL)])[-1].whole().values
        attributes = {key: value for key, value in column.attributes.items() if key != "dim"}
        for k in range(shape[1]):
            label = labels[k] if len(labels) and labels[k] else k + 1
            yield f"{name}.{label}", RObject(column.kind, column.values[k * size :][:size], attributes)
    else:
        yield name, column


def cells_of(name: str, column: RObject) -> tuple[pd.Series, Codebook] | None:
    """A column's cells and codebook, if it is of a kind that has one value in each row."""
    column = column.whole()
    if column.is_a("POSIXlt"):
        return _broken_down(column), Codebook()
    if column.kind == LIST:
        return _unlisted(name, column)
    if column.kind not in SIMPLE:
        return None
    if column.is_a("haven_labelled"):
        return _labelled(column)
    if column.kind == TEXT:
        return _plain(column), Codebook()
    if column.is_a("POSIXct"):
        return _zoned(name, column.floats(), column)
    if column.is_a("nanotime"):
        return _zoned(name, _integer64(column).to_numpy(float, na_value=np.nan) / 1e9, column)
    cells = _by_class(column)
    return None if cells is None else (cells, Codebook())


def _by_class(column: RObject) -> pd.Series | None:
    if column.is_a("factor"):
        labels = pd.Series([*column.get("levels"), None], dtype=object)
        cells = labels.iloc[np.nan_to_num(column.floats()).astype(int) - 1]
        return pd.Series(pd.Categorical(cells, labels.dropna().unique(), ordered=column.is_a("ordered")))
    if column.is_a("Date"):
        return instants(column.floats() * DAY)
    if column.is_a("dates"):
        month, day, year = map(int, column.get("origin") or (1, 1, 1970))
        start = np.datetime64(f"{year:04}-{month:02}-{day:02}").astype(int)
        return instants(np.round((start + column.floats()) * DAY, 3))
    if column.is_a("difftime"):
        return durations(column.floats() * SECONDS[column.get("units")[0]])
    if column.is_a("Period"):
        return _period(column)
    if column.is_a("integer64"):
        return _integer64(column)
    unit = next((seconds for kind, seconds in DURATIONS.items() if column.is_a(kind)), None)
    return _plain(column) if unit is None else durations(column.floats() * unit)


def _plain(column: RObject) -> pd.Series:
    if column.kind in (TEXT, DOUBLE):
        return pd.Series(column.values, dtype=object) if column.kind == TEXT else pd.Series(column.floats())
    cells = pd.Series(column.values != 0 if column.kind == LOGICAL else column.values)
    is_missing = column.values == NA_INTEGER
    return cells.astype(object).mask(is_missing, None) if is_missing.any() else cells


def _integer64(column: RObject) -> pd.Series:
    """bit64 keeps each integer in the bits of a double, and the least one for NA."""
    integers = column.values.view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))


def _period(column: RObject) -> pd.Series | None:
    """lubridate's values are only the seconds, and the larger units are attributes. A month has no length."""
    if np.nan_to_num(column.get("year") + column.get("month")).any():
        return None
    units = {"day": DAY, "hour": 3_600, "minute": 60}
    larger = sum(column.attributes[unit].whole().floats() * seconds for unit, seconds in units.items())
    return durations(column.floats() + larger)


def _zone(column: RObject) -> str:
    return str(next(iter(column.get("tzone")), None) or "")


def _is_known(zone: str) -> bool:
    """Only by the world's database of zones. To R, "UTC+2" is two hours behind UTC, and to pandas ahead."""
    try:
        return ZoneInfo(zone) is not None
    except (LookupError, OSError, ValueError):
        return False


def _zoned(name: str, seconds: np.ndarray, column: RObject) -> tuple[pd.Series, Codebook]:
    """R shows times that name no zone in that of the computer which opens them."""
    if _is_known(zone := _zone(column)):
        return instants(seconds, zone), Codebook()
    cause = f"has the time zone {zone!r}, which is not known" if zone else "names no time zone"
    note = f"Column {name!r} {cause}, so times are shown in UTC. For local ones, give zone=."
    return instants(seconds, "UTC"), Codebook(zone_note=note)


def _broken_down(column: RObject) -> pd.Series:
    """A POSIXlt holds what a clock showed. Its fields may run over, as in 35 March, or be recycled."""
    found = {key: x.whole() for key, x in column.items()}
    size = max(len(x.values) for x in found.values())
    field = {key: np.resize(x.floats(), size) for key, x in found.items() if x.kind != TEXT}
    months = (field["year"] - 70) * 12 + field["mon"]
    firsts = np.nan_to_num(months).astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = np.where(np.isnan(months), np.nan, firsts) + field["mday"] - 1
    seconds = days * DAY + field["hour"] * 3_600 + field["min"] * 60 + field["sec"]
    shown = instants(seconds)
    if not _is_known(zone := _zone(column)) or shown.dtype == object:
        return shown
    return shown.dt.tz_localize(zone, ambiguous=field["isdst"] > 0, nonexistent="shift_forward")


def _unlisted(name: str, column: RObject) -> tuple[pd.Series, Codebook] | None:
    """A list with at most one value in each element, as `pivot_wider` and readers of JSON leave."""
    elements = [x.whole() for x in column.values]
    if column.is_a("vctrs_rcrd") or any(x.kind not in (*SIMPLE, NULL) or len(x.values) > 1 for x in elements):
        return None
    found = [cells_of(name, x) if len(x.values) else (pd.Series([None]), Codebook()) for x in elements]
    if any(each is None for each in found):
        return None
    return pd.Series([each[0].iloc[0] for each in found if each], dtype=object), Codebook()


def _labelled(column: RObject) -> tuple[pd.Series, Codebook]:
    cells, labels = _plain(column), dict[Any, str]()
    if "labels" in column.attributes:
        codes = column.attributes["labels"].whole()
        pairs = zip(_plain(codes).tolist(), codes.get("names"), strict=False)
        labels = {code: str(label) for code, label in pairs if not pd.isna(code)}
    spans = [tuple(column.get("na_range"))] if column.get("na_range") else []
    return cells, codebook(cells, labels, column.get("na_values"), spans)
