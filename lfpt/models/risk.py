"""Who was at risk of being absorbed in each interval, and what became of them.

A subject is at risk from their first observation to their last. An interval ends at the latest observation
that has its grid point, so a grid moves nobody's exit into another interval. Interval 0 is the first time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from lfpt.data.grid import nearest_point
from lfpt.data.panel import Panel


@dataclass(frozen=True, eq=False)
class Risk:
    """The intervals of a panel with absorbing levels."""

    whole: Panel

    @cached_property
    def ends(self) -> Float[np.ndarray, " interval"]:
        """Each interval's."""
        latest = pd.Series(self.whole.time).groupby(self.whole.point).max()
        return np.unique(np.append(self.whole.time.min(), latest))

    @cached_property
    def point(self) -> Int[np.ndarray, " interval"]:
        """Each interval's position on the grid."""
        return nearest_point(self.ends, self.whole.grid)

    @cached_property
    def has_start(self) -> bool:
        """Whether anyone is absorbed at the first time. If not, the study is one of the living."""
        return bool(np.isin(self.whole.level[self.whole.time == self.ends[0]], self.whole.absorbing).any())

    def columns(
        self, last: Float[np.ndarray, "*#row level"], length: Float[np.ndarray, "*#row"]
    ) -> np.ndarray:
        """What a row of the hazard has after its covariates, for the term `AtRisk`.

        `last` is a one at the last level seen, or zeros if none was. The start has a `length` of zero.
        """
        usual = np.ptp(self.ends) / max(len(self.ends) - 1, 1) or 1.0
        centred, length = np.broadcast_arrays(last - last.mean(axis=-1, keepdims=True), length[..., None])
        length = length[..., :1]
        return np.concatenate(
            [centred, length == 0, np.log(np.where(length > 0, length / usual, 1))], axis=-1
        )

    @cached_property
    def panel(self) -> Panel:
        """A row for each subject and interval. Its level is an absorbing one or, last, none of them."""
        whole, (subject, interval, length, exit_) = self.whole, self._rows
        source, time = self._source(subject, self.ends[np.maximum(interval - 1, 0)]), self.ends[interval]
        last = self._seen_levels[source] * (interval > 0)[:, None]
        design, x = whole.design and whole.design.of_rows(source), whole.x[source]
        if design and design.clocked:
            x = design.matrix(design.table, whole.grid[self.point[interval]])
        rows = {"subject": subject, "level": exit_, "row": whole.row[source], "time": time}
        x, levels = np.hstack([x, self.columns(last, length)]), [whole.levels[k] for k in whole.absorbing]
        return replace(whole, **rows, x=x, design=design, levels=(*levels, "none"), absorbing=())

    @property
    def interval(self) -> Int[np.ndarray, " row"]:
        """That of each row of `panel`."""
        return self._rows[1]

    @cached_property
    def seen(self) -> Float[np.ndarray, " interval"]:
        """The share of those who lived through an interval whose level was seen in it. All start seen."""
        living, size = self.whole._living, len(self.ends)
        subject, interval = (x[self.panel.level == len(self.whole.absorbing)] for x in self._rows[:2])
        is_seen = np.isin(
            subject * size + interval, living.subject * size + np.searchsorted(self.ends, living.time)
        )
        seen, lived = (np.bincount(interval, x, size) for x in (is_seen, None))
        return np.append(1.0, np.where(lived > 0, seen / np.maximum(lived, 1), 1)[1:])

    @cached_property
    def _rows(self) -> tuple[Any, ...]:
        """Subjects, intervals, the time at risk in each, and the level of `panel`."""
        whole, ends, none = self.whole, self.ends, len(self.whole.absorbing)
        subjects, firsts, counts = np.unique(whole.subject, return_index=True, return_counts=True)
        exits = np.full(len(whole.levels), none)
        exits[list(whole.absorbing)] = np.arange(none)
        exit_ = np.minimum.reduceat(exits[whole.level], firsts)
        entry, leaving = whole.time[firsts], whole.time[firsts + counts - 1]
        final, starts = np.searchsorted(ends, leaving), np.append(ends[0], ends[:-1])
        # An exit takes its whole interval, as in a life table. So does one that nothing comes before.
        entry = np.where((exit_ < none) & (entry == leaving), starts[final], entry)
        leaving = np.where(exit_ < none, ends[final], leaving)
        length = np.minimum(leaving[:, None], ends) - np.maximum(entry[:, None], starts)
        at_risk = length > 0
        at_risk[:, 0] = self.has_start & (whole.time[firsts] == ends[0])
        who, interval = np.nonzero(at_risk)
        level = np.where(interval == final[who], exit_[who], none)
        return subjects[who], interval, np.maximum(length[who, interval], 0), level

    @cached_property
    def _seen_levels(self) -> Float[np.ndarray, "observation level"]:
        """The shares of the living levels among a subject's observations at that time."""
        whole = self.whole
        ones = pd.DataFrame(1.0 * (whole.level[:, None] == whole._transient))
        return ones.groupby([whole.subject, whole.time]).transform("mean").to_numpy()

    def _source(self, subject: np.ndarray, time: np.ndarray) -> Int[np.ndarray, " row"]:
        """Each subject's last observation up to that time, or else their first."""
        times, rank = np.unique(self.whole.time, return_inverse=True)
        keys, wanted = self.whole.subject * len(times) + rank, subject * len(times)
        latest = np.searchsorted(keys, wanted + np.searchsorted(times, time), "right") - 1
        return np.maximum(latest, np.searchsorted(keys, wanted))
