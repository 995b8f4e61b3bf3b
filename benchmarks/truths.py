"""Studies whose truth is not lfpt's model. A response is a latent value with a logistic error, cut up."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

SIX_WEEKS, FOUR_WEEKS = np.arange(42.0), np.arange(28.0)
VISITS = np.array([0, 1, 2, 4, 8, 12, 26, 52.0])
UNEVEN = np.array([0, 0.5, 1, 3, 3.5, 7, 8, 8.5, 13, 19, 20, 21, 21.5, 29, 30, 38, 47, 48, 50, 60])
MISSING = 0.15
# The subjects from whom the truth is counted.
POPULATION = 400_000


@dataclass(frozen=True, eq=False)
class Truth:
    """A `mean` logit, and standard deviations of the subjects' own parts."""

    times: np.ndarray
    subjects: int
    mean: Callable[[np.ndarray], np.ndarray]
    level_sd: float = 1.5
    # A stationary autoregression, whose correlation falls by a factor of e over `length`.
    drift_sd: float = 0.0
    length: float = 20.0
    # Of each subject's own rise across the window.
    slope_sd: float = 0.0
    # The share of subjects who always give the lowest level.
    abstaining: float = 0.0
    cuts: tuple[float, ...] = (0.0,)

    def table(self, generator: np.random.Generator, subjects: int) -> np.ndarray:
        """Levels, by subject and time."""
        drift = generator.standard_normal((len(self.times), subjects))
        for place, kept in enumerate(np.exp(-np.diff(self.times) / self.length), 1):
            drift[place] = kept * drift[place - 1] + np.sqrt(1 - kept**2) * drift[place]
        level, slope = generator.standard_normal((2, subjects, 1))
        own = self.level_sd * level + self.slope_sd * slope * self.times / self.times[-1]
        latent = (
            self.mean(self.times) + own + self.drift_sd * drift.T + generator.logistic(size=drift.T.shape)
        )
        return np.digitize(latent, self.cuts) * (generator.random((subjects, 1)) >= self.abstaining)

    def rows(self, seed: int) -> pd.DataFrame:
        """One study, with some responses missing at random."""
        generator = np.random.default_rng([seed, 1])
        table = self.table(generator, self.subjects)
        subject, point = np.nonzero(generator.random(table.shape) >= MISSING)
        return pd.DataFrame(
            {"subject": subject, "time": self.times[point], "response": table[subject, point]}
        )

    @cached_property
    def facts(self) -> tuple[np.ndarray, np.ndarray]:
        """The share by time and level, and the correlation of each time's response with the next's."""
        table = self.table(np.random.default_rng(0), POPULATION).astype(np.int8)
        shares = np.stack([np.mean(table == level, axis=0) for level in range(len(self.cuts) + 1)], axis=1)
        return shares, np.diagonal(np.corrcoef(table.T), 1)


def _weekend(t: np.ndarray) -> np.ndarray:
    return t % 7 >= 5


TRUTHS = {
    "weekends": Truth(SIX_WEEKS, 150, lambda t: 0.9 * _weekend(t) - 0.5, drift_sd=0.5),
    "shock": Truth(SIX_WEEKS, 150, lambda t: 0.5 - 1.5 * (t >= 20) * np.exp(10 - t / 2), drift_sd=0.5),
    "moods": Truth(SIX_WEEKS, 100, lambda t: 0.3 + 0 * t, level_sd=1.3, drift_sd=1.5, length=1.5),
    "onset": Truth(VISITS, 300, lambda t: 3 * np.exp(-t / 1.2) - 1, level_sd=2, slope_sd=1.5),
    "abstainers": Truth(FOUR_WEEKS, 120, lambda t: np.sin(t / 5) / 2, level_sd=0.7, abstaining=0.4),
    "step": Truth(np.arange(30.0), 100, lambda t: 1.0 * (t >= 12) - 0.6, drift_sd=0.7, length=5),
    "wave": Truth(np.arange(36.0), 80, lambda t: 0.8 * np.sin(t / 4), level_sd=1.2, drift_sd=1, length=4),
    "rare": Truth(np.arange(21.0), 200, lambda t: t / 25 - 4.2, level_sd=1.2, drift_sd=0.5),
    "twenty": Truth(FOUR_WEEKS, 20, lambda t: 0.6 * _weekend(t) - t / 28, drift_sd=1, length=3),
    "uneven": Truth(UNEVEN, 120, lambda t: 1.5 * np.exp(-(((t - 20) / 8) ** 2)) - 1, drift_sd=1, length=6),
    "ordinal": Truth(
        np.arange(21.0), 80, lambda t: 0.7 * _weekend(t) - t / 30, drift_sd=1.2, length=2, cuts=(-2, 0, 1.5)
    ),
}


def wavy_diary(subjects: int, times: int, levels: int = 2) -> pd.DataFrame:
    """Equally common levels about a wavy trend. Subjects differ by a lasting part and a drifting one."""
    generator, share = np.random.default_rng(0), np.linspace(0, 1, times)
    covariance = 0.8 + 0.7 * np.exp(-np.abs(share[:, None] - share) / 0.2)
    latent = generator.multivariate_normal(np.sin(8 * share), covariance, subjects, method="cholesky").ravel()
    latent += generator.logistic(size=len(latent))
    subject, day = np.indices((subjects, times)).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "time": day, "response": pd.qcut(latent, levels, labels=False)})
