"""Days of the week, hours of the day, and lengths of time as a user writes them."""

import re
from typing import Any

import numpy as np

from lfpt._util.messages import DataError
from lfpt.data.parsing.times import DAY, EPOCH, Clock

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
WAVES = {"sin1": (np.sin, 1), "cos1": (np.cos, 1), "sin2": (np.sin, 2), "cos2": (np.cos, 2)}
# A wave of height 1 is left out if those before it leave it a smaller standard deviation than this.
LEAST_OWN_SPREAD = 0.05
UNITS = {
    "w(?:eeks?)?": 7.0,
    "d(?:ays?)?": 1.0,
    "h(?:ours?|rs?)?": 1 / 24,
    "min(?:utes?|s)?": 1 / 1_440,
    "s(?:econds?|ecs?)?": 1 / 86_400,
}
SPAN = re.compile(rf"\s*(\d+\.?\d*|\.\d+)\s*(?:{'|'.join(f'({unit})' for unit in UNITS)})\s*", re.I)


def on_calendar(kind: str, days: np.ndarray, clock: Clock) -> np.ndarray:
    """The "weekday", from 0 for Monday, or the "hour" of some dates on their own clocks. NaN stays."""
    dates = clock.labels(np.nan_to_num(days)).tz_localize(None)
    found = dates.day_of_week if kind == "weekday" else (dates - EPOCH) % DAY / DAY * 24
    return np.where(np.isnan(days), np.nan, np.asarray(found, float))


def waves(hours: Any, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Some of the first two harmonics of the day."""
    angle = np.asarray(hours, float) * (2 * np.pi / 24)
    return {name: WAVES[name][0](WAVES[name][1] * angle) for name in names}


def distinct_waves(hours: np.ndarray) -> tuple[str, ...]:
    """Those that these hours tell apart."""
    kept, columns = [], [np.ones(len(hours))]
    for name, wave in waves(hours, tuple(WAVES)).items():
        known = np.column_stack(columns)
        if np.std(wave - known @ np.linalg.lstsq(known, wave)[0]) >= LEAST_OWN_SPREAD:
            kept.append(name)
            columns.append(wave)
    return tuple(kept)


def length_of(bound: float | str, clock: Clock, name: str) -> float:
    """A lag's `within=` in the unit of the times, which for dates is days."""
    if isinstance(bound, str) and clock.kind == "number":
        raise DataError(f"In {name}, within= must be a number, since the times are numbers, as in within=2.")
    length = bound
    if isinstance(length, str):
        parts = [] if SPAN.sub("", length) else SPAN.findall(length)
        sizes = list(UNITS.values())
        length = sum(float(size) * sizes[[*map(bool, units)].index(True)] for size, *units in parts)
    if not 0 < length < np.inf:
        example = "2" if clock.kind == "number" else '"6h", "90min" or "2d", or a number of days'
        raise DataError(f"In {name}, within= must be a length of time above zero, such as {example}.")
    return float(length)


def in_words(length: float, clock: Clock) -> str:
    """A length of time, in a unit that suits it."""
    if clock.kind == "number":
        return f"{length:.3g}"
    unit, size = ("day", 1) if length >= 1 else ("hour", 24) if length >= 1 / 24 else ("minute", 1_440)
    return f"{(number := f'{length * size:.3g}')} {unit}{'s' * (number != '1')}"
