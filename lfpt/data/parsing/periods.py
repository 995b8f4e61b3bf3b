"""Times that hold a year and a part of it, and would pass for something else: 202303, "2023-W05", "2006-07".

Within one year such numbers are evenly spaced, and stay numbers. Across years they are not.
"""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from lfpt.data.cells import folded

YEAR = r"(?P<year>(?:19|20)\d\d)"
DATE = r"(?P<part>[01]\d)(?P<day>[0-3]\d)"
SPAN = re.compile(rf"(?:[^\W\d]+[ _.]*){{0,3}}?{YEAR} ?[-/_] ?(?P<next>\d\d|\d{{4}})(?: [^\W\d]+){{0,2}}")
# The pattern of a clock whose times are years that run into the next.
SPANS = "yyyy-yy"
LONGEST = 40


def _day(
    year: int, part: int, day: int = 1, hour: int = 0, minute: int = 0, second: int = 0
) -> datetime.datetime:
    year += (year < 100) * (2000 if year < 69 else 1900)
    return datetime.datetime(year, part, day, hour, minute, second)


def _week(year: int, part: int) -> datetime.datetime:
    return datetime.datetime.fromisocalendar(year, part, 1)


def _quarter(year: int, part: int) -> datetime.datetime:
    return datetime.datetime(year, 3 * part - 2, 1)


def _ordinal(year: int, part: int) -> datetime.datetime:
    if (day := datetime.datetime(year, 1, 1) + datetime.timedelta(part - 1)).year != year:
        raise ValueError("the year has no such day")
    return day


class Form(NamedTuple):
    """What a column's cells hold, in words; their spellings; and the start of the period from its fields."""

    words: str
    spellings: tuple[str, ...]
    start: Callable[..., datetime.datetime]
    # Whether the period is a part of a year, so that its numbers are uneven only across years.
    is_yearly: bool = True


def _lettered(letters: str) -> tuple[str, ...]:
    part = rf"(?:{letters})[-_ ]?(?P<part>\d\d?)"
    return rf"{YEAR}[-_/:, ]*{part}", rf"{part}[-_/, ]+{YEAR}"


# By the pattern that a clock keeps, and saved fits with it. The likelier come first.
FORMS = {
    "yyyymm": Form("year and month", (rf"{YEAR}(?P<part>\d\d)",), _day),
    "yyyyww": Form("year and ISO week", (rf"{YEAR}(?P<part>\d\d)",), _week),
    "yyyyddd": Form("year and day of the year", (rf"{YEAR}-?(?P<part>\d\d\d)",), _ordinal),
    "yyyymmddhh": Form(
        "a date and a time of day",
        (rf"{YEAR}{DATE}[t_ ]?(?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d)?",),
        _day,
        is_yearly=False,
    ),
    "yyyy-mmm": Form("year and month", _lettered("m|month"), _day),
    "yyyy-www": Form("year and ISO week", _lettered("w|wk|week|kw|cw"), _week),
    "yyyy-qq": Form("year and quarter", _lettered("q|quarter"), _quarter),
}
# Numbers can be like these by chance, so they are read only with the `date_order=` that ends their pattern.
ORDERED = {
    "yymmdd ymd": Form("year, month and day", (rf"(?P<year>\d\d){DATE}",), _day, False),
    "ddmmyyyy dmy": Form("day, month and year", (rf"(?P<day>\d\d?)(?P<part>\d\d){YEAR}",), _day, False),
    "mmddyyyy mdy": Form("month, day and year", (rf"(?P<part>\d\d?)(?P<day>\d\d){YEAR}",), _day, False),
    "ddmmyy dmy": Form("day, month and year", (r"(?P<day>\d\d?)(?P<part>\d\d)(?P<year>\d\d)",), _day, False),
    "mmddyy mdy": Form("month, day and year", (r"(?P<part>\d\d?)(?P<day>\d\d)(?P<year>\d\d)",), _day, False),
    "yyyy.mm ymd": Form("year and month", (rf"{YEAR}\.(?P<part>0\d|1[0-2]?)",), _day),
}
# A year and a term, a quarter or a week that no calendar here has.
UNEVEN = re.compile(rf"{YEAR}(?P<part>[0-4]\d|5[0-3]|[1-4])(?:\.0)?")
SHORT_MONTH = re.compile(r"(?P<year>\d\d)(?P<part>0[1-9]|1[0-2])(?:\.0)?")


