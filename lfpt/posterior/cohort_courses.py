"""`Courses` where levels absorb: each subject walks on through the hazards from their last row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from lfpt.data.departures import Subjects
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.courses import LARGEST_SHIFT, Chances, Courses, Group, shifted
from lfpt.posterior.draws import Posterior
from lfpt.posterior.profiles import profiles
from lfpt.posterior.requests import Times
from lfpt.posterior.walk import Given, Known, Walk, Walkers, by_time, settled

# The chances of each exit, in each interval.
Exits = list[Float[np.ndarray, "exit #level sample subject"]]


@dataclass(frozen=True)
class CohortCourses(Courses):
    """Those of the `living`, through the hazards."""

    def group(self, subjects: Subjects) -> "CohortGroup":
        return CohortGroup(self, subjects)

    @cached_property
    def walk(self) -> Walk:
        """To the times."""
        return Walk(self.posterior, self.times.values)

    @cached_property
    def living(self) -> Courses:
        """At the times of the walk."""
        return Courses(self.posterior.living, self.walk.times, self.setting)

    @property
    def _width(self) -> int:
        return len(self.walk.times.values)


@dataclass(frozen=True)
class CohortGroup(Group):
    """Another setting brings its hazards too, and a shift moves them."""

    courses: CohortCourses

    @cached_property
    def fitted(self) -> Chances:
        return self._walked(self._own_levels, self._own_exits)

    def at(self, setting: Any) -> Chances:
        return self._walked(self._levels(Courses.from_curves, setting), self._exits(setting))

    def forecast(self, setting: Any) -> Chances:
        return self._walked(self._levels(Courses.from_responses, setting), self._exits(setting))

    def shifted(self, size: float) -> Chances:
        """The odds of an exit rise with the shift if its level is above the last one, and otherwise fall."""
        panel, (start, *later) = self.courses.posterior.panel, self._own_exits
        way = np.sign(np.subtract.outer(panel.absorbing, panel._transient))[..., None, None]
        odds = np.exp(way * np.clip(size, -LARGEST_SHIFT, LARGEST_SHIFT))
        exits = [odds * x / (np.maximum(1 - x.sum(axis=0), 0) + np.sum(odds * x, axis=0)) for x in later]
        return self._walked(shifted(self._own_levels, size), [x.astype(start.dtype) for x in (start, *exits)])

    def _walked(self, levels: Chances, exits: Exits) -> Chances:
        walk, known, curves = self.courses.walk, self._known, by_time(np.moveaxis(levels, -1, 0))
        given: Given = exits.__getitem__, lambda time: curves[:, np.searchsorted(walk.times.values, time)], {}
        found = np.stack(list(walk.shares(self._walkers, given))).transpose(2, 3, 0, 1)
        # One who was absorbed leaves evenly over their last interval, as the population does.
        (interval, share), last = walk.hazards.places(walk.wanted), walk.hazards.places(known.time)[0]
        out = (np.clip(interval + share - last[:, None], 0, 1) * (known.exit >= 0)[:, None])[..., None]
        panel = walk.posterior.panel
        return settled(panel, (1 - out) * found + out * np.eye(len(panel.levels))[known.exit, None])

    def _levels(self, of: Callable[[Courses, Subjects, Any], Chances], setting: Any) -> Chances:
        posterior, times = self.courses.posterior, self.courses.walk.times
        if not posterior.has_curves:
            return np.ones((len(posterior.samples()), len(self.subjects), len(times.values), 1))
        return of(self.courses.living, self.subjects, setting)

    def _exits(self, setting: Any) -> Exits:
        walk = self.courses.walk
        x = profiles(walk.posterior.panel, walk.nodes, self.subjects, setting, known_by=walk.starts)
        return [walk.chances(self._walkers._replace(before=x), k) for k in range(len(walk.nodes))]

    @cached_property
    def _own_levels(self) -> Chances:
        return self._levels(Courses.from_curves, self.courses.setting)

    @cached_property
    def _own_exits(self) -> Exits:
        return self._exits(self.courses.setting)

    @cached_property
    def _known(self) -> Known:
        """An exit is known by the end of its interval."""
        panel, hazards = self.courses.posterior.panel, self.courses.walk.hazards
        own = Known.of(panel, panel.subject, panel.time, panel.level, len(panel.subjects)).take(self.subjects)
        return own._replace(time=np.where(own.exit >= 0, hazards.ends[hazards.places(own.time)[0]], own.time))

    @cached_property
    def _walkers(self) -> Walkers:
        """With no curves or covariates, since their chances are given."""
        posterior, none = self.courses.posterior, np.empty((0, 0, 0))
        frailty = by_time(self.courses.walk.clusters.fitted(members(posterior.panel)[self.subjects]))
        return Walkers(
            posterior.samples(), None, frailty, none, none, np.arange(len(self.subjects)), self._known
        )


def courses_of(posterior: Posterior, times: Times, setting: Any) -> Courses:
    """The kind that suits the posterior."""
    return (CohortCourses if posterior.model.absorbing else Courses)(posterior, times, setting)
