"""What a curve's draws show at a glance: whether it changes, when, and by how much."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from lfpt.analysis.intervals import banded
from lfpt.posterior.draws import Posterior

# A rhythm is judged by so many harmonics, and is clear if none at all is this far out in their posterior.
HARMONICS, RHYTHM_P = 2, 0.01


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
        return Leg(start, end, self.means[end] - self.means[start], *np.clip(ends, -1, 1))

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


def cycles_in_use(posterior: Posterior) -> list[float]:
    """The periods of the mean's cycles that outweigh its times alone. A spike then passes for no rhythm."""
    if not (periods := posterior.terms.periods):
        return []
    sizes = posterior.by_process("scale_sd")[:, :, -1, -1 - len(periods) :].mean(axis=(0, 1))
    return [period for period, size in zip(periods, sizes[1:], strict=True) if size > sizes[0]]


def swing(draws: Float[np.ndarray, "sample time"], times: np.ndarray, period: float) -> float:
    """The rise from the lowest time of a clear rhythm to its highest, or else 0."""
    angles = 2 * np.pi / period * np.outer(times, np.arange(1, HARMONICS + 1))
    waves, share = np.hstack([np.sin(angles), np.cos(angles)]), (times - times[0]) / np.ptp(times)
    trend = np.vander(share, 3)
    axes, sizes, _ = np.linalg.svd(waves - trend @ np.linalg.lstsq(trend, waves)[0], full_matrices=False)
    axes = axes[:, sizes > 0.1 * sizes[0]]
    mean, covariance = (draws @ axes).mean(axis=0), np.atleast_2d(np.cov((draws @ axes).T, bias=True))
    is_clear = stats.chi2.sf(mean @ np.linalg.pinv(covariance) @ mean, len(mean)) < RHYTHM_P
    return float(np.ptp(axes @ mean)) * is_clear
