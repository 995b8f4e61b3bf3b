"""When a subject would go on answering after their last row, and where their curve is taken then."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from lfpt._util.messages import DataError
from lfpt.data.feedback import Feedback
from lfpt.data.grid import nearest_point
from lfpt.data.panel import Panel
from lfpt.data.schedule import Schedule

# A walk to a far time starts afresh so many steps before it. Past the data it takes so many in all, at most.
LEAD_IN, MOST_STEPS = 60, 1_000
# This share of the rows at either end of a study are stragglers, whose gaps are no break in its schedule.
STRAGGLERS = 0.02
# Times are the same within this share of a step.
SAME = 1e-6

Numbers = Float[np.ndarray, " time"]


@dataclass(frozen=True)
class Timetable:
    """That of a study whose formula has `lag(response)`."""

    panel: Panel

    @property
    def feedback(self) -> Feedback:
        """The lag."""
        return cast(Feedback, self.panel.design and self.panel.design.feedback)

    @property
    def schedule(self) -> Schedule:
        """The study's rows, answered or not."""
        return cast(Schedule, self.panel.design and self.panel.design.schedule)

    def reaches(self, gap: Numbers) -> Bool[np.ndarray, " time"]:
        """Whether a lag spans these gaps."""
        return gap <= self.feedback.bound

    @cached_property
    def is_unbroken(self) -> bool:
        """Whether the study has no nights, nor any other pause in which nobody has a row.

        Where time runs from each subject's start, their nights differ, and show in their own days alone.
        """
        schedule, longest = self.schedule, max(self.feedback.bound, 1.5 * self.feedback.step) * (1 + SAME)
        first, last = np.quantile(schedule.time, [STRAGGLERS, 1 - STRAGGLERS], method="nearest")
        if np.any(np.diff(self._pooled[(first <= self._pooled) & (self._pooled <= last)]) > longest):
            return False
        if self.panel.clock.kind == "number" or longest >= 1:
            return True
        each = np.split(schedule.time, np.flatnonzero(np.diff(schedule.subject)) + 1)
        days = [np.sort(times % 1) for times in each if np.ptp(times) > 1]
        return not days or bool(np.median([np.diff(x, append=x[0] + 1).max() for x in days]) <= longest)

    def onward(self, last: float, wanted: Numbers) -> Numbers:
        """The rows that follow one at `last`, as far as these ascending times.

        They come at the usual step. A schedule with breaks gives them the study's own times, and past its
        end the wanted ones.
        """
        step = self.feedback.step
        if self.is_unbroken:
            ends = np.ceil((wanted - last) / step - 0.5 - SAME)
            steps = np.unique(ends[:, None] - np.arange(LEAD_IN + 1))
            return last + step * steps[steps > 0]
        times, found = np.append(self._pooled, wanted[wanted > self._pooled[-1]]), [last]
        while len(times := times[np.searchsorted(times, found[-1] + step * (0.5 + SAME)) :]):
            near = times[: np.searchsorted(times, found[-1] + step) + 1]
            found.append(near[np.abs(near - found[-1] - step).argmin()])
            if found[-1] >= wanted[-1]:
                break
        return np.array(found[1:])

    def between(self, first: float, second: float) -> Numbers:
        """The usual steps from one row to the next, which only an unbroken schedule is known to have."""
        return self.onward(first, np.array([second]))[:-1] if self.is_unbroken else np.empty(0)

    def points(self, times: Numbers, wanted: Numbers) -> Numbers:
        """Where the curves of rows are taken: on the grid as in the fit, and past it a whole step apart."""
        grid, step = self.panel.grid, self.feedback.step
        end = max(grid[-1], self.panel.time.max())
        steps, nearest = np.round((times - end) / step), wanted[nearest_point(times, wanted)]
        is_wanted = np.abs(times - nearest) <= SAME * step
        if len(np.unique(steps[(steps > 0) & ~is_wanted])) > MOST_STEPS:
            raise DataError(
                f"With lag(response) those times take over {MOST_STEPS:,} simulated steps past the data. "
                "Ask for fewer times, or nearer ones."
            )
        inside = grid[nearest_point(times, grid)]
        is_inside = (steps <= 0) & (times >= min(grid[0], self.panel.time.min()) - step / 2)
        return np.where(is_inside, inside, np.where(is_wanted, nearest, end + step * steps))

    @cached_property
    def _pooled(self) -> Numbers:
        return np.unique(self.schedule.time)
