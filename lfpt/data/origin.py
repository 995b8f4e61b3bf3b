"""Time measured from each subject's own start."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfpt.data.parsing.times import MILLISECONDS_PER_DAY, Clock

# A double's digits that a subtraction leaves right.
DIGITS = 14


@dataclass(frozen=True, eq=False)
class Origin:
    """The data's own clock, and on it each subject's start: NaN for one who has no time."""

    clock: Clock
    starts: np.ndarray

    @classmethod
    def of(cls, clock: Clock, subject: np.ndarray, times: np.ndarray, n_subjects: int) -> "Origin":
        """A subject starts at their first row, answered or not."""
        return cls(clock, pd.Series(times).groupby(subject).min().reindex(range(n_subjects)).to_numpy())

    @property
    def elapsed_clock(self) -> Clock:
        """The clock of the time since a start."""
        return Clock("number" if self.clock.kind == "number" else "duration")

    def elapsed(self, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Rounded, so that equal spans from different starts are one grid point."""
        if self.clock.kind != "number":
            return np.round((times - starts) * MILLISECONDS_PER_DAY) / MILLISECONDS_PER_DAY
        size = max(np.abs(times).max(initial=0), np.nanmax(np.abs(self.starts))) or 1.0
        return np.round(times - starts, DIGITS - 1 - int(np.clip(np.floor(np.log10(size)), -100, DIGITS - 1)))
