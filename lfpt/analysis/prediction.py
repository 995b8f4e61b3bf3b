"""Each level's probability for rows of (subject, time)."""

from itertools import chain
from typing import Any, cast

import numpy as np
import pandas as pd

from lfpt.analysis.fates import Fates
from lfpt.analysis.forecasts import forecast
from lfpt.analysis.intervals import Estimates, mean_and_interval, pointwise, tail_quantiles
from lfpt.analysis.lagged_forecasts import lagged_forecasts
from lfpt.data.panel import Panel
from lfpt.data.rows import Rows, covariate_tables, read_later
from lfpt.posterior import latent_curves
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.draws import Posterior
from lfpt.posterior.later_imputations import with_later_cells
from lfpt.posterior.predictor import DRAWN_CELLS, Predictor
from lfpt.posterior.requests import Times

# So many new times are drawn together. More are drawn apart, in groups, which is as exact for each row.
NEW_TIMES, MARGINALS = 64, 512
# Those take fewer draws, but no fewer than these, if all would need more entries of Psi than this.
FEWEST_SAMPLES, MOST_ENTRIES = 1_000, 500_000_000


def predict(posterior: Posterior, data: Any, history: Any, prob: float | None, method: str) -> pd.DataFrame:
    """A column for each level and, given `prob`, the ends of their intervals."""
    panel = posterior.panel
    latent_curves.check_method(posterior, method)
    tail_quantiles(0.5 if prob is None else prob)
    rows, index, past = read_later(panel, data, history)
    posterior = with_later_cells(posterior, rows.cells) if rows.cells else posterior
    result, left = np.empty((len(rows.time), len(panel.levels), 3)), np.ones(len(rows.time), bool)
    if posterior.model.absorbing:
        fates = Fates(posterior, rows, past, prob, method, covariate_tables(panel, data, past))
        answered = chain(fates.forecasts(past) if past else (), fates.others(left))
    elif rows.lagged is not None:
        answered = chain(lagged_forecasts(posterior, rows, past, prob, method))
    else:
        answered = chain(forecast(posterior, rows, past.rows, past.level, prob) if past else ())
    for at, estimates in answered:
        result[at], left[at] = estimates, False
    # Whoever is left is not absorbed.
    at, result[left] = np.flatnonzero(left), 0
    result[np.ix_(at, panel._transient)] = (
        row_estimates(posterior.living, rows.take(at), prob, method) if posterior.has_curves else 1
    )

    table = pd.DataFrame(result[..., 0], index, pd.Index(panel.levels))
    if prob is None:
        return table
    names = [f"{level} {end}" for level in panel.levels for end in ("lower", "upper")]
    return pd.concat([table, pd.DataFrame(result[..., 1:].reshape(len(table), -1), index, names)], axis=1)


def row_estimates(
    posterior: Posterior, rows: Rows, prob: float | None = None, method: str = "exact"
) -> Estimates:
    """By row and level: the mean and, given `prob`, the ends of the interval."""
    panel, times = posterior.panel, Times.at(posterior.panel, rows.time)
    rows = _with_clusters(panel, rows)
    block = np.maximum(times.place - len(panel.grid), -1) // NEW_TIMES
    result = np.empty((len(block), len(panel.levels), 3))
    # Joint draws cost the cube of the rank that the new times add to Sigma.
    if are_apart := posterior.model.covariance.rank(len(times.new)) > NEW_TIMES:
        result[block >= 0] = _by_marginals(posterior, rows.take(np.flatnonzero(block >= 0)), prob)
    for number in [-1] if are_apart else np.unique(block):
        if len(seen := np.flatnonzero((block == number) & (rows.subject >= 0))):
            predictor, time = _predictor(posterior, rows.time[seen], method)
            for at, logits in predictor.of_subjects(rows.subject[seen], rows.x[seen], time):
                draws = logits.probabilities()
                result[seen[at]] = draws.mean(axis=0)[..., None] if prob is None else pointwise(draws, prob)
        if len(unseen := np.flatnonzero((block == number) & (rows.subject < 0))):
            result[unseen] = _for_strangers(posterior, rows.take(unseen), prob, method)
    return result


