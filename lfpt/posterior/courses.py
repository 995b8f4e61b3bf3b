"""Fitted subjects' chances of each level over time: as fitted, and as they would be if things differed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from lfpt.data.departures import Subjects
from lfpt.data.design import Design
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.conditioning import Observations, Population, population_at
from lfpt.posterior.draws import Posterior
from lfpt.posterior.predictor import Predictor
from lfpt.posterior.profiles import profiles
from lfpt.posterior.requests import Times

Chances = Float[np.ndarray, "sample subject time level"]
# Subjects are taken in groups with about this many chances.
GROUP_CELLS = 6_000_000
# A larger shift would change nothing, and could overflow.
LARGEST_SHIFT = 300


@dataclass(frozen=True)
class Courses:
    """Those of an arm's subjects, whose covariates are their own but for the `setting`."""

    posterior: Posterior
    times: Times
    setting: Any

    def group(self, subjects: Subjects) -> "Group":
        """Some subjects."""
        return Group(self, subjects)

    def groups(self, subjects: Subjects) -> Iterator["Group"]:
        """The same, in parts that are small in memory."""
        cells = len(self.posterior.samples()) * self._width * len(self.posterior.panel.levels)
        size = max(1, GROUP_CELLS // cells)
        return (self.group(subjects[start : start + size]) for start in range(0, len(subjects), size))

    def from_curves(self, subjects: Subjects, setting: Any) -> Chances:
        """From each draw's curves of these subjects."""
        x, time = self._profiles(subjects, setting), np.arange(len(self.times.values))
        rows = subjects.repeat(len(time)), np.concatenate(x), np.tile(time, len(x))
        parts = [logits.probabilities() for _, logits in self._predictor.of_subjects(*rows)]
        return np.concatenate(parts, axis=1).reshape(len(parts[0]), *x.shape[:2], -1)

    def from_responses(self, subjects: Subjects, setting: Any) -> Chances:
        """From their responses alone, had those been given at this setting. Equal histories share work."""
        panel, population, found = self.posterior.panel, self._population, []
        design, numbers = cast(Design, panel.design), population.times.values
        time = np.searchsorted(numbers, panel.grid[panel.point])
        x = design.matrix(design.with_setting(design.table, "at=", setting), panel.time)
        wanted, known = np.searchsorted(numbers, self.times.values), {}
        for subject, later in zip(subjects, self._profiles(subjects, setting), strict=True):
            rows = slice(*np.searchsorted(panel.subject, [subject, subject + 1]))
            seen = Observations(time[rows], panel.level[rows], x[rows], members(panel)[subject])
            if (key := tuple(np.asarray(each).tobytes() for each in (*seen, later))) not in known:
                known[key] = _forecast(population, seen, later, wanted, subject)
            found.append(known[key])
        return np.stack(found, axis=1)

    def _profiles(self, subjects: Subjects, setting: Any) -> np.ndarray:
        return profiles(self.posterior.panel, self.times.values, subjects, setting)

    @property
    def _width(self) -> int:
        """The times that a subject takes up."""
        return len(self.times.values)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.posterior, self.times)

    @cached_property
    def _population(self) -> Population:
        panel = self.posterior.panel
        numbers = np.unique(np.concatenate([panel.grid, self.times.values, self.times.new]))
        return population_at(self.posterior, Times.at(panel, numbers))


@dataclass(frozen=True)
class Group:
    """Some subjects. The chances that are not the fitted ones mean something only after each has left."""

    courses: Courses
    subjects: Subjects

    @cached_property
    def fitted(self) -> Chances:
        """At random."""
        return self.at(self.courses.setting)

    def at(self, setting: Any) -> Chances:
        """With each one's deviation and clusters, and other covariates."""
        return self.courses.from_curves(self.subjects, setting)

    def forecast(self, setting: Any) -> Chances:
        """As if they had always had these covariates."""
        return self.courses.from_responses(self.subjects, setting)

    def shifted(self, size: float) -> Chances:
        """With this log odds added to being above each level."""
        return shifted(self.fitted, size)


def shifted(chances: Float[np.ndarray, "*row level"], size: float) -> Float[np.ndarray, "*row level"]:
    """Add a log odds to being above each level."""
    odds, lower = np.exp(np.clip(size, -LARGEST_SHIFT, LARGEST_SHIFT)), np.tri(chances.shape[-1], k=-1)
    lower = np.column_stack([lower.T, np.ones(len(lower))])
    # At each cut, and at both ends: the chance below it, plus the odds times the chance above.
    totals = (chances.reshape(-1, len(lower)) @ (lower + odds * (1 - lower))).reshape(*chances.shape[:-1], -1)
    return chances * odds / (totals[..., :-1] * totals[..., 1:])


def _forecast(
    population: Population, seen: Observations, x: np.ndarray, wanted: np.ndarray, subject: int
) -> Float[np.ndarray, "sample time level"]:
    given, generator = population.given(seen, wanted), population.posterior.generator("copy", [subject])
    sets, samples = given.log_probability.shape
    logits, _ = population.forecast(given, x, wanted, np.tile(np.arange(samples), (sets, 1)), generator)
    chances = logits.probabilities()
    return chances.reshape(-1, samples, *chances.shape[1:]).mean(axis=0)
