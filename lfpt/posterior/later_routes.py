"""Routes through rows to predict, where the formula has `lag(response)`."""

from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np

from lfpt.data.rows import History, Lagged, Rows
from lfpt.posterior.predictor import Places
from lfpt.posterior.routes import Stops
from lfpt.posterior.timetable import Numbers, Timetable


@dataclass(frozen=True)
class LaterRoutes(Timetable):
    """A row's response is made up for the later ones, unless one is known at its time or it is a repeat.

    After the subject's last known response, so are those at the usual steps on the way to each row. They
    have that row's covariates.
    """

    rows: Rows
    past: History | None

    def unknown(self, own: Places) -> Places:
        """Those of one subject's rows that are not at the time of a known response."""
        return own[~np.isin(self.rows.time[own], self._known(own[0])[0])]

    def stops(self, own: Places) -> Stops:
        """For one subject's rows, ascending, with all that are `unknown`. They are the first stops."""
        lags, time = cast(Lagged, self.rows.lagged), self.rows.time[own]
        known_time, known_level = self._known(own[0])
        last = known_time.max(initial=-np.inf)
        before, level = lags.before[own], lags.level[own].copy()
        previous = np.where(before < 0, -1, np.searchsorted(own, before))
        ahead = np.unique(np.append(time[time > last], known_time[-1:]))
        added = [(time, own, previous, level)]
        for start, end in pairwise(ahead):
            if not len(steps := self.between(start, end)):
                continue
            following, first = np.flatnonzero(time == end), sum(len(each[0]) for each in added)
            is_lagged = self.reaches(np.diff([start, *steps, end]))
            origin = -1 if start == last else np.flatnonzero(time == start)[0]
            chain = np.where(is_lagged, [origin, *(first + np.arange(len(steps)))], -1)
            levels = np.full(len(steps), -1)
            levels[0] = known_level[-1] if start == last and is_lagged[0] else -1
            previous[following], level[following] = chain[-1], -1
            added.append((steps, own[following[:1]].repeat(len(steps)), chain[:-1], levels))
        times, source, previous, level = map(np.concatenate, zip(*added, strict=True))
        is_known = np.isin(times, known_time)
        feeds = ~is_known & np.isin(np.arange(len(times)), np.unique(times, return_index=True)[1])
        return Stops(
            time=times,
            point=np.append(time, self.points(times[len(own) :], np.unique(time))),
            source=source,
            twin=np.arange(len(times)),
            feeds=feeds,
            previous=previous,
            level=level,
            total=lags.total[source],
            n_known=lags.count[source],
            n_made_up=np.searchsorted(np.sort(times[feeds]), times) * ~is_known,
        )

    def _known(self, row: int) -> tuple[Numbers, Places]:
        """The times and levels of the responses that the fit or the history has of this row's subject."""
        schedule, subject = self.schedule, self.rows.subject[row]
        own = slice(*np.searchsorted(schedule.subject, [subject, subject + 1]))
        time, level = schedule.time[own], schedule.level[own]
        if self.past:
            later = self.past.rows.ids == self.rows.ids[row]
            time, level = (
                np.append(time, self.past.rows.time[later]),
                np.append(level, self.past.level[later]),
            )
        order = np.argsort(time, kind="stable")
        order = order[level[order] >= 0]
        return time[order], level[order]
