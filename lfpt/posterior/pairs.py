"""Two responses of one subject: the joint probabilities of their levels, and their moments."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from lfpt.data.messages import DataError
from lfpt.data.stages import stopping_logits
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.covariance import FEWEST_SAMPLES
from lfpt.posterior.curves import Curves
from lfpt.posterior.intervals import pointwise, tidy
from lfpt.posterior.quadrature import expected_expit, expit_covariance
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times, wanted_subjects
from lfpt.posterior.signals import covariance_draws, population_draws
from lfpt.posterior.simulated_pairs import needs_simulation, simulated_tables

# Tables for all pairs of times are made for fewer samples if they would need more integrals than this.
MOST_INTEGRALS = 300_000
# Tables are made in groups of about this many.
CHUNK_TABLES = 100_000
# Where Fisher's z of a correlation may fall, in standard deviations from that of the scale matrix.
FISHER_POINTS = np.linspace(-10, 10, 81)


class Moments(NamedTuple):
    """The `mean` of a response at each time, and the `covariance` at pairs of times: two frames."""

    mean: pd.DataFrame
    covariance: pd.DataFrame


class PairedLogits(NamedTuple):
    """The normal law of a subject's two logits, errors included, by stage, sample and pair.

    `means` and `variances` have one more axis before those, for the first time and the second.
    """

    means: np.ndarray
    variances: np.ndarray
    covariance: np.ndarray

    def tables(self, approximate: bool = False) -> np.ndarray:
        """The chance of each pair of levels, by sample, pair, first level and second level.

        Only the stages up to a response's own level are asked of it, and stages are independent.
        """
        means = np.stack([stopping_logits(mean) for mean in self.means])
        if approximate:
            centre = expit(means)
            slope = centre * (1 - centre)
            first, second = centre + self.variances / 2 * slope * (1 - 2 * centre)
            both = first * second + slope[0] * slope[1] * self.covariance
        else:
            first, second = expected_expit(means, self.variances)
            both = first * second + expit_covariance(means, self.variances, self.covariance)
            both = np.clip(both, np.maximum(first + second - 1, 0), np.minimum(first, second))
        # For each time in turn: goes on past the stage, stops at it, or never reached it.
        parts = np.array(
            [
                [1 - first - second + both, second - both, 1 - first],
                [first - both, both, first],
                [1 - second, second, np.ones(both.shape)],
            ]
        )
        stage = np.arange(len(both))[:, None, None]
        role = 1 + np.sign(stage - np.arange(len(both) + 1))
        tables = np.moveaxis(parts[role.mT, role, stage].prod(axis=0), (0, 1), (-2, -1))
        return tables if approximate else np.maximum(tables, 0)


def joint_table(record: Record, t1: Any, t2: Any, subjects: Any, prob: float) -> pd.DataFrame:
    """The chance of each level at `t1` together with each level at each time in `t2`."""
    panel, first = record.panel, record.panel.clock.numbers(t1, "t1")
    if len(first) > 1:
        raise DataError("t1 must be one time. t2 may be several.")
    second = np.unique(panel.clock.numbers(t2, "t2"))
    times, levels = Times.at(panel, np.append(first, second)), pd.Index(panel.levels)
    labels = {"time1": panel.clock.labels(first), "time2": panel.clock.labels(second)}
    if subjects is None and needs_simulation(record):
        others = 1 + np.arange(len(second))
        parts = [pointwise(np.stack(list(simulated_tables(record, times, 0 * others, others))), prob)]
    elif subjects is None:
        logits = _logits_from_first(record, times)
        size = max(1, CHUNK_TABLES // logits.covariance[..., 0].size)
        groups = (slice(start, start + size) for start in range(0, len(second), size))
        parts = [pointwise(PairedLogits(*(x[..., at] for x in logits)).tables(), prob) for at in groups]
    else:
        places = wanted_subjects(panel, "subjects", subjects)
        labels = {"subject": panel.subjects[places]} | labels
        chunks = Curves(record, "subjects", times, places).chunks()
        parts = [pointwise(p[:, :, :1, :, None] * p[:, :, 1:, None, :], prob) for p in chunks]
    return tidy(np.concatenate(parts), labels | {"level1": levels, "level2": levels})


def over_all_pairs(
    record: Record, times: Times, statistic: Any, prob: float, approximate: bool = False
) -> np.ndarray:
    """Estimates of a symmetric statistic of the population's table, by time and time."""
    size = len(times.values)
    first, second = np.triu_indices(size)
    result = np.empty((size, size, 3))
    if needs_simulation(record):
        draws = np.stack([statistic(tables) for tables in simulated_tables(record, times, first, second)])
        result[first, second] = result[second, first] = pointwise(draws, prob)
        return result
    integrals = len(first) * (len(record.panel.levels) - 1)
    samples = record.samples(max(FEWEST_SAMPLES, MOST_INTEGRALS // integrals))
    mu, sigma = covariance_draws(record, times, samples)
    variance = sigma.diagonal(0, -2, -1) + record.by_stage("noise")[:, samples, None]
    for at in np.array_split(np.arange(len(first)), 1 + integrals * len(samples) // CHUNK_TABLES):
        pair = [first[at], second[at]]
        means, variances = (np.moveaxis(x[..., pair], 2, 0) for x in (mu, variance))
        tables = PairedLogits(means, variances, sigma[..., first[at], second[at]]).tables(approximate)
        result[*pair] = result[*pair[::-1]] = pointwise(statistic(tables), prob)
    return result


def population_moments(record: Record, times: Times, prob: float, approximate: bool) -> Moments:
    """Moments of responses from one subject, over subjects. A response counts as its level's position."""
    above = _approximately_above(record, times) if approximate else _above(record, times)
    mean = above.sum(axis=0)
    squares = np.tensordot(2 * np.arange(len(above)) + 1, above, 1)
    covariance = over_all_pairs(record, times, table_covariance, prob, approximate)
    covariance[np.diag_indices(len(covariance))] = pointwise(squares - mean**2, prob)
    labels = record.panel.clock.labels(times.values)
    return Moments(
        tidy(pointwise(mean, prob), {"time": labels}), tidy(covariance, {"time1": labels, "time2": labels})
    )


def subject_moments(record: Record, times: Times, places: np.ndarray, prob: float) -> Moments:
    """Moments given each subject's own curve. Responses are then independent: only variances are listed."""
    position, means, variances = np.arange(len(record.panel.levels)), [], []
    for draws in Curves(record, "subjects", times, places).chunks():
        mean = draws @ position
        means.append(pointwise(mean, prob))
        variances.append(pointwise(np.sum(draws * (position - mean[..., None]) ** 2, axis=-1), prob))
    labels = {"subject": record.panel.subjects[places], "time": record.panel.clock.labels(times.values)}
    covariance = tidy(np.concatenate(variances), labels).rename(columns={"time": "time1"})
    covariance.insert(2, "time2", covariance["time1"])
    return Moments(tidy(np.concatenate(means), labels), covariance)


def table_covariance(tables: np.ndarray) -> np.ndarray:
    """The covariance of the two positions among the levels, from tables on the last two axes."""
    position = np.arange(tables.shape[-1])
    return position @ tables @ position - (tables.sum(axis=-1) @ position) * (tables.sum(axis=-2) @ position)


def _above(record: Record, times: Times) -> np.ndarray:
    """The population's chance of each level above the lowest, or a higher one, by level, sample and time."""
    curves = Curves(record, "population", times)
    levels = np.moveaxis(next(curves.on(curves.affordable).chunks())[:, 0], -1, 0)
    return np.cumsum(levels[::-1], axis=0)[-2::-1]


def _approximately_above(record: Record, times: Times) -> np.ndarray:
    if needs_simulation(record):
        raise DataError("Proposition 2 is for a fit with no covariates and no shared stages. Use moments().")
    mu, variance = population_draws(record, times)
    centre, variance = expit(stopping_logits(mu)), variance + record.by_stage("noise")[..., None]
    return np.cumprod(1 - centre - variance / 2 * centre * (1 - centre) * (1 - 2 * centre), axis=0)


def _logits_from_first(record: Record, times: Times) -> PairedLogits:
    """Pair the first time with each of the others."""
    mu, variance = population_draws(record, times)
    covariance, place = np.empty(variance.shape), times.place
    for at, draw in each_draw(record, times.new):
        if record.structure.learns_covariance and not len(times.new):
            scale = draw.scale
            unit = np.sqrt(variance[at][0] * variance[at])
            ratios = scale[place, place] / variance[at], scale[place[0], place] / unit
            uniforms = record.generator("correlation", *at).random()
            covariance[at] = unit * _correlation_given_variances(uniforms, *ratios, float(draw.degrees))
        else:
            factor = draw.factor[place]
            variance[at], covariance[at] = np.sum(factor**2, axis=1), factor @ factor[0]
    variance += record.by_stage("noise")[..., None]
    means, variances = (np.stack(np.broadcast_arrays(x[..., :1], x[..., 1:])) for x in (mu, variance))
    return PairedLogits(means, variances, covariance[..., 1:])


def _correlation_given_variances(
    uniform: float, diagonal: np.ndarray, across: np.ndarray, shape: float
) -> np.ndarray:
    """Draw the first time's correlation with each time, given the stored variances of both.

    A fresh `Sigma` would have other variances, and its table's margins would not be the curves' draws.
    The two by two block is inverse Wishart on `shape + 1` degrees. `diagonal` and `across` are its scale over
    the stored standard deviations, and the density of Fisher's z is inverted on a fine grid.
    """
    from_scale = np.clip(across / np.sqrt(diagonal[0] * diagonal), -1 + 1e-15, 1 - 1e-15)
    z = np.arctanh(from_scale)[:, None] + FISHER_POINTS / np.sqrt(shape + 1)
    apart, together = (np.abs(diagonal[0] + diagonal + sign * 2 * across)[:, None] for sign in (-1, 1))
    growth = np.exp(2 * z)
    density = (shape + 2) * np.log(np.cosh(z)) - (apart * growth + together / growth) / 8
    mass = np.exp(density - density.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.tanh(z[np.arange(len(z)), np.sum(mass < uniform * mass[:, -1:], axis=1)])
