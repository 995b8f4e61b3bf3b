"""One subject with a history, where levels absorb: their whole curve given it, ready for a walk.

As in `forecasts`, draws are weighted by the probability that they give to what is new in the history. That
includes not being absorbed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from lfpt.analysis.forecasts import Request
from lfpt.posterior.conditioning import Observations, Population
from lfpt.posterior.predictor import Places
from lfpt.posterior.steps import exits_between
from lfpt.posterior.subject_effects import Scores
from lfpt.posterior.walk import Known, Walk, Walkers, by_time, sample_runs

# For each picked draw, in opposite pairs.
CURVES = 8


@dataclass(frozen=True)
class WalkedForecast:
    """The walk and the living's `population` have the same times, which include the history's."""

    walk: Walk
    population: Population | None
    request: Request
    cluster: Int[np.ndarray, " tier"]
    known: Known
    asked: Float[np.ndarray, " row"]

    @cached_property
    def weights(self) -> Float[np.ndarray, " sample"]:
        """Of the draws."""
        after, before = (self._log_probability(self._seen(size)) for size in (None, self.request.n_fitted))
        return softmax(after - before)

    def walkers(self, x: np.ndarray, before: np.ndarray) -> Iterator[Walkers]:
        """`CURVES` for each of these covariates, under draws that are picked by their weights."""
        size, who = len(self.weights), np.arange(len(x)).repeat(CURVES)
        picks = np.searchsorted(self.weights.cumsum(), (np.arange(size) + 0.5) / size)
        curves, scores = self._curves(self.population, picks) if self.population else (None, None)
        for run in sample_runs(np.arange(size), len(who)):
            own = None if curves is None else np.tile(curves[:, :, run], len(x))
            sloped = None if scores is None else np.tile(scores[:, run], (len(x), 1))
            frailty, known = self._frailty[:, :, picks[run]], self.known.take(0 * who)
            yield Walkers(picks[run], own, frailty, x, before, who, known, sloped)

    def _curves(
        self, population: Population, picks: Places
    ) -> tuple[Float[np.ndarray, "process time sample curve"], Scores | None]:
        """With any scores. They are zero but at the `asked` times, and at the nodes on the way to those."""
        living, seen, times = population.posterior, self._seen(None), self.walk.times.values
        generator = living.generator("walked forecast")
        is_ahead = (
            np.isin(times, self.walk.nodes) & (self.known.time[0] < times) & (times <= self.asked.max())
        )
        wanted = np.flatnonzero(is_ahead | np.isin(times, self.asked))
        curves = np.zeros((living.family.n_processes, len(times), len(picks), CURVES), np.float32)
        curves[:, wanted], scores = population.drawn(seen, wanted, picks, CURVES, generator)
        return curves, scores

    def _seen(self, size: int | None) -> Observations:
        """The living ones among so many observations, in order of time."""
        transient, request = self.walk.posterior.panel._transient, self.request
        kept = np.flatnonzero(np.isin(request.level[:size], transient))
        kept = kept[np.argsort(request.time[kept], kind="stable")]
        time = np.searchsorted(self.walk.times.values, request.time[kept])
        return Observations(
            time, np.searchsorted(transient, request.level[kept]), request.x[kept], self.cluster
        )

    def _log_probability(self, seen: Observations) -> Float[np.ndarray, " sample"]:
        hazards, time, size = self.walk.hazards, self.walk.times.values[seen.time], self._frailty.shape[2]

        def logits(interval: int, rows: Places) -> np.ndarray:
            return hazards.logits(interval, seen.x[rows]) + self._frailty[:, interval, None]

        exits = exits_between(hazards, time[:-1], time[1:], logits, size).sum(axis=0)
        lost = exits[seen.level[:-1], :, np.arange(exits.shape[-1])]
        found = np.log(np.maximum(1 - lost, np.finfo(float).tiny)).sum(axis=0)
        if self.population is None:
            return found
        return found + self.population.given(seen, seen.time[:0]).log_probability.sum(axis=0)

    @cached_property
    def _frailty(self) -> Float[np.ndarray, "exit interval sample 1"]:
        return by_time(self.walk.clusters.drawn(self.walk.posterior.generator("frailty"), 1, self.cluster))
