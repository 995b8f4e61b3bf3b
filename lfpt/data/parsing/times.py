"""The time column to numbers, and numbers back to the user's kind of time."""

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing, one_of
from lfpt.data.cells import as_numbers, folded, is_empty
from lfpt.data.formats.wide import is_lengthened
from lfpt.data.parsing import dates, periods, zones
from lfpt.data.parsing.advice import as_filter
from lfpt.data.parsing.dates import require
from lfpt.data.parsing.visit_order import order_notes
from lfpt.data.parsing.visits import number_visits

DAY = pd.Timedelta(days=1)
MILLISECONDS_PER_DAY = 86_400_000
EPOCH = pd.Timestamp("1970-01-01")
# Squares of times must stay finite.
LARGEST_TIME = 1e100
# The kind of a column is that of most of its first distinct cells.
SAMPLED_CELLS = 1_000
# Numbers are dates if this share of them are like 20240328. The rest are then slips or codes.
COMPACT_SHARE = 0.75


@dataclass(frozen=True)
class Clock:
    """What the numbers on the time axis stand for: themselves, days since 1970 in UTC, or days elapsed.

    The other fields say how the data wrote them, so that later rows are read in the same way.
    """

    kind: Literal["number", "date", "duration"] = "number"
    zone: str | None = None
    # Whether times with no zone are those of `zone`'s clocks.
    is_local: bool = False
    date_order: str | None = None
    # What the names of numbered visits share, or the spelling of periods, such as "yyyymm".
    pattern: str | None = None
    # The numbers of the visits that the user listed.
    visits: dict[str, float] = field(default_factory=dict)

    def labels(self, numbers: np.ndarray) -> pd.Index:
        """Times as the user gave them. Whole numbers are integers; dates are right to the millisecond."""
        if self.kind == "number":
            whole = np.all(numbers == np.round(numbers)) and np.all(np.abs(numbers) < 2**53)
            return pd.Index(numbers.astype(np.int64) if whole else numbers)
        elapsed = pd.to_timedelta(np.round(numbers * MILLISECONDS_PER_DAY).astype(np.int64), unit="ms")
        if self.kind == "duration":
            return elapsed
        dates = EPOCH + elapsed
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def zoneless(self, numbers: np.ndarray) -> np.ndarray:
        """`labels` for netCDF and matplotlib, which hold no time zone: those that have one are in UTC."""
        labels = self.labels(numbers)
        return (labels.tz_convert(None) if self.zone else labels).to_numpy()

    def numbers(self, times: Any, name: str) -> np.ndarray:
        """The reverse of `labels`, for the option `name`: one time or several. Durations may be days."""
        cells = list(times) if pd.api.types.is_list_like(times) else [times]
        if not cells or any(map(pd.api.types.is_list_like, cells)):
            raise DataError(f"{name} must be one time, or a flat list of one or more.")
        column = pd.Series(cells, name=name).rename_axis("place")
        if self.kind == "duration" and np.isfinite(days := as_numbers(column)).all():
            return days.to_numpy()
        return self.read(column)

    def read(self, column: pd.Series) -> np.ndarray:
        """Turn a column into numbers on this clock's axis."""
        require(column, ~is_empty(column), "given")
        numbers = np.full(len(column), np.nan)
        if self.visits:
            numbers = np.array(_texts(column).map(self.visits), float)
        if (rest := np.isnan(numbers)).any():
            numbers[rest], found, _ = _parse(column[rest], self, is_settled=True)
            if found._described != self._described:
                raise DataError(
                    f"{column.name} must hold {self._described}, as the data do; it holds {found._described}."
                )
        return numbers

    @property
    def _described(self) -> str:
        return f"{self.kind}s" + (" with a time zone" if self.zone else "")


