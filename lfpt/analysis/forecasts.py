"""Predictions given further responses, as a refit with one subject's history added would make them.

For each draw of the population, the subject's curve is conditioned on all their responses. The draws are
then weighted by the probability that they give to the new ones, which is how those would move the population
and the subject's fitted clusters. A new cluster is part of the subject's curve.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from lfpt._util.messages import count, listing
from lfpt.analysis.intervals import mean_and_interval
from lfpt.data.grid import nearest_point
from lfpt.data.panel import Panel
from lfpt.data.rows import Rows
from lfpt.posterior.conditioning import Observations, Population, population_at
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import Times

# A forecast takes fewer draws where the grid is large or the stages many, between these bounds.
FEWEST_SAMPLES, MOST_SAMPLES = 200, 2_000
SAMPLES_BY_POINTS = 40_000
# Subjects share their draws of the population until they have this many times off the grid between them.
MOST_NEW_TIMES = 64
# With weights worth fewer draws than this, a forecast's Monte Carlo error can pass 0.02.
LEAST_EFFECTIVE = 15


class Request(NamedTuple):
    """One subject: their rows' positions, and their observations, of which the first `n_fitted` are old."""

    name: str
    rows: np.ndarray
    time: np.ndarray
    level: np.ndarray
    x: np.ndarray
    n_fitted: int


def forecast(
    posterior: Posterior, rows: Rows, history: Rows, level: np.ndarray, prob: float | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each subject with a history: the positions of their rows, and those rows' estimates by level."""
    posterior, strained = affordable(posterior), []
    for group in groups(posterior.panel, requests(posterior.panel, rows, history, level), rows):
        numbers = np.unique(np.concatenate([np.append(each.time, rows.time[each.rows]) for each in group]))
        population = population_at(posterior, Times.at(posterior.panel, numbers))
        for each in group:
            estimates, weights = _one_subject(population, each, rows.take(each.rows), prob)
            strained += [each.name] * is_strained(posterior, weights)
            yield each.rows, estimates
    warn_of_strain(strained)


def affordable(posterior: Posterior) -> Posterior:
    """With as many draws as a forecast takes."""
    cost = posterior.family.n_processes * len(posterior.panel.grid)
    return posterior.thinned(int(np.clip(SAMPLES_BY_POINTS // cost, FEWEST_SAMPLES, MOST_SAMPLES)))


def is_strained(posterior: Posterior, weights: np.ndarray) -> bool:
    """Whether the weights of any set of processes are worth too few draws."""
    return bool(1 / np.sum(weights**2, axis=1).max() < min(LEAST_EFFECTIVE, len(posterior.samples()) / 10))


def warn_of_strain(strained: list[str]) -> None:
    """Name those subjects."""
    if strained:
        warnings.warn(
            f"The history of {listing(strained)} would change the whole fit, so few draws suit it and the "
            "forecast is rough. Refit with those rows.",
            stacklevel=5,
        )


def _one_subject(
    population: Population, request: Request, rows: Rows, prob: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, and the weights of the draws."""
    posterior, numbers = population.posterior, population.times.values
    cluster = None if rows.cluster is None else rows.cluster[0]
    seen = Observations(np.searchsorted(numbers, request.time), request.level, request.x, cluster)
    wanted = np.searchsorted(numbers, rows.time)
    after = population.given(seen, wanted)
    before = population.given(seen.first(request.n_fitted), wanted[:0])
    weights = softmax(after.log_probability - before.log_probability, axis=1)

    # Systematic resampling, shuffled so that separate stages stay independent.
    generator, marks = posterior.generator("forecast"), (np.arange(MOST_SAMPLES) + 0.5) / MOST_SAMPLES
    picks = np.stack([generator.permutation(np.searchsorted(each.cumsum(), marks)) for each in weights])
    estimates = mean_and_interval(*population.forecast(after, rows.x, wanted, picks, generator), prob)
    return estimates, weights


def requests(panel: Panel, rows: Rows, history: Rows, level: np.ndarray) -> list[Request]:
    """One for each subject who has rows to predict, and a history that the fit lacks."""
    is_new = ~_already_fitted(panel, history, level)
    if not is_new.all():
        warnings.warn(
            f"Left out {count(np.sum(~is_new), 'response')} of the history that the fit has already, "
            "with the same subject, time and level.",
            stacklevel=5,
        )
    asked, time = pd.Series(rows.ids).groupby(rows.ids).indices, history.time
    if len(time) and not asked.keys() & set(history.ids):
        warnings.warn(
            f"The history is of {listing(pd.unique(history.ids))}, and no row to predict is theirs.",
            stacklevel=5,
        )
    if panel.largest_shift > 0:  # The fit moved its observations to the grid, and a refit would move these.
        inside = (panel.grid[0] <= time) & (time <= panel.grid[-1])
        time = np.where(inside, panel.grid[nearest_point(time, panel.grid)], time)
    found = []
    for name, new in pd.Series(history.ids).groupby(history.ids).indices.items():
        if name in asked and len(new := new[is_new[new]]):
            old = panel.subject == history.subject[new[0]]
            pairs = (panel.grid[panel.point], time), (panel.level, level), (panel.x, history.x)
            times, levels, x = (np.concatenate([fitted[old], added[new]]) for fitted, added in pairs)
            found.append(Request(name, asked[name], times, levels, x, int(old.sum())))
    return found


def _already_fitted(panel: Panel, history: Rows, level: np.ndarray) -> np.ndarray:
    def keys(subject: np.ndarray, time: np.ndarray, level: np.ndarray) -> pd.MultiIndex:
        table = pd.DataFrame({"subject": subject, "time": time, "level": level})
        return pd.MultiIndex.from_frame(table.assign(repeat=table.groupby(list(table)).cumcount()))

    own = np.isin(panel.subject, history.subject)
    fitted = keys(panel.subject[own], panel.time[own], panel.level[own])
    return keys(history.subject, history.time, level).isin(fitted)


def groups(panel: Panel, requests: list[Request], rows: Rows) -> Iterator[list[Request]]:
    """Runs of them that share their draws of the population."""
    group, new = list[Request](), set[float]()
    for request in requests:
        own = set(Times.at(panel, np.append(request.time, rows.time[request.rows])).new)
        if group and len(new | own) > MOST_NEW_TIMES:
            yield group
            group, new = [], set()
        group.append(request)
        new |= own
    if group:
        yield group
