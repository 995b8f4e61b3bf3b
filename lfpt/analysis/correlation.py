"""Correlations between a subject's responses at two times: by the model, and in the data alone."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing
from lfpt.analysis.correlation_coefficients import pearson, polychoric
from lfpt.analysis.covariance import length_of_time
from lfpt.analysis.intervals import tail_quantiles, tidy
from lfpt.analysis.pairs import CHUNK_TABLES, over_all_pairs
from lfpt.data.follow_up import followed
from lfpt.data.panel import Panel
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import Times, wanted_times

Coefficient = Literal["pearson", "tetrachoric", "polychoric"]
COEFFICIENTS = {"pearson": pearson, "tetrachoric": polychoric, "polychoric": polychoric}
RESAMPLES = 500
# The weight that each resampled table gets on top of its subjects', spread evenly: a half in each of four
# cells, as in Jeffreys's prior. Without it an empty cell would be taken as certain to stay empty.
PRIOR_WEIGHT = 2.0


def model_correlations(
    posterior: Posterior, kinds: Sequence[str], times: Times, prob: float
) -> list[pd.DataFrame]:
    """Each coefficient of the population's table, at each pair of times."""
    estimates = over_all_pairs(posterior, times, [COEFFICIENTS[kind] for kind in kinds], prob)
    estimates[:, *np.diag_indices(len(times.values))] = 1
    labels = posterior.panel.clock.labels(times.values)
    return [tidy(each, {"time1": labels, "time2": labels}) for each in estimates]


def refuse_period(period: Any) -> None:
    """The model's correlations are not pooled over periods."""
    if period is not None:
        raise DataError('period= goes with source="data".')


def data_correlation(
    panel: Panel, kind: str, times: Any, period: Any, prob: float, warn: bool = True
) -> pd.DataFrame:
    """The coefficient among the subjects who answered at both times, with a Bayesian bootstrap interval.

    That is the widest of those that resample the subjects, and the clusters of each tier. The absorbed count
    as answering for as long as they would have been followed.
    """
    tails, (numbers, shares) = tail_quantiles(prob), _shares(followed(panel), times, period)
    size, n_levels = shares.shape[2:]
    generator, units = np.random.default_rng(0), [np.arange(len(shares)), *members(panel).T]
    weights = np.vstack([generator.exponential(size=(RESAMPLES, x.max() + 1))[:, x] for x in units])
    prior = np.random.default_rng(1).gamma(
        PRIOR_WEIGHT / n_levels**2, size=(len(weights), 1, n_levels, n_levels)
    )
    estimates, pairs = np.ones((size, size, 3)), np.zeros((size, size))
    defined, (first, second) = np.zeros((size, size), bool), np.triu_indices(size)
    for at in np.array_split(np.arange(len(first)), 1 + len(first) * max(weights.shape) // CHUNK_TABLES):
        each = np.einsum("icpa,icpb->ipab", shares[:, :, first[at]], shares[:, :, second[at]])
        counts = each.sum(axis=0)
        pairs[first[at], second[at]] = counts.sum(axis=(1, 2))
        varies = np.minimum(*(np.count_nonzero(counts.sum(axis=axis), axis=1) for axis in (1, 2))) > 1
        defined[first[at], second[at]] = varies
        kept = varies & (first[at] != second[at])
        counts = counts[kept] if kind == "pearson" else _away_from_bounds(counts[kept])
        tables = np.concatenate([counts[None], np.tensordot(weights, each[:, kept], 1) + prior])
        found = COEFFICIENTS[kind](tables / tables.sum(axis=(2, 3), keepdims=True))
        if kept.any():
            ends = np.quantile(found[1:].reshape(len(units), RESAMPLES, -1), tails, axis=1)
            lower, upper = ends[0].min(axis=0), ends[1].max(axis=0)
            pair = first[at][kept], second[at][kept]
            estimates[pair] = estimates[pair[::-1]] = np.column_stack(
                [found[0], np.minimum(lower, found[0]), np.maximum(upper, found[0])]
            )
    if warn and (lost := int(np.sum(~defined[np.triu_indices(size, 1)]))):
        warnings.warn(
            f"The data give no correlation for {count(lost, 'pair')} of times, which are left out: "
            "too few subjects answered at both, or all gave one response.",
            stacklevel=3,
        )
    labels = panel.clock.labels(numbers)
    table = tidy(estimates, {"time1": labels, "time2": labels})
    table["pairs"] = np.maximum(pairs, pairs.T).round().astype(int).ravel()
    return table[(defined | defined.T).ravel()].reset_index(drop=True)


def folded_grid(panel: Panel, period: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid's times moved into the first period; and each grid point's period, and place among those."""
    length = length_of_time(panel.clock, period, "period=")
    if len(length) > 1 or length[0] <= 0:
        raise DataError(f"period= must be one positive length of time; got {period!r}.")
    whole, part = np.divmod(np.round((panel.grid - panel.grid[0]) / length[0], 9), 1)
    _, firsts, place = np.unique(np.round(part, 8), return_index=True, return_inverse=True)
    return (panel.grid - whole * length[0])[firsts], np.unique(whole, return_inverse=True)[1], place


def _shares(panel: Panel, times: Any, period: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times, and each level's share of the responses by subject, period, time and level."""
    numbers, cycle, place = panel.grid, np.zeros(len(panel.grid), int), np.arange(len(panel.grid))
    if period is not None:
        if times is not None:
            raise DataError("period= pools all the times. Leave times= out.")
        numbers, cycle, place = folded_grid(panel, period)
    counts = np.zeros((len(panel.subjects), cycle.max() + 1, len(numbers), len(panel.levels)))
    np.add.at(counts, (panel.subject, cycle[panel.point], place[panel.point], panel.level), 1)
    if times is not None:
        wanted = wanted_times(panel, times)
        if len(wanted.new):
            raise DataError(
                f"The data have no responses at {listing(panel.clock.labels(wanted.new))}. "
                f"Their times are {listing(panel.times)}."
            )
        numbers, counts = wanted.values, counts[:, :, wanted.place]
    return numbers, counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


def _away_from_bounds(counts: np.ndarray) -> np.ndarray:
    """Put a half in the empty cells of a table with no discordant or no concordant pair.

    Its polychoric correlation would be 1 or -1, on the strength of however few subjects.
    """
    below = np.tri(counts.shape[-1], k=-1)
    orders = (np.sum(counts * (below @ counts @ side), axis=(1, 2)) for side in (below, below.T))
    used = counts.sum(axis=2, keepdims=True) * counts.sum(axis=1, keepdims=True) > 0
    return counts + 0.5 * (used & (counts == 0) & (np.minimum(*orders) == 0)[:, None, None])
