"""Dates, timestamps and durations, as people write them."""

import calendar
import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, locate

ORDERS = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}
MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:size]: k for k, name in enumerate(MONTH_NAMES.split(), 1) for size in (3, 4, len(name))}
STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>.+?)"
    r"(?:(?:t|,? +|:|_)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?)?"
)
FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^-/., \d年月日]+)")
COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?")
DURATION = re.compile(
    r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?|-?\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?|p[\dt][\d.wdthms]+"
)
# A year of two digits below this is in the 2000s, as in POSIX.
CENTURY_TURN = 69


class Stamp(NamedTuple):
    """A date as written, and in ISO form any time of day and any offset from UTC."""

    date: str
    time: str
    offset: str


class Dates(NamedTuple):
    """Timestamps; the order of day, month and year, unless the text left no doubt of it; and notes."""

    values: pd.Series
    order: str | None
    # Whether their offsets from UTC differ, which puts them all in UTC.
    is_shifting: bool
    notes: list[str]


def split_stamp(text: str) -> Stamp | None:
    """The parts of folded text that has the shape of a date, whether or not that date exists."""
    if not (match := STAMP.fullmatch(text)) or not _fields(match["date"]):
        return None
    hour, zone = int(match["hour"] or 0), match["zone"]
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    digits = re.sub(r"[a-z:]", "", zone or "").ljust(5, "0") if zone and zone[-1].isdigit() else "+0000"
    time = f"{hour:02}{(match['rest'] or ':00').replace(',', '.')}"
    return Stamp(match["date"], time, f"{digits[:3]}:{digits[3:]}" if zone else "")


def parse_dates(column: pd.Series, texts: pd.Series, order: str | None, usual: str | None) -> Dates:
    """Read a column, given its folded texts. `order` is the user's, and `usual` only breaks a tie."""
    stamps: dict[str, Any] = {text: split_stamp(text) for text in texts.unique()}
    require(column, texts.map(stamps).notna(), "a date, as the others are")
    written = texts.map({text: stamp.date for text, stamp in stamps.items()})
    days, order, notes = _settle(column, written, order, usual)
    offsets = texts.map({text: stamp.offset for text, stamp in stamps.items()})
    require(column, (offsets == "") == (offsets.iloc[0] == ""), "given with a time zone, or else none may be")
    iso = {text: f"{days[stamp.date]}T{stamp.time}{stamp.offset}" for text, stamp in stamps.items()}
    is_shifting = offsets.nunique() > 1
    values = pd.to_datetime(texts.map(iso), format="ISO8601", utc=is_shifting, errors="coerce")
    require(column, values.notna(), "a date and a time of day that exists")
    return Dates(values, order, is_shifting, notes)


def parse_durations(column: pd.Series, texts: pd.Series) -> pd.Series:
    """Read "3 days 04:00:00", "P3DT4H", or hours and minutes as "76:00"."""
    spelt = [text.upper() if text[:1] == "p" else text + ":00" * (text.count(":") == 1) for text in texts]
    values = pd.Series(pd.to_timedelta(np.array(spelt, object), errors="coerce"), column.index)
    require(column, values.notna() & texts.map(DURATION.fullmatch).notna(), "a duration, as the others are")
    return values


def in_zone(column: pd.Series, dates: pd.Series, zone: str) -> pd.Series:
    """The same instants in a zone. Those with none are taken as its clocks showed them."""
    if dates.dt.tz is not None:
        return dates.dt.tz_convert(zone)
    local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    require(column, local.notna(), f"one that clocks in {zone} showed just once, or else carry its offset")
    return local


def is_zone(name: object) -> bool:
    """Whether pandas knows a zone by this name."""
    try:
        return isinstance(name, str) and pd.Timestamp(0).tz_localize(name) is not None
    except (LookupError, ValueError, OSError):
        return False


def require(column: pd.Series, good: object, what: str) -> None:
    """Name the first time that is not as it must be."""
    if (wrong := ~np.asarray(good, dtype=bool)).any():
        raise DataError(f"{locate(column, wrong)}. Each time must be {what}.")


def _fields(date: str) -> list[str]:
    """A date's three fields as written, or none if it is no date. A month alone starts on its first day."""
    if compact := COMPACT.fullmatch(date):
        return list(compact.groups())
    fields = [digits or word for digits, word in FIELD.findall(date)]
    words = [field for field in fields if not field.isdecimal()]
    if len(words) > 1 or not all(word in MONTHS for word in words) or not re.match(r"\w", date):
        return []
    if len(fields) == 2 and (years := [field for field in fields if re.fullmatch(r"[12]\d{3}", field)]):
        return [years[0], fields[fields[0] == years[0]], "1"]
    return fields if len(fields) == 3 else []


def _day(date: str, order: str) -> datetime.date | None:
    """The day that a date is in this order, if any."""
    year, month, day = (_fields(date)[order.index(letter)] for letter in "ymd")
    if not (year + day).isdecimal() or len(year) not in (2, 4) or len(day) > 2:
        return None
    if month.isdecimal() and len(month) > 2:
        return None
    y, m = int(year), MONTHS.get(month) or int(month)
    y += (len(year) == 2) * (2000 if y < CENTURY_TURN else 1900)
    exists = y > 0 and 1 <= m <= 12 and 1 <= int(day) <= calendar.monthrange(y, m)[1]
    return datetime.date(y, m, int(day)) if exists else None


def _settle(
    column: pd.Series, written: pd.Series, asked: str | None, usual: str | None
) -> tuple[dict[str, Any], str | None, list[str]]:
    """Each date's day, in the one order that suits them all; that order, if in doubt; and a note on it."""
    dates = sorted(written.unique())
    read: dict[str, dict[str, Any]] = {order: {date: _day(date, order) for date in dates} for order in ORDERS}
    misses = {order: sum(day is None for day in days.values()) for order, days in read.items()}
    if all(len(_fields(date)[0]) == 4 and date[:1].isdecimal() for date in dates):
        require(column, written.map(read["ymd"]).notna(), "a date that exists")
        is_compact = COMPACT.fullmatch(dates[0])
        return (
            read["ymd"],
            None,
            [f"Read {dates[0]!r} as the date {read['ymd'][dates[0]]}."] * bool(is_compact),
        )
    best = asked or min(reversed(ORDERS), key=misses.__getitem__)
    require(column, written.map(read[best]).notna(), f"a date that exists, all written as {ORDERS[best]}")
    orders = [asked] if asked else [order for order in ORDERS if not misses[order]]
    if usual in orders:
        orders = [usual]
    if "ymd" in orders[:-1] and _is_far_fetched(read["ymd"], read[orders[-1]]):
        orders.remove("ymd")
    for date in dates:
        if len(days := dict.fromkeys(str(read[order][date]) for order in orders)) > 1:
            options = " or ".join(f'date_order="{order}"' for order in orders)
            raise DataError(
                f"{locate(column, written == date)}, which may be {' or '.join(days)}, and no other date "
                f"settles it. Give {options}."
            )
    note = f"Read dates as {ORDERS[orders[0]]}: {dates[-1]!r} is {read[orders[0]][dates[-1]]}."
    return read[orders[0]], orders[0] if len(orders) == 1 else None, [note]


def _is_far_fetched(year_first: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether "25/04/24" and its fellows would be years apart with the year first, and are not so otherwise.

    Dashes between numbers are as in ISO 8601, where the year does come first.
    """
    spans = [max(days.values()) - min(days.values()) for days in (year_first, other)]
    return spans[0] > 2 * spans[1] and not any(re.match(r"\d+-\d", date) for date in other)
