"""Predictive checks: features of the responses, beside those of studies that the model makes up."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from lfpt.analysis.intervals import pointwise
from lfpt.data.follow_up import followed
from lfpt.data.panel import Panel
from lfpt.posterior.draws import Posterior
from lfpt.posterior.replicates import replicates

Source = Literal["new_subjects", "posterior", "prior"]
Statistic = Literal["trend", "spread", "agreement"]
REPLICATES = 500
PERCENTILES = np.arange(5, 100, 5)
MOST_LAGS = 15

# Where a feature is taken, and the function that takes it from one study's responses.
Feature = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


class Check(NamedTuple):
    """A feature at each of `at`: in the data, and the mean and interval among the made-up studies."""

    at: np.ndarray
    observed: np.ndarray
    expected: np.ndarray

    @property
    def inside(self) -> np.ndarray:
        """Where the data are within the interval."""
        return (self.expected[:, 1] - 1e-12 <= self.observed) & (self.observed <= self.expected[:, 2] + 1e-12)


def check(panel: Panel, statistic: str, studies: np.ndarray, prob: float) -> Check:
    """Compare one feature of the data with that of replicates, by sample and row."""
    panel = followed(panel)
    at, measure = STATISTICS[statistic](panel)
    made_up = np.stack([measure(levels) for levels in studies])
    return Check(at, measure(panel.level), pointwise(made_up, prob) if len(at) else np.empty((0, 3)))


def _studies(source: str, posterior: Posterior) -> np.ndarray:
    return replicates(posterior, source, posterior.samples(REPLICATES))


def _trend(panel: Panel) -> Feature:
    """The mean response at each answered grid time."""
    answers = np.bincount(panel.point)
    seen = np.flatnonzero(answers)
    return panel.grid[seen], lambda levels: np.bincount(panel.point, levels)[seen] / answers[seen]


def _spread(panel: Panel) -> Feature:
    """Percentiles of the subjects' mean responses."""
    answers = np.bincount(panel.subject)
    seen = np.flatnonzero(answers)

    def measure(levels: np.ndarray) -> np.ndarray:
        return np.percentile(np.bincount(panel.subject, levels)[seen] / answers[seen], PERCENTILES)

    return PERCENTILES, measure


def _agreement(panel: Panel) -> Feature:
    """How often two of a subject's responses are the same, by lag. Many lags are pooled into a few."""
    n_times, n_levels = len(panel.grid), len(panel.levels)
    first, second = np.triu_indices(n_times, 1)

    def matches(levels: np.ndarray) -> np.ndarray:
        cell = (panel.subject * n_levels + levels) * n_times + panel.point
        counts = np.bincount(cell, minlength=len(panel.subjects) * n_levels * n_times).reshape(-1, n_times)
        return (counts.T.astype(float) @ counts)[first, second]

    pairs = matches(np.zeros_like(panel.level))
    seen = pairs > 0
    lags = (panel.grid[second] - panel.grid[first])[seen]
    share = np.round(lags / panel.window, 9)
    # Bins widen with the lag, since agreement changes fastest at short ones.
    bins = share if len(np.unique(share)) <= MOST_LAGS else np.ceil(np.sqrt(share / share.max()) * MOST_LAGS)
    group = np.unique(bins, return_inverse=True)[1]
    totals = np.bincount(group, pairs[seen])
    at = np.bincount(group, pairs[seen] * lags) / totals
    return at, lambda levels: np.bincount(group, matches(levels)[seen]) / totals


SOURCES = {source: partial(_studies, source) for source in get_args(Source)}
STATISTICS = {"trend": _trend, "spread": _spread, "agreement": _agreement}
