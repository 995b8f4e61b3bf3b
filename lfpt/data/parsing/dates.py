"""Dates, timestamps and durations, as people write them."""

import calendar
import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, locate
from lfpt.data.parsing import zones
from lfpt.data.parsing.advice import as_missing, locate_all

ORDERS = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}
MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:size]: k for k, name in enumerate(MONTH_NAMES.split(), 1) for size in (3, 4, len(name))}
STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>.+?)"
    r"(?:(?:t|,? +|:|_)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?:(?P<half>[ap])\.?m(?![a-z]+/)\.?)? ?"
    rf"(?:(?:h|hrs|uhr|uur)\b ?)?(?:{zones.WRITTEN})?)?"
)
# As Unix and Java print a time: "fri oct 27 20:00:00 cest 2023".
YEAR_LAST = re.compile(r"(\D+ \d\d?)( \d\d?:\d\d\S*(?: \S+)?)( \d{4})")
# A date whose day is not known, as clinical data write it: "2023", "2023-04-UN", "--APR2023", "00/04/2023".
UNKNOWN = r"(?:unk?n?|uk|nk|xx+|uu+|\?+|-+|00|99)"
MONTH = rf"(?:\d\d?|[a-z]{{3}}|{UNKNOWN})"
PARTIAL = re.compile(
    rf"[12]\d{{3}}(?:[-/. ]?{MONTH}[-/. ]?{UNKNOWN}|[-/. ]{UNKNOWN}(?:[-/. ]\d\d)?)?"
    rf"|(?:{UNKNOWN}[-/. ]?{MONTH}|{MONTH}[-/. ]{UNKNOWN})[-/. ]?[12]\d{{3}}"
)
# No date or duration is longer.
LONGEST = 100
FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^-/., \d年月日]+)")
COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?")
DURATION = re.compile(
    r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?|-?\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?|p[\dt][\d.wdthms]+"
)
# A year of two digits below this is in the 2000s, as in POSIX.
CENTURY_TURN = 69
# More wrong values than this are no codes.
MOST_CODES = 3


class Stamp(NamedTuple):
    """A date as written, in ISO form any time of day, and any zone as written."""

    date: str
    time: str
    zone: str


class Dates(NamedTuple):
    """Timestamps; the order of day, month and year, unless the text left no doubt of it; and notes."""

    values: pd.Series
    order: str | None
    # Whether their offsets from UTC differ, which puts them all in UTC.
    is_shifting: bool
    notes: list[str]


