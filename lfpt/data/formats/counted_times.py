"""Counts of days or seconds, as typed files hold dates and durations, to cells.

A count that is no time, such as R's `Inf`, becomes text. It then stops only a call that uses its cell.
"""

import numpy as np
import pandas as pd

DAY = 86_400
# The seconds from 1970 that every zone can show: those of the years 2 to 9998.
EARLIEST, LATEST = np.array(["0002", "9999"], "datetime64[s]").astype(float)
# Ten thousand years, in seconds.
LONGEST = 10_000 * 366 * DAY


def instants(seconds: np.ndarray, zone: str | None = None) -> pd.Series:
    """Timestamps, from the seconds since 1970. With a zone, those are counted in UTC."""
    is_odd = (seconds < EARLIEST) | (seconds >= LATEST)
    column = pd.Series(_microseconds(seconds, is_odd).view("datetime64[us]"))
    if zone is not None:
        column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
    return _with_text(column, seconds, is_odd)


def dates(seconds: np.ndarray) -> pd.Series:
    """The days on which these seconds since 1970 fall."""
    is_odd = (seconds < EARLIEST) | (seconds >= LATEST)
    days = _microseconds(seconds, is_odd).view("datetime64[us]").astype("datetime64[D]")
    return _with_text(pd.Series(days.tolist(), dtype=object), seconds, is_odd)


def durations(seconds: np.ndarray) -> pd.Series:
    """Spans of time, of any length and sign."""
    is_odd = np.abs(seconds) >= LONGEST
    column = pd.Series(_microseconds(seconds, is_odd).view("timedelta64[us]"))
    return _with_text(column, seconds, is_odd)


def _microseconds(seconds: np.ndarray, is_odd: np.ndarray) -> np.ndarray:
    is_time = ~is_odd & ~np.isnan(seconds)
    fraction, whole = np.modf(np.where(is_time, seconds, 0))
    counts = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    return np.where(is_time, counts, np.iinfo(np.int64).min)


def _with_text(column: pd.Series, seconds: np.ndarray, is_odd: np.ndarray) -> pd.Series:
    if is_odd.any():
        column = column.astype(object)
        column[is_odd] = [_described(x) for x in seconds[is_odd]]
    return column


def _described(seconds: float) -> str:
    """A date such as 9999-12-31 as itself. Others in words, lest they be taken for numbers."""
    if abs(seconds) < LONGEST:
        return str(np.datetime64(int(seconds), "s"))
    return "out of range" if np.isfinite(seconds) else "infinite"
