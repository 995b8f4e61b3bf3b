"""Every timed row of every subject, answered or not: what lags and subjects' means are taken from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from lfpt.data.parsing.covariates import is_factor

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

Places: TypeAlias = 'Int[np.ndarray, " row"]'
Values: TypeAlias = 'Float[np.ndarray, " row"]'

# A lag reaches over this many median gaps, and so not over a skipped prompt.
MOST_STEPS = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """Rows sorted by subject and time. `level` is -1 where unanswered, and `table` has NaN where empty.

    A *moment* is a subject's rows at one time. `step` is the median gap between a subject's moments, or 0.
    `rank` is 0 for fitted rows, and higher for those that come after a fit, which outrank them in a moment.
    """

    subject: Places
    time: Values
    level: Places
    table: pd.DataFrame
    step: float
    rank: Places

    @classmethod
    def of(cls, subject: Places, time: Values, level: Places, table: pd.DataFrame) -> "Schedule":
        """The schedule of fitted rows, which are in order."""
        gaps = np.diff(time)[(np.diff(subject) == 0) & (np.diff(time) > 0)]
        step = float(np.median(gaps)) if len(gaps) else 0.0
        return cls(subject=subject, time=time, level=level, table=table, step=step, rank=0 * subject)

    def take(self, rows: Places) -> "Schedule":
        """Some of the rows, with the step of all."""
        parts = {name: getattr(self, name)[rows] for name in ("subject", "time", "level", "rank")}
        return replace(self, **parts, table=self.table.iloc[rows].reset_index(drop=True))

    @cached_property
    def moment(self) -> Places:
        """Each row's, counted from 0."""
        is_new = (np.diff(self.subject, prepend=-1) != 0) | (np.diff(self.time, prepend=np.nan) != 0)
        return np.cumsum(is_new) - 1

    def numbers(self, name: str) -> Values:
        """A column as floats: a factor's are the positions of its levels."""
        return as_floats(self.table[name])

    def reach(self, bound: float) -> float:
        """A bound on gaps, widened by what rounding may have added to a gap that equals it."""
        return bound * (1 + 1e-9) + 4 * float(np.spacing(np.abs(self.time).max()))

    def previous(self, reach: float) -> Places:
        """The moment before each row's, or -1 if that is another subject's or beyond reach."""
        first = self._firsts[self.moment]
        is_near = (self.subject[first - 1] == self.subject) & (self.time - self.time[first - 1] <= reach)
        return np.where(is_near & (first > 0), self.moment - 1, -1)

    def sources(self, keys: Values, reach: float) -> Places:
        """The row that each takes a lag from, or -1. A moment whose rows differ in `keys` gives none."""
        counts = self.counted(keys)
        low, high = (
            each.reduceat(np.where(counts, keys, np.nan), self._firsts) for each in (np.fmin, np.fmax)
        )
        last = np.maximum.reduceat(np.where(counts, np.arange(len(keys)), -1), self._firsts)
        return np.append(np.where(low == high, last, -1), -1)[self.previous(reach)]

    def counted(self, values: Values) -> Bool[np.ndarray, " row"]:
        """The rows that have a value, but for those that are outranked."""
        rank = np.where(np.isnan(values), -1, self.rank)
        return (rank >= 0) & (rank == np.maximum.reduceat(rank, self._firsts)[self.moment])

    def means(self, values: Values) -> Values:
        """Each row's subject's mean: that of their fitted rows, if any of those has a value."""
        fitted = (self.rank == 0) & ~np.isnan(values)
        own = np.where(np.bincount(self.subject, fitted)[self.subject] > 0, fitted, self.counted(values))
        return pd.Series(np.where(own, values, np.nan)).groupby(self.subject).transform("mean").to_numpy()

    def before(self, values: Values) -> tuple[Values, Values]:
        """The sum and the number of the values at each row's subject's earlier times."""
        counts, start = self.counted(values), np.searchsorted(self.subject, self.subject)
        sums = (np.append(0.0, np.cumsum(x)) for x in (np.where(counts, values, 0), counts))
        total, count = (x[self._firsts[self.moment]] - x[start] for x in sums)
        return total, count

    @cached_property
    def _firsts(self) -> Int[np.ndarray, " moment"]:
        return np.flatnonzero(np.diff(self.moment, prepend=-1))


def as_floats(column: pd.Series) -> Values:
    """Numbers, or the positions of a factor's levels, with NaN for what is missing."""
    if is_factor(column):
        return np.where(column.cat.codes < 0, np.nan, column.cat.codes.to_numpy(float))
    return column.to_numpy(float)


def like(values: Values, column: pd.Series) -> pd.Categorical | np.ndarray:
    """The reverse, for values of this column."""
    if is_factor(column):
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), dtype=column.dtype)
    return values
