"""One item's probabilities for rows, given the other items' answers in the same rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from lfpt.analysis.intervals import Estimates, tail_quantiles
from lfpt.analysis.prediction import MARGINALS, _predictor, _with_clusters
from lfpt.data.item_rows import read_item_rows
from lfpt.data.panel import Panel
from lfpt.data.rows import Rows
from lfpt.posterior import latent_curves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.posterior.prompt_factors import Answer, Factors
from lfpt.posterior.requests import Times

SAMPLES = 1_000
# Rows are conditioned in runs whose factors have about this many covariances, which a cache holds.
CHUNK_CELLS = 300_000


class _Item(NamedTuple):
    """An item's posterior with the rows as it reads them, and their levels or -1."""

    posterior: Posterior
    rows: Rows
    level: Int[np.ndarray, " row"]


def predict(posterior: JointPosterior, data: Any, item: str, prob: float | None) -> pd.DataFrame:
    """A column for each level and, given `prob`, the ends of their intervals."""
    tail_quantiles(0.5 if prob is None else prob)
    names, panel = list(posterior.items), posterior.items[item].panel
    read, index = read_item_rows(dict(zip(names, posterior.panels, strict=True)), data, item)
    posterior, items = posterior.thinned(SAMPLES), {}
    for name, (rows, level) in read.items():
        own = posterior.items[name]
        items[names.index(name)] = _Item(own, _with_clusters(own.panel, rows), level)
    wanted, result = names.index(item), np.empty((len(index), len(panel.levels), 3))
    for at, is_stranger in _groups(items[wanted].rows):
        result[at] = _estimates(posterior, items, wanted, at, is_stranger, prob)

    table = pd.DataFrame(result[..., 0], index, pd.Index(panel.levels))
    if prob is None:
        return table
    ends = [f"{level} {end}" for level in panel.levels for end in ("lower", "upper")]
    return pd.concat([table, pd.DataFrame(result[..., 1:].reshape(len(table), -1), index, ends)], axis=1)


def _groups(rows: Rows) -> Iterator[tuple[Int[np.ndarray, " row"], bool]]:
    """Rows that are close in time, and are all strangers' or all fitted subjects'."""
    order = np.argsort(rows.time, kind="stable")
    for is_stranger in False, True:
        own = order[(rows.subject[order] < 0) == is_stranger]
        yield from ((own[start : start + MARGINALS], is_stranger) for start in range(0, len(own), MARGINALS))


def _estimates(
    posterior: JointPosterior,
    items: dict[int, _Item],
    wanted: int,
    at: Int[np.ndarray, " row"],
    is_stranger: bool,
    prob: float | None,
) -> Estimates:
    """A stranger's levels are further factors. The draws are weighted by any answers that they lack."""
    loadings = passing = posterior.by_sample("loadings")
    if is_stranger:
        loadings = np.linalg.cholesky(posterior.by_sample("level_covariance") + passing @ passing.mT)
    answers = {}
    for place, (own, rows, level) in items.items():
        if place != wanted and np.any(level[at] >= 0):
            is_fitted = _is_fitted(own.panel, rows.take(at), level[at])
            answers[place] = Answer.of(*_own_logits(own, rows.take(at), is_stranger), level[at], is_fitted)
    own, rows, _ = items[wanted]
    mean, variance = _own_logits(own, rows.take(at), is_stranger)
    white = own.generator("subject given items").standard_normal((len(loadings), 1))
    size, result = max(1, CHUNK_CELLS // (len(loadings) * loadings.shape[-1] ** 2)), []
    for run in np.split(np.arange(len(at)), range(size, len(at), size)):
        given = {place: Answer(*(x[..., run] for x in answer)) for place, answer in answers.items()}
        factors = Factors(loadings, given, len(run))
        (shift, spread), logs = factors.moments(wanted), factors.log_probability
        centre, spread, weights = mean[..., run] + shift, spread + variance[:, run], softmax(logs, axis=0)
        found = [np.einsum("sr,srl->rl", weights, own.family.level_probabilities(centre, spread[None]))] * 3
        if prob is not None:
            left = factors.passing_variance(wanted, passing)
            centre += np.sqrt(np.maximum(spread - left, 0)) * white
            draws = own.family.level_probabilities(centre, left[None])
            weights = np.broadcast_to(weights[..., None], draws.shape)
            found[1:] = np.quantile(draws, tail_quantiles(prob), 0, method="inverted_cdf", weights=weights)
        result.append(np.stack(found, axis=-1))
    return np.concatenate(result)


def _own_logits(
    posterior: Posterior, rows: Rows, is_stranger: bool
) -> tuple[Float[np.ndarray, "stage sample row"], Float[np.ndarray, "sample row"]]:
    """The mean of an item's logits, and the variance that the other items have no part in."""
    predictor, time = _predictor(posterior, rows.time)
    grid, place = posterior.panel.grid, predictor.times.place[time]
    subject = np.full(len(time), -1) if is_stranger else rows.subject
    mean, variance = np.zeros((2, 1, len(posterior.samples()), len(time)))
    for own in place < len(grid), place >= len(grid):
        if own.any():
            mean[..., own], variance[..., own] = _curves(posterior, predictor.times, place[own], subject[own])
    logits = predictor.logits(mean, variance, rows.x, time, scores=predictor.scores_of(subject))
    logits = predictor.within(predictor.spread(logits, rows.x, subject < 0), cast(Any, rows.cluster), time)
    variance = (
        cast(np.ndarray, logits.variance) - is_stranger * posterior.by_process("level_sd")[..., None] ** 2
    )
    return logits.mean, np.maximum(variance[0], 0)


def _curves(posterior: Posterior, times: Times, place: np.ndarray, subject: np.ndarray) -> tuple[Any, Any]:
    """The mean and the variance of the curves, for rows that are all on the grid or all off it."""
    grid = posterior.panel.grid
    if place[0] >= len(grid):
        return latent_curves.marginals(posterior, times.new, place - len(grid), subject)[:2]
    mu, variance = latent_curves.population_draws(posterior, Times.at(posterior.panel, grid))
    own = posterior.by_process("Z")[:, :, subject, place]
    return np.where(subject < 0, mu[..., place], own), (subject < 0) * variance[..., place]


def _is_fitted(panel: Panel, rows: Rows, level: np.ndarray) -> Bool[np.ndarray, " row"]:
    """Whether the fit has that answer of that subject at that time."""
    asked = pd.MultiIndex.from_arrays([rows.subject, rows.time, level])
    return asked.isin(pd.MultiIndex.from_arrays([panel.subject, panel.time, panel.level]))
