"""Trials whose truth is not lfpt's model: a ward where patients die, and clinics randomised whole."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

DAYS = np.arange(15.0)


@dataclass(frozen=True)
class Ward:
    """A Markov chain over 1 (home) to 4 (dead). Everyone starts at 2 or 3."""

    # A day's chances of each level, from each living one.
    steps: tuple[tuple[float, ...], ...]
    # The daily chance of being lost to follow-up, from each living level.
    losses: tuple[float, ...] = (0.0, 0.0, 0.0)
    subjects: int = 250
    start: tuple[float, ...] = (0.0, 0.65, 0.35, 0.0)

    @property
    def shares(self) -> np.ndarray:
        """The truth, by day and level."""
        return np.stack([self.start @ np.linalg.matrix_power(self._matrix, int(day)) for day in DAYS])

    def rows(self, seed: int) -> pd.DataFrame:
        """One study, whose rows stop at death."""
        generator, parts = np.random.default_rng([seed, 2]), []
        subject, chances = np.arange(self.subjects), np.tile(self.start, (self.subjects, 1))
        for day in DAYS:
            level = np.sum(generator.random((len(subject), 1)) > chances.cumsum(axis=1)[:, :-1], axis=1)
            parts.append(pd.DataFrame({"subject": subject, "time": day, "response": level + 1}))
            stays = generator.random(len(level)) >= np.append(self.losses, 1)[level]
            subject, chances = subject[stays], self._matrix[level[stays]]
        return pd.concat(parts, ignore_index=True)

    @property
    def _matrix(self) -> np.ndarray:
        return np.vstack([self.steps, [0, 0, 0, 1]])


WARDS = {
    "ward": Ward(((0.97, 0.025, 0.003, 0.002), (0.14, 0.8, 0.05, 0.01), (0.01, 0.12, 0.83, 0.04))),
    # The sickest die three times as fast, and those at home are lost most often.
    "harsh ward": Ward(
        ((0.97, 0.025, 0.004, 0.001), (0.12, 0.78, 0.09, 0.01), (0.01, 0.1, 0.77, 0.12)), (0.05, 0.02, 0.01)
    ),
}


def clinics(seed: int, size: int = 20, count: int = 12, spread: float = 0.8) -> pd.DataFrame:
    """Five visits. Every other clinic has the new arm, which does nothing."""
    generator = np.random.default_rng([seed, 3])
    subject, time = np.divmod(np.arange(count * size * 5), 5)
    site = subject // size
    own = generator.normal(0, spread, count)[site] + generator.normal(0, 1.2, count * size)[subject]
    response = 1 * (generator.random(len(time)) < expit(own - 0.2 * time))
    arm = np.where(site % 2, "new", "usual")
    return pd.DataFrame({"subject": subject, "time": time, "response": response, "site": site, "arm": arm})
