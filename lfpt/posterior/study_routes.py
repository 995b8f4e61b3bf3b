"""Routes along the rows of a study's own subjects: to wanted times, or to the fitted responses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Int

from lfpt.data.design import Design
from lfpt.data.grid import nearest_point
from lfpt.posterior.predictor import Places
from lfpt.posterior.routes import Route, Stops
from lfpt.posterior.timetable import SAME, Numbers, Timetable


@dataclass(frozen=True)
class StudyRoutes(Timetable):
    """Rows keep their lags or their lack of one, up to the subject's last response. All after it are made up.

    A row has the covariates of the subject's nearest observation.
    """

    def to_times(
        self, subjects: Places, wanted: Numbers, are_seen: bool, at: Any = None, option: str = "at="
    ) -> tuple[Route, Int[np.ndarray, "subject time"]]:
        """For subjects who answered, with each time's stop. Those that `are_seen` keep their responses."""
        each, asked = zip(*(self._stops(subject, wanted, are_seen) for subject in subjects), strict=True)
        table = self._design.with_setting(self._design.table, option, {} if at is None else at)
        route = Route.of(self.feedback, each, table)
        return route, np.stack(asked) + route.starts[:-1, None]

    def to_observations(self) -> tuple[Route, Int[np.ndarray, " observation"]]:
        """For all who answered, with each observation's stop."""
        each = [self._stops(subject, np.empty(0), False)[0] for subject in np.unique(self.panel.subject)]
        stop = np.cumsum((self.schedule.level >= 0) & np.isin(self.schedule.subject, self.panel.subject)) - 1
        return Route.of(self.feedback, each, self._design.table), stop[self.feedback.place]

    def _stops(self, subject: int, wanted: Numbers, are_seen: bool) -> tuple[Stops, Places]:
        """The rows whose responses are made up, and then the wanted times that are not just those rows."""
        panel, step = self.panel, self.feedback.step
        first, end = np.searchsorted(self.schedule.subject, [subject, subject + 1])
        seen = np.arange(*np.searchsorted(panel.subject, [subject, subject + 1]))
        time, level = self.schedule.time[first:end], self.schedule.level[first:end]
        n_rows, last = len(time), time[level >= 0][-1]
        if len(wanted):
            time = np.append(time, self.onward(time[-1], wanted))
            level = np.pad(level, (0, len(time) - n_rows), constant_values=-1)
            feeds = (time > last) | (level >= 0) & (not are_seen)
            feeds &= time <= wanted[-1] + step * (0.5 + SAME)
        else:
            feeds = level >= 0
        known, rows = np.where(are_seen, level, -1), np.flatnonzero(feeds)
        stop = np.append(np.where(feeds, np.cumsum(feeds) - 1, -1), -1)
        point = self.points(time[rows], wanted if len(wanted) else panel.grid)

        near = nearest_point(wanted, time)
        is_row = np.abs(wanted - time[near]) <= step * (0.5 + SAME)
        twin = np.where(is_row, stop[near], -1)
        gaps = np.abs(wanted - time[near]) + np.abs(wanted - np.append(point, np.inf)[twin])
        apart = np.flatnonzero(gaps > SAME * step)
        asked = twin.copy()
        asked[apart] = len(rows) + np.arange(len(apart))

        moment = np.append(time[rows], np.where(is_row, time[near], wanted)[apart])
        before, lends = np.searchsorted(time, moment), np.arange(len(time))
        lends[:n_rows] = np.where(
            time[:n_rows] > last, lends[:n_rows], (self._lends[first:end] - first).clip(-1)
        )
        lagged = np.where((before > 0) & self.reaches(moment - time[before - 1]), lends[before - 1], -1)
        centred = np.where(known >= 0, self.feedback.centred(known), 0)
        return Stops(
            time=np.append(time[rows], wanted[apart]),
            point=np.append(point, wanted[apart]),
            source=self._sources(seen, first + rows, np.append(time[rows], wanted[apart])),
            twin=np.append(np.arange(len(rows)), np.where(twin < 0, asked, twin)[apart]),
            feeds=np.arange(len(moment)) < len(rows),
            previous=stop[lagged],
            level=np.append(known, -1)[lagged],
            total=np.append(0, centred.cumsum())[before],
            n_known=np.append(0, np.cumsum(known >= 0))[before],
            n_made_up=np.searchsorted(time[rows], moment),
        ), asked

    def _sources(self, seen: Places, rows: Places, times: Numbers) -> Places:
        """The nearest of a subject's observations. The first times are rows, and any observed is its own."""
        source, place = seen[nearest_point(times, self.panel.time[seen])], self.feedback.place[seen]
        order = np.argsort(place)
        found = order[np.searchsorted(place[order], rows).clip(max=len(seen) - 1)]
        source[: len(rows)] = np.where(place[found] == rows, seen[found], source[: len(rows)])
        return source

    @cached_property
    def _lends(self) -> Places:
        """For each scheduled row, the one at its time that is lagged on: the only answered one, or -1."""
        level = self.schedule.level
        rows = pd.Series(np.arange(len(level))).where(level >= 0).groupby(self.schedule.moment)
        return np.where(rows.transform("count") == 1, rows.transform("max"), -1).astype(int)

    @property
    def _design(self) -> Design:
        return cast(Design, self.panel.design)