def may_be_packed(column: pd.Series) -> bool:
    """A quick look at the first cell, which spares most columns the rest."""
    text, forms = folded(column.iloc[0])[:LONGEST], (FORMS | ORDERED).values()
    return any(x.fullmatch(text) for x in (SPAN, UNEVEN, SHORT_MONTH)) or any(_fields(text, x) for x in forms)


def words(pattern: str | None) -> str:
    """What the cells of a pattern hold."""
    return (FORMS | ORDERED)[pattern or ""].words


def as_dates(texts: pd.Series, pattern: str | None) -> pd.Series | None:
    """The starts of the periods, if there is such a pattern and every folded text has it."""
    if (form := (FORMS | ORDERED).get(pattern or "")) is None:
        return None
    starts = {}
    for text in texts.unique():
        if (fields := _fields(text, form)) is None:
            return None
        if text.endswith(".1"):  # The number 2022.10 has lost its zero.
            fields["part"] = 10
        try:
            starts[text] = form.start(**fields)
        except ValueError:
            return None
    return pd.to_datetime(texts.map(starts))


def find_pattern(texts: pd.Series, order: str | None) -> str | None:
    """The pattern of a column that is wrong as plain numbers or as numbered visits."""
    ordered = [pattern for pattern in ORDERED if order and pattern.endswith(order)]
    for pattern in "yyyymm", *ordered, *list(FORMS)[1:]:
        if _suits(texts, pattern, is_asked=bool(order)):
            return pattern
    return None


def doubts(name: object, texts: pd.Series) -> list[str]:
    """Point out numbers that may be dates with nothing between their fields."""
    texts = texts.drop_duplicates()
    start = f"Column {name!r} is read as plain numbers, but {texts.min()} and the others look like"
    if texts.nunique() > 2 and (found := [pattern for pattern in ORDERED if _suits(texts, pattern)]):
        ways = [f'{ORDERED[pattern].words} (give date_order="{pattern[-3:]}")' for pattern in found]
        return [f"{start} {', or '.join(ways)}."]
    # Years and times of day have four digits too, but seldom 2212 and then 2301.
    is_short = texts.map(SHORT_MONTH.fullmatch).notna().all()
    is_short = is_short and ((numbers := texts.astype(float))[numbers % 100 == 12] + 89).isin(numbers).any()
    uneven = SHORT_MONTH if is_short else UNEVEN
    if uneven.fullmatch(texts.iloc[0]) and all(parts := [*map(uneven.fullmatch, texts.unique())]):
        years, periods = ({match[key] for match in parts if match} for key in ("year", "part"))
        if len(years) > 1 and len(periods) > 1 and len(parts) > len(years):
            return [
                f"{start} a year and a term, quarter, month or week. If they are, the turn of a year is "
                "taken as far too long: give each its time with visits=, or write dates."
            ]
    return []


def first_years(texts: pd.Series) -> pd.Series | None:
    """2006 for "2006-07" or "FY 2006/2007", if every folded text is a year and the next."""
    years = {}
    for text in texts.unique():
        if len(text) > LONGEST or not (match := SPAN.fullmatch(text)):
            return None
        years[text] = int(match["year"])
        if not str(years[text] + 1).endswith(match["next"]):
            return None
    is_alike = len({re.sub(r"[\W\d_]", "", text) for text in years}) == 1
    return texts.map(years).astype(float) if is_alike else None


def _fields(text: str, form: Form) -> dict[str, int] | None:
    for spelling in form.spellings:
        if match := re.fullmatch(spelling, text.removesuffix(".0")):
            return {name: int(digits) for name, digits in match.groupdict().items() if digits}
    return None


def _suits(texts: pd.Series, pattern: str, is_asked: bool = False) -> bool:
    form = (FORMS | ORDERED)[pattern]
    if _fields(texts.iloc[0], form) is None or as_dates(cells := texts.drop_duplicates(), pattern) is None:
        return False
    fields = [_fields(text, form) or {} for text in cells]
    years, parts = ({each[key] for each in fields} for key in ("year", "part"))
    if is_asked or pattern == "yyyymmddhh":
        return True
    if not form.is_yearly:
        return len(parts) > 1 and len(years) <= max(2, len(fields) / 2)
    # School years, as 201920 and 202021, are evenly spaced as they are.
    if pattern in ("yyyymm", "yyyyww") and all(x["part"] == (x["year"] + 1) % 100 for x in fields):
        return False
    # 202301 to 202304 may be months, quarters or terms.
    is_certain = max(parts) > 4 or not texts.iloc[0].replace(".", "").isdecimal()
    return len(years) > 1 and len(parts) > 1 and is_certain
