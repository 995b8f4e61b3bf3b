"""Two responses of one subject: the joint probabilities of their levels, and their moments."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit

from lfpt._util.messages import DataError
from lfpt._util.quadrature import expected_expit, expit_covariance
from lfpt.analysis.covariance import FEWEST_SAMPLES
from lfpt.analysis.curves import Curves
from lfpt.analysis.expansion import expanded
from lfpt.analysis.intervals import pointwise, tidy
from lfpt.analysis.simulated_pairs import is_normal, needs_simulation, simulated_tables
from lfpt.models.families.base import Family
from lfpt.posterior import walked_pairs
from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.draws import Posterior
from lfpt.posterior.lagged_curves import TABLE_SAMPLES, LaggedCurves, needs_walk
from lfpt.posterior.latent_curves import covariance_draws, population_draws
from lfpt.posterior.requests import Times, wanted_subjects

# Tables for all pairs of times are made for fewer samples if they would need more integrals than this.
MOST_INTEGRALS = 300_000
# Tables are made in groups of about this many.
CHUNK_TABLES = 100_000


class Moments(NamedTuple):
    """The `mean` of a response at each time, and the `covariance` at pairs of times: two frames."""

    mean: pd.DataFrame
    covariance: pd.DataFrame


class PairedLogits(NamedTuple):
    """The joint normal distribution of a subject's logits at two times, errors included."""

    means: Float[np.ndarray, "2 stage sample pair"]
    variances: Float[np.ndarray, "2 stage sample pair"]
    covariance: Float[np.ndarray, "stage sample pair"]

    def tables(
        self, family: Family, approximate: bool = False
    ) -> Float[np.ndarray, "sample pair level level"]:
        """The chance of each pair of levels: a product over the stages, which are independent."""
        if approximate:
            first, second = _taylor(self.means, self.variances)
            both = first * second + np.prod(expit(self.means) * expit(-self.means), axis=0) * self.covariance
        else:
            first, second = expected_expit(self.means, self.variances)
            both = first * second + expit_covariance(*self)
            both = np.clip(both, np.maximum(first + second - 1, 0), np.minimum(first, second))
        parts = np.array(
            [
                [1 - first - second + both, second - both, 1 - first],
                [first - both, both, first],
                [1 - second, second, np.ones(both.shape)],
            ]
        )
        role, stage = _roles(family)[:, None], np.arange(len(both))[:, None, None]
        tables = np.moveaxis(parts[role.mT, role, stage].prod(axis=0), (0, 1), (-2, -1))
        return tables if approximate else np.maximum(tables, 0)


