"""The times and the subjects that a user asks about, found among a fit's."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from lfpt._util.messages import DataError, listing
from lfpt.data.grid import nearest_point
from lfpt.data.panel import Panel
from lfpt.data.parsing.subjects import find_subjects
from lfpt.data.parsing.times import MILLISECONDS_PER_DAY

# A time is a grid time if it is within this share of the window of one or, for dates, within a millisecond.
SAME_TIME = 1e-9


class Times(NamedTuple):
    """Times as numbers; those that are off the grid; and each one's place in the grid followed by those."""

    values: Float[np.ndarray, " time"]
    new: Float[np.ndarray, " new"]
    place: Int[np.ndarray, " time"]

    @classmethod
    def at(cls, panel: Panel, numbers: np.ndarray) -> "Times":
        """Find these times, in this order."""
        place = nearest_point(numbers, panel.grid)
        tolerance = SAME_TIME * panel.window if panel.clock.kind == "number" else 1 / MILLISECONDS_PER_DAY
        off = np.abs(numbers - panel.grid[place]) > tolerance
        new, among_new = np.unique(numbers[off], return_inverse=True)
        place[off] = len(panel.grid) + among_new
        return cls(numbers, new, place)


def wanted_times(panel: Panel, times: Any) -> Times:
    """The option `times=`, ascending and without repeats. The grid by default."""
    if times is None:
        return Times(panel.grid, np.empty(0), np.arange(len(panel.grid)))
    return Times.at(panel, np.unique(panel.clock.numbers(times, "times=")))


def wanted_subjects(panel: Panel, kind: str, subjects: Any) -> Int[np.ndarray, " subject"] | None:
    """The positions of the subjects in the option `subjects=`, or None for a kind that has none."""
    if kind != "subjects":
        if subjects is not None:
            raise DataError(f'subjects= goes with kind="subjects"; the kind "{kind}" is no one subject\'s.')
        return None
    known = panel.subjects
    if subjects is None:
        return np.arange(len(known))
    wanted = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
    if not wanted or any(map(pd.api.types.is_list_like, wanted)):
        raise DataError("subjects= is empty or nested. Name one or more, or leave it out for all.")
    places = find_subjects(known, wanted)
    if unknown := [label for label, place in zip(wanted, places, strict=True) if place < 0]:
        raise DataError(f"The fit has no subject {listing(unknown)}. Its subjects are {listing(known)}.")
    return pd.unique(places)
