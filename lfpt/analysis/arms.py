"""An arm's shares of the levels, when something is assumed of its dropouts.

In each draw the arm's subjects get Bayesian-bootstrap weights. Of the weight at a level, the assumption sends
a part to other levels, and the same part of the population's share follows it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from lfpt.analysis.measures import Shares
from lfpt.data.departures import Departures, Subjects
from lfpt.data.panel import Panel
from lfpt.posterior.cohort_courses import courses_of
from lfpt.posterior.courses import Chances, Group
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import Times

# Fewer draws are used if an arm would have more chances than this, or more rows to condition on.
MOST_CHANCES, MOST_CONDITIONED, FEWEST_SAMPLES = 40_000_000, 400_000, 500


class Change(ABC):
    """What an assumption does to dropouts."""

    @abstractmethod
    def made(self, group: Group) -> tuple[Chances, Chances]:
        """Their chances at random, and under the assumption."""

    def affordable(self, panel: Panel, dropouts: Subjects) -> int:
        """The most draws that it can take for these subjects."""
        return MOST_CHANCES


@dataclass(frozen=True)
class Shift(Change):
    """A log odds towards higher levels."""

    size: float

    @classmethod
    def by(cls, size: float) -> "Shift | None":
        """None, for no shift."""
        return cls(float(size)) if size else None

    def made(self, group: Group) -> tuple[Chances, Chances]:
        return group.fitted, group.shifted(self.size)


@dataclass(frozen=True)
class AtLevel(Change):
    """The level at this position."""

    place: int

    def made(self, group: Group) -> tuple[Chances, Chances]:
        return group.fitted, np.broadcast_to(np.eye(group.fitted.shape[-1])[self.place], group.fitted.shape)


@dataclass(frozen=True)
class Jump(Change):
    """The subject's own deviation, with the reference's covariates."""

    reference: Any

    def made(self, group: Group) -> tuple[Chances, Chances]:
        return group.fitted, group.at(self.reference)


@dataclass(frozen=True)
class Copy(Change):
    """A forecast as one of the reference arm. The one at random is made alike, so that errors cancel."""

    reference: Any

    def made(self, group: Group) -> tuple[Chances, Chances]:
        return group.forecast(group.courses.setting), group.forecast(self.reference)

    def affordable(self, panel: Panel, dropouts: Subjects) -> int:
        return MOST_CONDITIONED // (int(np.isin(panel.subject, dropouts).sum()) * (len(panel.levels) - 1))


@dataclass(frozen=True)
class Arm:
    """The subjects of one setting, at some times."""

    panel: Panel
    departures: Departures
    members: Subjects
    setting: Any
    times: Times

    def affordable(self, change: Change) -> int:
        """The most draws that a change should take."""
        if not len(self._dropouts):
            return MOST_CHANCES
        times = len(self._affected) + len(self.panel.grid) * len(self.panel.absorbing)
        cost = len(self.members) * times * len(self.panel.levels)
        return max(FEWEST_SAMPLES, min(MOST_CHANCES // cost, change.affordable(self.panel, self._dropouts)))

    def shares(
        self, posterior: Posterior, at_random: Shares, changes: Sequence[Change | None]
    ) -> list[Shares]:
        """The population's shares under each change."""
        wanted, affected = [change for change in changes if change], self._affected
        if not wanted or not len(self._dropouts):
            return [at_random] * len(changes)
        times = Times(self.times.values[affected], self.times.new, self.times.place[affected])
        courses = courses_of(posterior, times, self.setting)
        # The weight of those who are still there, and that of the gone before and after each change.
        present, gone = np.zeros(at_random[:, affected].shape), np.zeros(())
        for group in courses.groups(np.setdiff1d(self.members, self._dropouts)):
            present += _total(self._weights(posterior, group.subjects)[..., None], group.fitted)
        for group in courses.groups(self._dropouts):
            weights = self._weights(posterior, group.subjects)[..., None]
            has_left = self.departures.left[group.subjects, None] < times.values
            present += _total(weights * ~has_left, group.fitted)
            weights = weights * has_left
            gone = gone + np.array([[_total(weights, x) for x in change.made(group)] for change in wanted])
        found, totals = [at_random.copy() for _ in changes], iter(gone)
        for change, shares in zip(changes, found, strict=True):
            if change:
                shares[:, affected] = moved(shares[:, affected], present, *next(totals))
        return found

    @cached_property
    def _dropouts(self) -> Subjects:
        return self.members[self.departures.left[self.members] < self.times.values[-1]]

    @cached_property
    def _affected(self) -> Int[np.ndarray, " time"]:
        return np.flatnonzero(self.times.values > self.departures.left[self.members].min())

    def _weights(self, posterior: Posterior, subjects: Subjects) -> Float[np.ndarray, "sample subject"]:
        """Whole clusters are weighted. Subjects' own weights add the variance that few clusters lose."""
        size, clusters = len(posterior.samples()), self.panel.clusters

        def drawn(purpose: str, places: np.ndarray, shape: int = 1) -> np.ndarray:
            return np.stack(
                [posterior.generator(purpose, [x]).gamma(shape, size=size) for x in places], axis=1
            )

        if clusters is None:
            return drawn("bootstrap", subjects)
        outermost = clusters.member[:, 0]
        own = drawn("bootstrap", subjects, len(np.unique(outermost[self.members])))
        return own * drawn("cluster bootstrap", outermost[subjects])


def moved(shares: Shares, present: Shares, before: Shares, after: Shares) -> Shares:
    """Move of each share the part that leaves its level when the weight `before` becomes `after`.

    The weight keeps its order as it moves. `present` is that which stays where it is.
    """
    ends = [np.cumsum(np.insert(x, 0, 0, axis=-1), axis=-1) for x in (before, after)]
    found, whole = shares.copy(), present + before
    for level in range(shares.shape[-1]):
        flows = np.diff(np.clip(ends[1], ends[0][..., level, None], ends[0][..., level + 1, None]))
        flows[..., level] = 0
        # Rounding can make a tiny level's flows more than it has.
        held = np.maximum(np.maximum(whole[..., level], flows.sum(axis=-1)), np.finfo(float).tiny)
        flows = flows / held[..., None] * shares[..., level, None]
        found += flows
        found[..., level] -= flows.sum(axis=-1)
    return found.clip(0, 1)


def _total(weights: Float[np.ndarray, "sample subject #time"], chances: Chances) -> Shares:
    weights = np.broadcast_to(weights, chances.shape[:3]).transpose(0, 2, 1)[:, :, None]
    return (weights @ chances.transpose(0, 2, 1, 3))[:, :, 0]
