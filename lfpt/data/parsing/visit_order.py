"""Whether the times given to a wide table's columns agree with the order that their names show.

Columns are often in alphabetical order, in which "pain_10" comes before "pain_2" and "post" before "pre".
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lfpt.data.cells import folded
from lfpt.data.parsing.advice import MOST_SHOWN, quoted

DAYS = {"h|hr|hour": 1 / 24, "d|day": 1, "w|wk|week": 7, "m|mo|month": 30.4, "y|yr|year": 365.25}
STAGES = ("screen(ing)?", "baseline|bl|pre(test)?|before", "mid|during", "post(test)?|after", "follow ?up|fu")
NUMBER = r"(\d+(?:\.\d+)?)"
LONGEST_NAME = 200


def order_notes(visits: Mapping[Any, Any], times: np.ndarray, own: np.ndarray | None) -> list[str]:
    """Show the pairs if they disagree. `own` are the times that the names give by themselves, if any."""
    names = [re.sub(r"[_\s]+|-(?!\d)", " ", folded(name)[:LONGEST_NAME]) for name in visits]
    scales: list[list[Any]]
    if own is not None:
        scales = [list(own)]
    elif len({re.sub(NUMBER, "#", name) for name in names}) == 1:
        scales = [[tuple(map(float, re.findall(NUMBER, name))) for name in names]]
    else:
        scales = [[*map(_days, names)], [*map(_stage, names)]]
    if not any(_disagree(ranks, times) for ranks in scales):
        return []
    pairs = ", ".join(f"{name!r} is {time}" for name, time in list(visits.items())[:MOST_SHOWN])
    return [
        f"The columns' names are not in the order of their times: {pairs}. A list in visits= follows the "
        f"order of the columns. If that is wrong, pair them by name: visits={{{quoted(next(iter(visits)))}: "
        "..., ...}."
    ]


def _disagree(ranks: list[Any], times: np.ndarray) -> bool:
    """Names that rise from column to column were not shuffled, so their times are as the user meant."""
    known = [(time, rank) for time, rank in zip(times, ranks, strict=True) if rank is not None]
    as_listed, by_time = ([rank for _, rank in pairs] for pairs in (known, sorted(known)))
    return sorted(as_listed) not in (as_listed, by_time)


def _days(name: str) -> float | None:
    """The time in a name such as "month 3" or "6wk". The baseline is 0."""
    for unit, days in DAYS.items():
        word = rf"(?<![a-z])(?:{unit})s?(?![a-z])"
        if match := re.search(rf"{word} ?(-?){NUMBER}", name) or re.search(rf"(-?){NUMBER} ?{word}", name):
            return days * float(match[1] + match[2])
    return 0.0 if _stage(name) == 1 else None


def _stage(name: str) -> int | None:
    found = [place for place, words in enumerate(STAGES) if re.search(rf"\b({words})\b", name)]
    return found[0] if len(found) == 1 else None