def split_stamp(text: str) -> Stamp | None:
    """The parts of folded text that has the shape of a date, whether or not that date exists."""
    if len(text) > LONGEST:
        return None
    if moved := YEAR_LAST.fullmatch(text):
        text = moved.expand(r"\1\3\2")
    if not (match := STAMP.fullmatch(text)):
        return None
    date, zone = match["date"], match["offset"] or match["name"] or ""
    if not _fields(date) and not match["hour"]:
        # R prints midnight as "2023-01-21 CET".
        date, _, zone = date.rpartition(" ")
        date = date if zones.is_known(zone) else ""
    if not _fields(date):
        return None
    hour = int(match["hour"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    return Stamp(date, f"{hour:02}{(match['rest'] or ':00').replace(',', '.')}", zone)


def parse_dates(
    column: pd.Series, texts: pd.Series, order: str | None, usual: str | None, zone: str | None
) -> Dates:
    """Read a column, given its folded texts. `order` and `zone` are the user's. `usual` only breaks a tie."""
    stamps: dict[str, Any] = {text: split_stamp(text) for text in texts.unique()}
    require(column, texts.map(stamps).notna(), "a date, as the others are", may_be_code=True)
    written = texts.map({text: stamp.date for text, stamp in stamps.items()})
    days, order, notes = _settle(column, written, order, usual)
    named = texts.map({text: stamp.zone for text, stamp in stamps.items()})
    require(column, (named == "") == (named.iloc[0] == ""), "given with a time zone, or else none may be")
    shown, all_named = {text: f"{days[x.date]}T{x.time}" for text, x in stamps.items()}, set(named)
    offsets = {
        text: x.zone and zones.offset_of(x.zone, shown[text], all_named, zone) for text, x in stamps.items()
    }
    if (unknown := texts.map(offsets).isna()).any():
        first = texts[unknown].iloc[0]
        way = zones.way_out(stamps[first].zone, shown[first], zone)
        raise DataError(
            f"{locate(column, unknown)}, whose time zone does not settle its offset from UTC. {way}"
        )
    iso = {text: f"{shown[text]}{offset}" for text, offset in offsets.items()}
    is_shifting = len(set(offsets.values())) > 1
    values = pd.to_datetime(texts.map(iso), format="ISO8601", utc=is_shifting, errors="coerce")
    require(column, values.notna(), "a date and a time of day that exists", may_be_code=True)
    return Dates(values, order, is_shifting, notes)


def refuse_partial(column: pd.Series, texts: pd.Series) -> None:
    """Refuse dates with no day among full ones. A column of months alone is read by their first days."""
    partial = [text for text in texts.unique() if _is_partial(text)]
    if partial and any(map(split_stamp, texts[~(wrong := texts.isin(partial))].unique())):
        raise DataError(
            f"{locate_all(column, wrong)}, with no day or no month, among full dates. Complete them, "
            f"or leave their rows out with {as_missing(column, wrong)}."
        )


def is_duration(text: str) -> bool:
    """Whether folded text has the shape of a duration."""
    return len(text) <= LONGEST and bool(DURATION.fullmatch(text))


def parse_durations(column: pd.Series, texts: pd.Series) -> pd.Series:
    """Read "3 days 04:00:00", "P3DT4H", or hours and minutes as "76:00"."""
    require(column, texts.map(is_duration), "a duration, as the others are", may_be_code=True)
    spelt = [text.upper() if text[:1] == "p" else text + ":00" * (text.count(":") == 1) for text in texts]
    values = pd.Series(pd.to_timedelta(np.array(spelt, object), errors="coerce"), column.index)
    require(column, values.notna(), "a duration, as the others are", may_be_code=True)
    return values


def in_zone(column: pd.Series, dates: pd.Series, zone: str) -> pd.Series:
    """The same instants in a zone. Those with none are taken as its clocks showed them."""
    if dates.dt.tz is not None:
        return dates.dt.tz_convert(zone)
    local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    require(column, local.notna(), f"one that clocks in {zone} showed just once, or else carry its offset")
    return local


def require(column: pd.Series, good: object, what: str, may_be_code: bool = False) -> None:
    """Name the first time that is not as it must be, and if it is in the data, how to leave out a code."""
    if (wrong := ~np.asarray(good, dtype=bool)).any():
        way = ""
        if may_be_code and column.index.name != "place" and column[wrong].nunique() <= MOST_CODES:
            way = f" If that stands for an unknown time, leave its rows out with {as_missing(column, wrong)}."
        raise DataError(f"{locate(column, wrong)}. Each time must be {what}.{way}")


def _is_partial(text: str) -> bool:
    if len(text) > LONGEST:
        return False
    is_month = len(FIELD.findall(text)) == 2 and not COMPACT.fullmatch(text) and bool(_fields(text))
    return is_month or bool(PARTIAL.fullmatch(text))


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
        require(column, written.map(read["ymd"]).notna(), "a date that exists", may_be_code=True)
        is_compact = COMPACT.fullmatch(dates[0])
        return (
            read["ymd"],
            None,
            [f"Read {dates[0]!r} as the date {read['ymd'][dates[0]]}."] * bool(is_compact),
        )
    best = asked or min(reversed(ORDERS), key=misses.__getitem__)
    require(
        column,
        written.map(read[best]).notna(),
        f"a date that exists, all written as {ORDERS[best]}",
        may_be_code=True,
    )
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
