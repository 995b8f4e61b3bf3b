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
from lfpt.posterior.walk import Known, Shares, Walk, Walkers, by_time, settled


@dataclass(frozen=True)
class _ShiftedWalk(Walk):
    """One whose walkers bring, as their curves, the chances of the living levels."""

    shift: float = 0.0

    def levels(self, walkers: Any, time: float) -> Shares:
        return walkers.curves[:, np.searchsorted(self.times.values, time)]

    def chances(self, walkers: Walkers, interval: int) -> np.ndarray:
        """The odds of an exit rise with the shift if its level is above the last one, and otherwise fall."""
        found, panel = super().chances(walkers, interval), self.posterior.panel
        if not self.shift or not interval:
            return found
        way = np.sign(np.subtract.outer(panel.absorbing, panel._transient))[..., None, None]
        exits = found * np.exp(way * np.clip(self.shift, -LARGEST_SHIFT, LARGEST_SHIFT))
        return (exits / (np.maximum(1 - found.sum(axis=0), 0) + exits.sum(axis=0))).astype(found.dtype)


@dataclass(frozen=True)
class CohortCourses(Courses):
    """Those of the `living`, through the hazards."""

    def group(self, subjects: Subjects) -> "CohortGroup":
        return CohortGroup(self, subjects)

    @cached_property
    def walk(self) -> Walk:
        """With no shift."""
        return _ShiftedWalk(self.posterior, self.times.values)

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
        return self._walked(self.courses.walk, self._own_levels, self._own_covariates)

    def at(self, setting: Any) -> Chances:
        levels = self._levels(Courses.from_curves, setting)
        return self._walked(self.courses.walk, levels, self._covariates(setting))

    def forecast(self, setting: Any) -> Chances:
        levels = self._levels(Courses.from_responses, setting)
        return self._walked(self.courses.walk, levels, self._covariates(setting))

    def shifted(self, size: float) -> Chances:
        walk = _ShiftedWalk(self.courses.posterior, self.courses.times.values, size)
        vars(walk)["hazards"] = self.courses.walk.hazards
        return self._walked(walk, shifted(self._own_levels, size), self._own_covariates)

    def _walked(self, walk: Walk, levels: Chances, x: np.ndarray) -> Chances:
        posterior, known = walk.posterior, self._known
        frailty = by_time(self.courses.walk.clusters.fitted(members(posterior.panel)[self.subjects]))
        curves, who = by_time(np.moveaxis(levels, -1, 0)), np.arange(len(x))
        walkers = Walkers(posterior.samples(), curves, frailty, x, x, who, known)
        found = np.stack([walk.joined(*each) for each in walk.cohorts(walkers)]).transpose(2, 3, 0, 1)
        # One who was absorbed leaves evenly over their last interval, as the population does.
        (interval, share), last = walk.hazards.places(walk.wanted), walk.hazards.places(known.time)[0]
        out = (np.clip(interval + share - last[:, None], 0, 1) * (known.exit >= 0)[:, None])[..., None]
        exits = np.eye(len(posterior.panel.levels))[known.exit, None]
        return settled(posterior.panel, (1 - out) * found + out * exits)

    def _levels(self, of: Callable[[Courses, Subjects, Any], Chances], setting: Any) -> Chances:
        posterior, times = self.courses.posterior, self.courses.walk.times
        if not posterior.has_curves:
            return np.ones((len(posterior.samples()), len(self.subjects), len(times.values), 1))
        return of(self.courses.living, self.subjects, setting)

    def _covariates(self, setting: Any) -> Float[np.ndarray, "subject interval design"]:
        walk = self.courses.walk
        return profiles(walk.posterior.panel, walk.nodes, self.subjects, setting, known_by=walk.starts)

    @cached_property
    def _own_levels(self) -> Chances:
        return self._levels(Courses.from_curves, self.courses.setting)

    @cached_property
    def _own_covariates(self) -> np.ndarray:
        return self._covariates(self.courses.setting)

    @cached_property
    def _known(self) -> Known:
        panel = self.courses.posterior.panel
        return Known.of(panel, panel.subject, panel.time, panel.level, len(panel.subjects)).take(
            self.subjects
        )


def courses_of(posterior: Posterior, times: Times, setting: Any) -> Courses:
    """The kind that suits the posterior."""
    return (CohortCourses if posterior.model.absorbing else Courses)(posterior, times, setting)