def parse_times(
    column: pd.Series, date_order: Any = None, zone: Any = None, visits: Any = None
) -> tuple[np.ndarray, Clock, list[str]]:
    """Turn a column with no empty cell into numbers, given the options of `read`. Gives notes too."""
    if date_order is not None:
        one_of("date_order", date_order, dates.ORDERS)
    if zone is not None and not zones.is_zone(zone):
        raise DataError(f'zone= must name a time zone, such as "Europe/Paris"; got {zone!r}.')
    if visits is not None:
        return _listed_visits(column, visits, date_order, zone)
    numbers, clock, notes = _parse(column, Clock(zone=zone, is_local=bool(zone), date_order=date_order))
    if clock.kind != "date" and (date_order or zone):
        raise DataError(f"date_order= and zone= are for dates, and {column.name!r} holds {clock._described}.")
    return numbers, clock, notes


def kind_of(column: pd.Series) -> str:
    """Whether most of a column is a "number", a "date", a "duration" or a "name"."""
    if column.dtype.kind in "mM":
        return "date" if column.dtype.kind == "M" else "duration"
    cells = column.drop_duplicates()
    texts = _texts(cells.head(SAMPLED_CELLS))
    if all(_texts(x).map(dates.COMPACT.fullmatch).notna().mean() >= COMPACT_SHARE for x in (texts, cells)):
        return "date"
    kinds = Counter(map(_kind_of_cell, texts, as_numbers(cells.head(SAMPLED_CELLS)).notna()))
    return max(("number", "date", "duration", "name"), key=kinds.__getitem__)


def _kind_of_cell(text: str, is_number: bool) -> str:
    if is_number:
        return "number"
    if dates.is_duration(text):
        return "duration"
    return "date" if dates.split_stamp(text) else "name"


def _parse(column: pd.Series, given: Clock, is_settled: bool = False) -> tuple[np.ndarray, Clock, list[str]]:
    """`given` holds the user's options or, if it `is_settled`, all that a fit's data showed."""
    if found := _parse_periods(column, given, is_settled):
        return found
    kind = kind_of(column)
    is_plain = is_settled and given.kind == "number"
    if is_plain and kind != "number" and as_numbers(column).notna().all():
        kind = "number"
    if kind == "date":
        return _parse_dates(column, given, is_settled)
    # "2 days" among "2.5 days" is a numbered visit.
    is_named = is_plain and given.pattern
    if kind == "duration" and not is_named:
        spans = column if column.dtype.kind == "m" else dates.parse_durations(column, _texts(column))
        return (spans / DAY).to_numpy(float), Clock("duration"), []
    if kind != "number" and (is_named or not is_settled):
        numbers, pattern, notes = number_visits(column, _texts(column), given.pattern)
    else:
        numbers, pattern, notes = as_numbers(column), None, []
    ways = f"one of the visits {listing(given.visits)}" if given.visits else "else all listed in visits="
    what = (
        f"a finite number, a date, or {ways}"
        if given.visits or not is_settled
        else "a finite number or a date"
    )
    require(column, numbers.abs() < LARGEST_TIME, what, may_be_code=not is_settled)
    # Seconds and minutes are often round, and dates are not.
    is_round = any((numbers % step == 0).all() for step in (50, 60))
    if kind == "number" and not is_settled and not is_round and periods.may_be_packed(column):
        notes += periods.doubts(column.name, _texts(column))
    return numbers.to_numpy() + 0.0, Clock(pattern=pattern), notes


def _parse_periods(
    column: pd.Series, given: Clock, is_settled: bool
) -> tuple[np.ndarray, Clock, list[str]] | None:
    """Read the likes of 202303 and "2006-07", if the column holds those."""
    if column.dtype.kind in "mM" or column.empty or not periods.may_be_packed(column):
        return None
    texts = _texts(column)
    may_span = given.pattern == periods.SPANS if is_settled else not given.date_order
    if may_span and (years := periods.first_years(texts)) is not None:
        are_months = all(re.fullmatch(r"\d{4}\D(0[1-9]|1[0-2])", text) for text in texts.unique())
        if is_settled or years.nunique() > 1 or not are_months:
            first = texts[years == years.min()].min()
            note = f"Read {first!r} as the year that starts in {years.min():.0f}, and the others likewise."
            note += ' If they are a year and a month, give date_order="ymd".' * are_months
            return years.to_numpy(), Clock(pattern=periods.SPANS), [note]
    pattern = given.pattern if is_settled else periods.find_pattern(texts, given.date_order)
    if (starts := periods.as_dates(texts, pattern)) is None:
        return None
    days, clock, _ = _parse_dates(starts.rename(column.name), given, is_settled)
    first, start = texts[starts == starts.min()].min(), str(starts.min()).removesuffix(" 00:00:00")
    note = f"Read {first!r} as {periods.words(pattern)}, {start}, and the others likewise."
    return days, replace(clock, pattern=pattern), [note]


