"""The display formats by which SPSS, SAS and Stata mark a number as a date or a duration."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from lfpt.data.formats.counted_times import DAY, dates, durations, instants

Conversion = Callable[[np.ndarray], pd.Series]

# The starts of SPSS's count and of the other two, in seconds from 1970.
FROM_1582, FROM_1960 = np.array(["1582-10-14", "1960-01-01"], "datetime64[s]").astype(float)
# A format that shows only the clock may be put on a full timestamp. Past this many seconds it is one.
LONGEST_ON_A_CLOCK = 20 * 365 * DAY
# The days that began a second late, which Stata's %tC counts.
AFTER_LEAP_SECONDS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[s]",
)


def _day_from_1960(days: np.ndarray) -> pd.Series:
    return dates(FROM_1960 + days * DAY)


def _instant_from_1960(seconds: np.ndarray) -> pd.Series:
    return instants(FROM_1960 + seconds)


def _on_a_clock(seconds: np.ndarray) -> pd.Series:
    is_stamped = (np.abs(seconds) > LONGEST_ON_A_CLOCK).any()
    return _instant_from_1960(seconds) if is_stamped else durations(seconds)


def _without_leap_seconds(milliseconds: np.ndarray) -> pd.Series:
    starts = np.sort(AFTER_LEAP_SECONDS).astype(float) - FROM_1960 + np.arange(len(AFTER_LEAP_SECONDS)) + 1
    return _instant_from_1960(milliseconds / 1e3 - np.searchsorted(starts, milliseconds / 1e3, "right"))


def _periods(in_a_year: int) -> Conversion:
    """The first days of Stata's periods. Each year has 52 weeks, of which the last is longer."""

    def first_days(counts: np.ndarray) -> pd.Series:
        is_period = np.abs(counts) < 1e9
        years, within = np.divmod(np.floor(np.where(is_period, counts, 0)).astype(np.int64), in_a_year)
        months, days = (0, 7 * within) if in_a_year == 52 else (within * 12 // in_a_year, 0)
        seconds = (12 * (years - 10) + months).astype("datetime64[M]").astype("datetime64[s]").astype(float)
        return dates(np.where(is_period, seconds + days * DAY, counts * DAY))

    return first_days


SPSS: dict[str, Conversion] = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR": lambda seconds: dates(FROM_1582 + seconds),
    r"DATETIME|YMDHMS": lambda seconds: instants(FROM_1582 + seconds),
    r"[DM]?TIME": durations,
}
ISO = r"(?:[BE]|IS|ND)8601"
SAS: dict[str, Conversion] = {
    rf"{ISO}DA|DATE|DAY|DOWNAME|MONNAME|MONTH|MONYY|YYMON|YEAR|QTRR?|JULDAY|JULIAN|PDJUL[GI]|MINGUO|NENGO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|H(EB)?DATE"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": _day_from_1960,
    rf"{ISO}(DT|DN|LX)|DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
    r"|[A-Z]{3}DFDT": _instant_from_1960,
    rf"{ISO}D[XZ]": lambda seconds: instants(FROM_1960 + seconds, "UTC"),
    rf"{ISO}(TM|TX|TZ|LZ)|TIME|HHMM|HOUR|MMSS|NLTIM(E|AP)": durations,
    r"TOD|TIMEAMPM": _on_a_clock,
}
# Years (%ty), generic periods (%tg) and the days of a business calendar (%tb) stay numbers.
STATA: dict[str, Conversion] = {
    r"t[cC](HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[aA]\.?[mM]\.?|[:._+])+": lambda count: _on_a_clock(count / 1e3),
    r"tc.*": lambda milliseconds: _instant_from_1960(milliseconds / 1e3),
    r"tC.*": _without_leap_seconds,
    r"t?d.*": _day_from_1960,
    r"tw.*": _periods(52),
    r"tm.*": _periods(12),
    r"tq.*": _periods(4),
    r"th.*": _periods(2),
}


def conversion_for(display: str | None, formats: dict[str, Conversion]) -> Conversion | None:
    """What turns the numbers under a format, such as DTIME11 or %tdDD/NN/CCYY, into times; if they are."""
    display = (display or "").strip()
    name = re.sub(r"^%-?", "", display) if formats is STATA else display.upper().rstrip("0123456789.")
    return next((convert for pattern, convert in formats.items() if re.fullmatch(pattern, name)), None)
