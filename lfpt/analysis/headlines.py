"""What a curve's draws show at a glance: whether it changes, when, and by how much."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lfpt.analysis.intervals import banded


class Leg(NamedTuple):
    """A clear change between two positions among the times, with the ends of its interval."""

    start: int
    end: int
    change: float
    lower: float
    upper: float


class Course(NamedTuple):
    """A curve's means, and its departures from its own average, all of which one band holds at once.

    That band is free of the doubt about the level, which is common to all times and says nothing of change.
    """

    means: Float[np.ndarray, " time"]
    lower: Float[np.ndarray, " time"]
    upper: Float[np.ndarray, " time"]

    @classmethod
    def of(cls, draws: Float[np.ndarray, "sample time"], prob: float) -> "Course":
        """From a curve's draws."""
        band = banded((draws - draws.mean(axis=1, keepdims=True))[..., None], prob, "simultaneous")[:, 0]
        return cls(draws.mean(axis=0), band[:, 1], band[:, 2])

    @property
    def standing_out(self) -> np.ndarray:
        """The positions that are clearly above or below the average, the farthest first."""
        found = np.flatnonzero((self.lower > 0) | (self.upper < 0))
        return found[np.argsort(-np.abs(self.means[found] - self.means.mean()), kind="stable")]

    @property
    def reach(self) -> float:
        """The largest departure that the band allows."""
        return float(max(self.upper.max(), -self.lower.min()))

    def leg(self, start: int, end: int) -> Leg:
        """The change between two positions."""
        ends = self.lower[end] - self.upper[start], self.upper[end] - self.lower[start]
        return Leg(start, end, self.means[end] - self.means[start], *ends)

    @property
    def legs(self) -> list[Leg]:
        """Rises and falls in turn, each from one turning point to the next, whose bands do not overlap."""
        turns: list[int] = []
        for now in range(1, len(self.means)):
            if not turns:
                sizes = np.abs(self.means[now] - self.means[:now])
                sizes *= (self.lower[now] > self.upper[:now]) | (self.upper[now] < self.lower[:now])
                turns = [int(sizes.argmax()), now] if sizes.any() else []
            elif self._is_clear(turns[-2], now) and self._goes_on(turns[-2], turns[-1], now):
                turns[-1] = now
            elif self._is_clear(turns[-1], now) and not self._goes_on(turns[-2], turns[-1], now):
                turns.append(now)
        return [self.leg(*pair) for pair in pairwise(turns)]

    def _is_clear(self, start: int, end: int) -> bool:
        leg = self.leg(start, end)
        return leg.lower > 0 or leg.upper < 0

    def _goes_on(self, first: int, second: int, third: int) -> bool:
        return (self.means[second] - self.means[first]) * (self.means[third] - self.means[second]) > 0
