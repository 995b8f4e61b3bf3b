"""Fitted subjects' chances where some levels absorb: each walks through the hazards from their last row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from lfpt.data.departures import Subjects
from lfpt.posterior.cluster_curves import ClusterCurves, members
from lfpt.posterior.courses import LARGEST_SHIFT, Chances, Courses, Group, shifted
from lfpt.posterior.draws import Posterior
from lfpt.posterior.hazards import Cohort, Hazards
from lfpt.posterior.profiles import profiles
from lfpt.posterior.requests import Times

# The chances of each exit, for each interval that is walked.
Exits = list[Float[np.ndarray, "exit level sample subject"]]


@dataclass(frozen=True)
class Walks(Courses):
    """`last` is each subject's last observation."""

    last: Subjects

    def group(self, subjects: Subjects) -> "Walkers":
        return Walkers(self, subjects)

    @cached_property
    def hazards(self) -> Hazards:
        """Up to the last of the times."""
        return Hazards(self.posterior, self.times.values[-1])

    @cached_property
    def clusters(self) -> ClusterCurves:
        """Their effects on the hazards, by interval."""
        return ClusterCurves.at(self.posterior.hazard, self.hazards.nodes)

    @property
    def _width(self) -> int:
        return len(self.times.values) + len(self.hazards.nodes) * len(self.posterior.panel.absorbing)


@dataclass(frozen=True)
class Walkers(Group):
    """Time is counted in intervals here, so that interval k runs from k - 1 to k."""

    courses: Walks

    @cached_property
    def fitted(self) -> Chances:
        return self._walked(self._own_levels, self._own_exits)

    def at(self, setting: Any) -> Chances:
        return self._walked(self._levels(lambda group: group.at(setting)), self._exits(setting))

    def forecast(self, setting: Any) -> Chances:
        return self._walked(self._levels(lambda group: group.forecast(setting)), self._exits(setting))

    def shifted(self, size: float) -> Chances:
        """The odds of an exit rise with the shift if its level is above the last one, and otherwise fall."""
        panel = self.courses.posterior.panel
        way = np.sign(np.subtract.outer(panel.absorbing, panel._transient))[..., None, None]
        odds = np.exp(way * np.clip(size, -LARGEST_SHIFT, LARGEST_SHIFT))
        exits = [
            odds * x / (np.maximum(1 - x.sum(axis=0), 0) + np.sum(odds * x, axis=0)) for x in self._own_exits
        ]
        return self._walked(shifted(self._own_levels, size), exits)

    def _walked(self, levels: Chances, exits: Exits) -> Chances:
        """From the chances of the living levels at `_times`."""
        panel, times, start = self.courses.posterior.panel, self.courses.times.values, self._start
        now, hazards = self._counted(times), self.courses.hazards
        last = np.eye(len(panel.levels))[panel.level[self.courses.last[self.subjects]]]
        # Those who were seen to be absorbed leave evenly over their last interval, and do not walk.
        found = np.zeros((len(levels), len(last), len(times), len(panel.levels)))
        seen_out = np.clip(now - np.ceil(start)[:, None] + 1, 0, 1)[..., None] * last[:, None]
        found[..., panel.absorbing] = seen_out[..., panel.absorbing]
        cohort = Cohort(last.T[panel._transient, None], np.zeros((len(panel.absorbing), 1, 1)))
        for interval, chances in zip(self._intervals, exits, strict=True):
            begun = np.maximum(start, interval - 1)
            for place in np.flatnonzero(np.ceil(now) == interval):
                out = cohort.after(chances, np.maximum(now[place] - begun, 0)).absorbed
                found[:, :, place, panel.absorbing] += np.moveaxis(out, 0, -1)
            if interval < self._intervals[-1]:
                at_node = np.moveaxis(levels[:, :, self._places(hazards.nodes[interval])], -1, 0)
                cohort = cohort.after(chances, np.maximum(interval - begun, 0))
                cohort = cohort.seen(at_node, hazards.seen[interval] * (start <= interval - 1))
        alive = np.maximum(1 - found.sum(axis=-1, keepdims=True), 0)
        found[..., panel._transient] = alive * levels[:, :, self._places(times)]
        return found

    def _levels(self, of: Callable[[Group], Chances]) -> Chances:
        posterior = self.courses.posterior
        if not posterior.has_curves:
            return np.ones((len(posterior.samples()), len(self.subjects), len(self._times.values), 1))
        return of(self._living)

    def _exits(self, setting: Any) -> Exits:
        panel, hazards = self.courses.posterior.panel, self.courses.hazards
        if not self._intervals:
            return []
        x = profiles(panel, hazards.nodes, self.subjects, setting)
        added = self.courses.clusters.fitted(members(panel)[self.subjects])[:, None]
        return [hazards.chances(k, hazards.logits(k, x[:, k]) + added[..., k]) for k in self._intervals]

    def _counted(self, times: np.ndarray) -> np.ndarray:
        interval, share = self.courses.hazards.places(times)
        return interval - 1 + share

    def _places(self, times: Any) -> Any:
        return np.searchsorted(self._times.values, times)

    @cached_property
    def _own_levels(self) -> Chances:
        return self._levels(lambda group: group.fitted)

    @cached_property
    def _own_exits(self) -> Exits:
        return self._exits(self.courses.setting)

    @cached_property
    def _start(self) -> Float[np.ndarray, " subject"]:
        return self._counted(self.courses.posterior.panel.time[self.courses.last[self.subjects]])

    @cached_property
    def _intervals(self) -> range:
        """Those in which any of these subjects walks."""
        panel, end = self.courses.posterior.panel, self._counted(self.courses.times.values)[-1]
        alive = np.isin(panel.level[self.courses.last[self.subjects]], panel._transient)
        return range(int(self._start.min(where=alive, initial=end + 1)) + 1, int(np.ceil(end)) + 1)

    @cached_property
    def _times(self) -> Times:
        """The wanted ones, and those at which a walker's level is seen."""
        nodes = self.courses.hazards.nodes[list(self._intervals[:-1])]
        return Times.at(self.courses.posterior.panel, np.union1d(self.courses.times.values, nodes))

    @cached_property
    def _living(self) -> Group:
        return Courses(self.courses.posterior.living, self._times, self.courses.setting).group(self.subjects)


def courses_of(posterior: Posterior, times: Times, setting: Any, last: Subjects) -> Courses:
    """The kind that suits the posterior."""
    if posterior.panel.absorbing:
        return Walks(posterior, times, setting, last)
    return Courses(posterior, times, setting)