def _with_clusters(panel: Panel, rows: Rows) -> Rows:
    """The same rows, with clusters for strangers alone: a fitted subject's curve has theirs in it.

    One whose clusters the fit does not know never answered, and so is a stranger.
    """
    own = members(panel)[rows.subject]
    subject = np.where((own < 0).any(axis=1), -1, rows.subject)
    named = np.full(own.shape, -1) if rows.cluster is None else rows.cluster
    return rows._replace(subject=subject, cluster=np.where(subject[:, None] < 0, named, -1))


def _by_marginals(posterior: Posterior, rows: Rows, prob: float | None) -> Estimates:
    """For rows that are all off the grid."""
    panel, order = posterior.panel, np.argsort(rows.time)
    rank = np.unique(rows.time[order], return_inverse=True)[1]
    entries = posterior.family.n_processes * (rank[-1] + 1) * len(panel.grid)
    posterior = posterior.thinned(max(FEWEST_SAMPLES, MOST_ENTRIES // entries))
    result = np.empty((len(order), len(panel.levels), 3))
    white = _white(posterior)
    for group in np.split(order, np.flatnonzero(np.diff(rank // MARGINALS)) + 1):
        for part in np.array_split(
            group, min(len(group), 1 + 2 * len(group) * white[:-2].size // DRAWN_CELLS)
        ):
            predictor, time = _predictor(posterior, rows.time[part])
            moments = latent_curves.marginals(posterior, predictor.times.new, time, rows.subject[part])
            for at in predictor.chunks(np.arange(len(part))):
                mean, variance, common = (cast(Any, x if x is None else x[..., at]) for x in moments)
                x, subject = rows.x[part[at]], rows.subject[part[at]]
                logits = predictor.logits(mean, variance, x, time[at], scores=predictor.scores_of(subject))
                logits = predictor.spread(logits._replace(common=common), x, subject < 0)
                logits = predictor.within(logits, cast(Any, rows.cluster)[part[at]], time[at])
                if (shares := posterior.stayer_shares) is not None:
                    logits = logits._replace(stayers=shares * (subject[:, None] < 0))
                result[part[at]] = mean_and_interval(logits, logits.drawn(white), prob)
    return result


def _for_strangers(posterior: Posterior, rows: Rows, prob: float | None, method: str) -> Estimates:
    """The population's mean, which is a new subject's with less noise, and a new subject's interval."""
    cells, cell = np.unique(
        np.column_stack([rows.time, rows.x, cast(Any, rows.cluster)]), axis=0, return_inverse=True
    )
    predictor, time = _predictor(posterior, cells[:, 0], method)
    x, cluster = np.hsplit(cells[:, 1:], [rows.x.shape[1]])
    is_named = (cluster >= 0).any(axis=1)
    result = np.empty((len(cells), len(posterior.panel.levels), 3))
    for at in filter(len, predictor.chunks(np.flatnonzero(~is_named))):
        logits = predictor.of_anyone("population", x[at], time[at])
        one = logits if prob is None else predictor.of_anyone("new_subject", x[at], time[at])
        result[at] = mean_and_interval(logits, one, prob)
    for at in filter(len, predictor.chunks(np.flatnonzero(is_named))):
        logits = predictor.of_anyone("population", x[at], time[at])
        logits = predictor.within(logits, cluster[at].astype(int), time[at])
        result[at] = mean_and_interval(logits, logits.drawn(_white(posterior)), prob)
    return result[cell.ravel()]


def _white(posterior: Posterior) -> np.ndarray:
    """For `Logits.drawn`."""
    shape = posterior.family.n_processes + 2, len(posterior.samples()), 1
    return posterior.generator("margin's curve").standard_normal(shape)


def _predictor(
    posterior: Posterior, numbers: np.ndarray, method: str = "exact"
) -> tuple[Predictor, np.ndarray]:
    """One for the distinct times, and each time's position among those."""
    values, time = np.unique(numbers, return_inverse=True)
    return Predictor(posterior, Times.at(posterior.panel, values), method), time
