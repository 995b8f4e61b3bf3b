"""The time column to numbers, and numbers back to the user's kind of time."""

import datetime
import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from lfpt.data.messages import DataError, locate
from lfpt.data.table import as_numbers, is_empty

DAY = pd.Timedelta(days=1)
EPOCH = pd.Timestamp("1970-01-01")
ISO_DATE = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(Z|[+-]\d\d(?::?\d\d)?)?)?"
)


@dataclass(frozen=True)
class Clock:
    """What the numbers on the time axis stand for: themselves, days since 1970 in UTC, or days elapsed."""

    kind: Literal["number", "date", "duration"] = "number"
    zone: str | None = None

    def labels(self, numbers: np.ndarray) -> pd.Index:
        """Times as the user gave them. Whole numbers are integers; dates are right to the millisecond."""
        if self.kind == "number":
            whole = np.all(numbers == np.round(numbers)) and np.all(np.abs(numbers) < 2**53)
            return pd.Index(numbers.astype(np.int64) if whole else numbers)
        elapsed = pd.to_timedelta(np.round(numbers * 86_400_000).astype(np.int64), unit="ms")
        if self.kind == "duration":
            return elapsed
        dates = EPOCH + elapsed
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def zoneless(self, numbers: np.ndarray) -> np.ndarray:
        """`labels` for netCDF and matplotlib, which hold no time zone: those that have one are in UTC."""
        labels = self.labels(numbers)
        return (labels.tz_convert(None) if self.zone else labels).to_numpy()

    def numbers(self, times: Any, name: str) -> np.ndarray:
        """The reverse of `labels`, for one time or several, given as the option `name`."""
        cells = list(times) if pd.api.types.is_list_like(times) else [times]
        if not cells or any(map(pd.api.types.is_list_like, cells)):
            raise DataError(f"{name} must be one time, or a flat list of one or more.")
        return self.read(pd.Series(cells, name=name).rename_axis("place"))

    def read(self, column: pd.Series) -> np.ndarray:
        """Turn a column into numbers on this clock's axis."""
        _require(column, ~is_empty(column), "given")
        numbers, found = parse_times(column)
        if found._described != self._described:
            raise DataError(
                f"{column.name} must hold {self._described}, as the data do; it holds {found._described}."
            )
        return numbers

    @property
    def _described(self) -> str:
        return f"{self.kind}s" + (" with a time zone" if self.zone else "")


def parse_times(column: pd.Series) -> tuple[np.ndarray, Clock]:
    """Turn a column with no empty cell into numbers."""
    cells = column.astype(object)
    first = cells.iloc[0]
    if isinstance(first, datetime.timedelta):
        _require(column, cells.map(lambda cell: isinstance(cell, datetime.timedelta)), "a duration")
        return (pd.to_timedelta(cells) / DAY).to_numpy(float), Clock("duration")
    if isinstance(first, datetime.date | np.datetime64) or ISO_DATE.fullmatch(str(first)):
        return _parse_dates(column)
    numbers = as_numbers(column)
    _require(column, np.isfinite(numbers), "a finite number with a decimal point, or a date as YYYY-MM-DD")
    return numbers.to_numpy(), Clock()


def _parse_dates(column: pd.Series) -> tuple[np.ndarray, Clock]:
    if pd.api.types.is_datetime64_any_dtype(column):
        dates = column
    else:
        texts = column.astype(object).map(str)
        matches = [ISO_DATE.fullmatch(text) for text in texts]
        _require(column, [match is not None for match in matches], "a date as YYYY-MM-DD, like the first")
        zoned = np.array([bool(match and match[1]) for match in matches])
        _require(column, zoned == zoned[0], "given with a time zone, or else none may be")
        dates = pd.to_datetime(texts, format="ISO8601", utc=bool(zoned[0]), errors="coerce")
        _require(column, dates.notna(), "a date that exists")
    zone = None if dates.dt.tz is None else _zone_name(dates.dt.tz)
    naive = dates if zone is None else dates.dt.tz_convert(None)
    return ((naive - EPOCH) / DAY).to_numpy(float), Clock("date", zone)


def _zone_name(zone: datetime.tzinfo) -> str:
    """A name that brings the zone back from a saved fit, or else UTC, which shows the same instants."""
    try:
        EPOCH.tz_localize(str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


def _require(column: pd.Series, good: object, what: str) -> None:
    if (wrong := ~np.asarray(good, dtype=bool)).any():
        raise DataError(f"{locate(column, wrong)}. Each time must be {what}.")
