"""Times so far from the rest that they are more likely codes or slips than times.

A curve's smoothness follows the span of the times, so one such row flattens it. A late follow-up is as far,
but many subjects have it and it looks like no code.
"""

import re

import numpy as np
import pandas as pd

from lfpt.data.cells import folded
from lfpt.data.parsing.advice import as_missing, locate_all
from lfpt.data.parsing.times import Clock

# Schedules have no such times: 99, 998, -888, 999.9.
SURE_CODE = re.compile(r"-9|-?(99+(\.9{1,3})?|9{2,}[5-8]|9{3,}\d|666+|777+|888+)|-(9[78]|66|77|88)")
# These may be days as well: 77 and 98 are whole weeks.
LIKELY_CODE = re.compile(r"-8|77|88|9[78]")
# Codes are looked for among so many times at each end.
MOST_CODES = 20
# CDISC's numbers of visits, where any from 90 up may stand for a visit with no time.
VISIT_NUMBERS, LEAST_VISIT_CODE = ("avisitn", "visitnum"), 90
# Where software starts or ends its calendar, and what clerks enter for an unknown date, as month and day.
SENTINEL_DAYS = ((12, 30), (12, 31), (1, 1), (1, 2), (1, 6), (9, 9), (11, 11))
SENTINEL_DISTANCE = 5 * 365
# A time is far if it lies this many spans of the rest beyond them, and this many of their widest gaps.
FAR_SPANS, FAR_GAPS = 3, 15
# No follow-up is this many spans late.
ABSURD_SPANS = 1_000
# A far time is planned if it has more than these shares of the subjects or of the rows.
FEW_SUBJECTS, FEW_ROWS = 1 / 3, 0.2


def stray_notes(column: pd.Series, times: np.ndarray, subjects: np.ndarray, clock: Clock) -> list[str]:
    """Point out stray times. `times` are the column's numbers on `clock`, and `subjects` say whose."""
    values = np.unique(times)
    if clock.visits or len(values) < 3:
        return []
    stray = np.isin(times, _codes(values, clock, folded(column.name) in VISIT_NUMBERS))
    stray[~stray] = _slips(times[~stray], subjects[~stray])
    if not stray.any():
        return []
    first, last = clock.labels(np.array([times[~stray].min(), times[~stray].max()])).astype(str)
    return [
        f"{locate_all(column, stray)}, far from the other times ({first} to {last}). That is fitted as a "
        "time, which can flatten the whole curve. If it is a code or a slip, mend it or give "
        f"{as_missing(column, stray)}."
    ]


def _codes(values: np.ndarray, clock: Clock, numbers_visits: bool) -> np.ndarray:
    """The distinct times that look like codes and stand apart, however many rows have them."""
    if clock.kind == "duration":
        return values[:0]
    if clock.kind == "date":
        days = pd.DatetimeIndex(clock.labels(values))
        sure = np.isin(days.month * 100 + days.day, [100 * month + day for month, day in SENTINEL_DAYS])
        likely = np.zeros(len(values), bool)
    else:
        sure, likely = np.zeros((2, len(values)), bool)
        for place in {*range(len(values))[:MOST_CODES], *range(len(values))[-MOST_CODES:]}:
            text = f"{values[place]:.15g}"
            sure[place], likely[place] = bool(SURE_CODE.fullmatch(text)), bool(LIKELY_CODE.fullmatch(text))
        likely |= numbers_visits & (values >= LEAST_VISIT_CODE) & (values != 96)
    if len(rest := values[~sure & ~likely]) < 2:
        return values[:0]
    widest, last = np.diff(rest).max(), rest[-1]
    # A schedule may run on through several that look like codes.
    for value in values[values > last]:
        last = value if value - last <= widest else last
    distance, span = np.maximum(rest[0] - values, values - last), np.ptp(rest)
    if clock.kind == "date":
        return values[sure & (distance > max(SENTINEL_DISTANCE, 3 * widest))]
    # 99 after 90 may be chance, and 9999 after 9000 hardly is.
    is_apart = (distance > 1.25 * widest) & (distance > span / np.where(np.abs(values) > 100, 20, 4))
    is_below_zero = (values < -10) & (rest[0] >= 0)
    return values[(sure & (is_apart | is_below_zero)) | (likely & (distance > FAR_SPANS * span))]


def _slips(times: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Which rows are far below or above the bulk, and are neither a planned visit nor another cohort."""
    stray, values = np.zeros(len(times), bool), np.unique(times)
    bulk = _bulk(values, *np.quantile(times, [0.25, 0.75], method="nearest"))
    if len(bulk) < 3:
        return stray
    span, widest = np.ptp(bulk), np.diff(bulk).max()
    n_subjects, inside = len(np.unique(subjects)), (bulk[0] <= times) & (times <= bulk[-1])
    for distance in bulk[0] - times, times - bulk[-1]:
        if (far := distance > FAR_GAPS * widest).any():
            theirs = np.unique(subjects[far])
            is_rare = len(theirs) <= max(1, FEW_SUBJECTS * n_subjects) and far.mean() <= FEW_ROWS
            is_cohort = len(np.unique(times[far])) > 1 and far.sum() > len(theirs) > 1
            is_cohort = is_cohort and not np.isin(theirs, subjects[inside]).any()
            stray |= far if is_rare and not is_cohort else distance > ABSURD_SPANS * span
    return stray


def _bulk(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The distinct times that can be reached from these two, by steps of a few spans of those reached."""
    bulk = values[(low <= values) & (values <= high)]
    if len(bulk) == 1:
        bulk = np.sort(values[np.argsort(np.abs(values - low))[:2]])
    while True:
        reach = FAR_SPANS * np.ptp(bulk)
        wider = values[(bulk[0] - reach <= values) & (values <= bulk[-1] + reach)]
        if len(wider) == len(bulk):
            return bulk
        bulk = wider