def joint_table(posterior: Posterior, t1: Any, t2: Any, subjects: Any, prob: float) -> pd.DataFrame:
    """The chance of each level at `t1` together with each level at each time in `t2`."""
    panel, first = posterior.panel, posterior.panel.clock.numbers(t1, "t1")
    if len(first) > 1:
        raise DataError("t1 must be one time. t2 may be several.")
    second = np.unique(panel.clock.numbers(t2, "t2"))
    times, levels = Times.at(panel, np.append(first, second)), pd.Index(panel.levels)
    labels = {"time1": panel.clock.labels(first), "time2": panel.clock.labels(second)}
    if subjects is None and needs_simulation(posterior):
        others = 1 + np.arange(len(second))
        parts = [pointwise(np.stack(list(simulated_tables(posterior, times, 0 * others, others))), prob)]
    elif subjects is None:
        logits = _logits_from_first(posterior, times)
        size = max(1, CHUNK_TABLES // logits.covariance[..., 0].size)
        groups = (slice(start, start + size) for start in range(0, len(second), size))
        parts = [
            pointwise(PairedLogits(*(x[..., at] for x in logits)).tables(posterior.family), prob)
            for at in groups
        ]
    else:
        places = wanted_subjects(panel, "subjects", subjects)
        labels = {"subject": panel.subjects[places]} | labels
        parts = [pointwise(tables, prob) for tables in _subject_tables(posterior, times, places)]
    return tidy(np.concatenate(parts), labels | {"level1": levels, "level2": levels})


def _subject_tables(posterior: Posterior, times: Times, places: Any) -> Iterator[np.ndarray]:
    """Given a subject's curve their responses are independent, unless a level absorbs or one is a lag."""
    if posterior.model.absorbing:
        return walked_pairs.subject_tables(posterior, times.values, places)
    if needs_walk(posterior):
        numbers, place = np.unique(times.values, return_inverse=True)
        curves = LaggedCurves(posterior.thinned(TABLE_SAMPLES), numbers)
        return curves.subject_tables(places, place[:1].repeat(len(place) - 1), place[1:])
    chunks = Curves(posterior, "subjects", times, places).chunks()
    return (p[:, :, :1, :, None] * p[:, :, 1:, None, :] for p in chunks)


def over_all_pairs(
    posterior: Posterior,
    times: Times,
    statistics: Sequence[Callable[[np.ndarray], np.ndarray]],
    prob: float,
    approximate: bool = False,
) -> Float[np.ndarray, "statistic time time 3"]:
    """Estimates of symmetric statistics of the population's table, which is made once for them all."""

    def of(tables: np.ndarray) -> Float[np.ndarray, "sample statistic pair"]:
        return np.stack([statistic(tables) for statistic in statistics], axis=1)

    size = len(times.values)
    first, second = np.triu_indices(size)
    result = np.empty((len(statistics), size, size, 3))
    if needs_simulation(posterior):
        by_draw = simulated_tables(posterior, times, first, second)
        length = 1 + CHUNK_TABLES // (len(first) * len(posterior.panel.levels))
        groups = iter(lambda: list(islice(by_draw, length)), [])
        draws = np.concatenate([of(np.stack(group)) for group in groups])
        result[:, first, second] = result[:, second, first] = pointwise(draws, prob)
        return result
    integrals = len(first) * posterior.family.n_stages
    samples = posterior.samples(max(FEWEST_SAMPLES, MOST_INTEGRALS // integrals))
    mu, sigma = covariance_draws(posterior, times, samples)
    variance = sigma.diagonal(0, -2, -1) + posterior.noise[:, samples, None]
    for at in np.array_split(np.arange(len(first)), 1 + integrals * len(samples) // CHUNK_TABLES):
        pair = [first[at], second[at]]
        means, variances = (np.moveaxis(x[..., pair], 2, 0) for x in (mu, variance))
        tables = PairedLogits(means, variances, sigma[..., first[at], second[at]]).tables(
            posterior.family, approximate
        )
        result[:, first[at], second[at]] = result[:, second[at], first[at]] = pointwise(of(tables), prob)
    return result


def population_moments(posterior: Posterior, times: Times, prob: float, approximate: bool) -> Moments:
    """Moments of responses from one subject, over subjects. A response counts as its level's position."""
    curves, position = Curves(posterior, "population", times), np.arange(len(posterior.panel.levels))
    if approximate and posterior.model.absorbing:
        raise DataError("Proposition 2 is for a fit with no absorbing level. Use moments().")
    if approximate and needs_walk(posterior):
        raise DataError("approximate_moments is for a fit with no lag(response). Use moments().")
    if approximate and posterior.model.item:
        raise DataError("approximate_moments is not for an item of a joint fit. Use moments().")
    if approximate and not is_normal(posterior):
        raise DataError(
            "Proposition 2 is for a fit with no covariates and no shared stages or cumulative family. "
            "Use moments()."
        )
    if approximate and needs_simulation(posterior):
        levels, draws = expanded(posterior, times)
        covariance = pointwise(draws, prob)
    else:
        levels = _approximate_levels(posterior, times) if approximate else curves.sample()
        covariance = over_all_pairs(posterior, times, [table_covariance], prob, approximate)[0]
    mean, squares = levels @ position, levels @ position**2
    covariance[np.diag_indices(len(covariance))] = pointwise(squares - mean**2, prob)
    labels = posterior.panel.clock.labels(times.values)
    return Moments(
        tidy(pointwise(mean, prob), {"time": labels}), tidy(covariance, {"time1": labels, "time2": labels})
    )


def subject_moments(posterior: Posterior, times: Times, places: np.ndarray, prob: float) -> Moments:
    """Moments given each subject's own curve. Responses are then independent: only variances are listed."""
    position, means, variances = np.arange(len(posterior.panel.levels)), [], []
    for draws in Curves(posterior, "subjects", times, places).chunks():
        mean = draws @ position
        means.append(pointwise(mean, prob))
        variances.append(pointwise(np.sum(draws * (position - mean[..., None]) ** 2, axis=-1), prob))
    labels = {"subject": posterior.panel.subjects[places], "time": posterior.panel.clock.labels(times.values)}
    covariance = tidy(np.concatenate(variances), labels).rename(columns={"time": "time1"})
    covariance.insert(2, "time2", covariance["time1"])
    return Moments(tidy(np.concatenate(means), labels), covariance)


def table_covariance(tables: np.ndarray) -> np.ndarray:
    """The covariance of the two positions among the levels, from tables on the last two axes."""
    position = np.arange(tables.shape[-1])
    return position @ tables @ position - (tables.sum(axis=-1) @ position) * (tables.sum(axis=-2) @ position)


def _roles(family: Family) -> Int[np.ndarray, "stage level"]:
    """What each level is in each stage: 0 for a no, 1 for a yes, and 2 where it is not seen."""
    return np.where(*family.outcomes(np.arange(family.n_levels)), 2)


def _taylor(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """`E expit` of a normal logit, to second order."""
    centre = expit(mean)
    return centre + variance / 2 * centre * (1 - centre) * (1 - 2 * centre)


def _approximate_levels(posterior: Posterior, times: Times) -> Float[np.ndarray, "sample time level"]:
    mu, variance = population_draws(posterior, times)
    yes = _taylor(mu, variance + posterior.noise[..., None])
    parts = np.array([1 - yes, yes, np.ones(yes.shape)])
    return np.moveaxis(parts[_roles(posterior.family), np.arange(len(yes))[:, None]].prod(axis=0), 0, -1)


def _logits_from_first(posterior: Posterior, times: Times) -> PairedLogits:
    """Pair the first time with each other. The variances are the curves', so a table's margins are too."""
    mu, variance = population_draws(posterior, times)
    clusters, covariance, place = (
        ClusterCurves.at(posterior, times.values),
        np.empty(variance.shape),
        times.place,
    )
    own = np.maximum(variance - clusters.variance(), 0)
    for at, draw in each_draw(posterior, times.new):
        if len(times.new):  # The correlations are those of a fresh Sigma.
            factor = draw.factor[place]
            factor *= np.sqrt(own[at] / np.sum(factor**2, axis=1))[:, None]
            covariance[at] = factor @ factor[0]
        else:
            covariance[at] = draw.covariances(np.full(len(place), place[0]), place)
    covariance += clusters.spreads() @ (clusters.basis * clusters.basis[0]).T
    variance += posterior.noise[..., None]
    means, variances = (np.stack(np.broadcast_arrays(x[..., :1], x[..., 1:])) for x in (mu, variance))
    return PairedLogits(means, variances, covariance[..., 1:])