def _parse_dates(column: pd.Series, given: Clock, is_settled: bool) -> tuple[np.ndarray, Clock, list[str]]:
    if column.dtype.kind == "M":
        values, order, is_shifting, notes = dates.Dates(column, None, False, [])
    else:
        asked, usual = (None, given.date_order) if is_settled else (given.date_order, None)
        texts = _texts(column)
        if not is_settled and column.index.name != "place":
            dates.refuse_partial(column, texts)
        zone = given.zone if given.is_local else None
        values, order, is_shifting, notes = dates.parse_dates(column, texts, asked, usual, zone)
    own = {
        str(cell.tzinfo)
        for cell in column.drop_duplicates().head(SAMPLED_CELLS)
        if isinstance(cell, datetime.datetime)
    }
    if given.zone and given.is_local:
        values = dates.in_zone(column, values, given.zone)
    elif values.dt.tz is not None and len(own) == 1 and zones.is_zone(*own):
        values = values.dt.tz_convert(*own)
    elif is_shifting:
        notes.append("The offset from UTC changes, so times are shown in UTC. For local ones, give zone=.")
    # A zone must come back from its name in a saved fit. UTC shows the same instants.
    zone = None if values.dt.tz is None else str(values.dt.tz) if zones.is_zone(str(values.dt.tz)) else "UTC"
    naive = values if zone is None else values.dt.tz_convert(None)
    require(column, naive.dt.year.between(1678, 2261), "between the years 1678 and 2261", may_be_code=True)
    days = (naive.to_numpy("datetime64[ns]") - EPOCH.to_datetime64()) / DAY.to_timedelta64()
    return days, Clock("date", zone, given.is_local, order or given.date_order), notes


def _listed_visits(
    column: pd.Series, visits: Any, date_order: Any, zone: Any
) -> tuple[np.ndarray, Clock, list[str]]:
    if not isinstance(visits, Mapping) or not visits:
        raise DataError(
            f'visits= must give each visit\'s time, as in {{"Baseline": 0, "Month 3": 13}}; got {visits!r}. '
            "For a wide table or an array, a list with a time for each column will do."
        )
    listed = pd.Series(list(visits.values()), name="visits=").rename_axis("place")
    require(listed, listed.map(pd.api.types.is_scalar) & ~is_empty(listed), "given, and single")
    numbers, clock, _ = parse_times(listed, date_order, zone)
    times = dict(zip(map(folded, visits), numbers.tolist(), strict=True))
    if len(times) < len(visits):
        raise DataError(f"visits= names a visit twice: {listing(visits, most=20)}.")
    found = _texts(column).map(times)
    what = f"among visits=, which has {listing(visits, most=20)}"
    if found.notna().any():
        what += f". Add it there, or keep the other visits alone with {as_filter(column, found.notna())}"
    require(column, found.notna(), what)
    notes = order_notes(visits, numbers, _own_times(visits)) if is_lengthened(column) else []
    return found.to_numpy(float), replace(clock, visits=times), notes


def _own_times(names: Iterable[Any]) -> np.ndarray | None:
    """The times that the names of some visits give by themselves, if they do."""
    try:
        return parse_times(pd.Series(list(names), dtype=object).rename_axis("place"))[0]
    except DataError:
        return None


def _texts(column: pd.Series) -> pd.Series:
    codes, cells = pd.factorize(column.astype(object))
    return pd.Series(np.array([folded(cell) for cell in cells], object)[codes], column.index, object)
