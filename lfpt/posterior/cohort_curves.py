"""The four kinds of curve where levels absorb. Each is a walk of its own people."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from lfpt._util.sharing import one_blas_thread
from lfpt.posterior import latent_curves
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.crowd import Crowd
from lfpt.posterior.draws import Posterior
from lfpt.posterior.predictor import DRAWN_CELLS
from lfpt.posterior.profiles import profiles
from lfpt.posterior.resampled import resampled_subjects
from lfpt.posterior.walk import Known, Walk, Walkers, by_time, sample_runs, settled

# A draw's crowd is at least so many times the study, between these bounds.
CROWD_FACTOR, FEWEST_SUBJECTS, MOST_SUBJECTS = 3, 512, 8_192
# A table of the population takes as many draws as have this many logits, between these bounds.
TABLE_CELLS, FEWEST_SAMPLES, MOST_SAMPLES = 40_000_000, 500, 1_000

Draws = Float[np.ndarray, "sample subject time level"]


def crowd_size(posterior: Posterior) -> int:
    """The subjects that stand for the population under each draw."""
    size = np.clip(CROWD_FACTOR * len(posterior.panel.subjects), FEWEST_SUBJECTS, MOST_SUBJECTS)
    return int(2 ** np.ceil(np.log2(size)))


def affordable(posterior: Posterior, kind: str, wanted: np.ndarray) -> int:
    """The most draws that a table should take."""
    if kind != "population" or not (posterior.has_curves or posterior.model.clusters):
        return len(posterior.samples()) if kind == "new_subject" else 4 * MOST_SAMPLES
    size = len(posterior.panel.subjects) if posterior.has_curves else crowd_size(posterior)
    cells = size * len(Walk(posterior, wanted).times.values) * len(posterior.panel.levels)
    return int(np.clip(TABLE_CELLS // cells, FEWEST_SAMPLES, MOST_SAMPLES))


@dataclass(frozen=True)
class CohortCurves:
    """`at` sets covariates, and `option` names it in messages. Nothing random depends on it."""

    walk: Walk
    method: str = "exact"
    at: Any = None
    option: str = "at="

    def chunks(self, kind: str, places: Int[np.ndarray, " subject"] | None) -> Iterator[Draws]:
        """For runs of the subjects at `places`. A kind without subjects has one."""
        panel = self.walk.posterior.panel
        if places is None:
            with one_blas_thread():
                runs = [self._averaged(*each) for each in getattr(self, kind)()]
            yield settled(panel, np.concatenate(runs)[:, None])
            return
        yield from (_by_walker(self.walk, runs) for runs in self.subjects(places))

    def subjects(self, places: Int[np.ndarray, " subject"]) -> Iterator[Iterator[Walkers]]:
        """For runs of these subjects, runs of draws."""
        panel, (x, before) = self.walk.posterior.panel, self._profiles(places)
        known = Known.of(panel, panel.subject, panel.time, panel.level, len(panel.subjects))
        for at in subject_runs(self.walk, len(places)):
            yield _fitted(self.walk, places[at], x[at], before[at], known.take(places[at]), self.method)

    def population(self, size: int | None = None) -> Iterator[tuple[Walkers, np.ndarray]]:
        """Runs of draws, each with its walkers and their weights. `size` is that of any crowd."""
        posterior, (x, before, profile) = self.walk.posterior, self._distinct
        if posterior.has_curves:
            yield from resampled_subjects(self.walk, *self._profiles())
        elif posterior.model.clusters:
            size = size or crowd_size(posterior)
            for samples, curves, frailty, uniform, _ in Crowd(self.walk, size).runs():
                who = profile[(uniform * len(profile)).astype(int)]
                yield Walkers(samples, curves, frailty, x, before, who), np.full(size, 1 / size)
        else:
            yield from self.typical()

    def typical(self) -> Iterator[tuple[Walkers, np.ndarray]]:
        """Likewise: no curve or cluster of their own, and each of the subjects' covariates."""
        posterior, (x, before, profile) = self.walk.posterior, self._distinct
        mu = None
        if posterior.has_curves:
            mu = by_time(latent_curves.mean_draws(posterior.living, self.walk.times)[:, :, None])
        for samples in sample_runs(posterior.samples(), len(x)):
            walkers = Walkers(samples, _part(mu, samples), None, x, before, np.arange(len(x)))
            yield walkers, np.bincount(profile) / len(profile)

    def new_subject(self) -> Iterator[tuple[Walkers, np.ndarray]]:
        """Likewise: one for each draw."""
        posterior, (x, before, profile) = self.walk.posterior, self._distinct
        samples, curves, scores = posterior.samples(), None, None
        if posterior.has_curves:
            own = latent_curves.new_subject_draws(posterior.living, self.walk.times, self.method)
            curves, scores = by_time(own[:, :, None]), self.walk.predictor.new_scores
        frailty = by_time(self.walk.clusters.drawn(posterior.hazard.generator("new clusters"), 1))
        who = posterior.generator("covariates").choice(profile, (len(samples), 1))
        yield Walkers(samples, curves, frailty, x, before, who, scores=scores), np.ones(1)

    def _averaged(self, walkers: Walkers, weights: np.ndarray) -> Float[np.ndarray, "sample time level"]:
        weights = weights.astype(np.float32)
        return np.stack([np.vecdot(each, weights).T for each in self.walk.shares(walkers)], axis=1)

    def _profiles(self, places: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        walk, setting = self.walk, (places, self.at, self.option)
        x = profiles(walk.posterior.panel, walk.times.values, *setting)
        return x, profiles(walk.posterior.panel, walk.nodes, *setting, known_by=walk.starts)

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct covariates over time, and each subject's. Subjects who are alike stand together."""
        panel, (x, before) = self.walk.posterior.panel, self._profiles()
        both = np.concatenate([x, before], axis=1)
        if not both.size:
            return x, before, np.zeros(1, int)
        _, firsts, profile = np.unique(both, True, True, axis=0)
        order = np.lexsort(panel.x[np.unique(panel.subject, return_index=True)[1]].T[::-1])
        return x[firsts], before[firsts], profile.ravel()[order]


def subject_runs(walk: Walk, size: int) -> list[np.ndarray]:
    """Positions among so many subjects, in runs whose curves are small in memory."""
    posterior = walk.posterior
    n_times = len(posterior.panel.grid) + len(walk.times.new)
    step = max(1, DRAWN_CELLS // (2 * len(posterior.samples()) * len(posterior.panel.levels) * n_times))
    return np.split(np.arange(size), range(step, size, step))


def fitted_shares(
    walk: Walk, places: np.ndarray, x: np.ndarray, before: np.ndarray, known: Known, method: str
) -> Draws:
    """Those of the fitted subjects at these positions, with these covariates."""
    return _by_walker(walk, _fitted(walk, places, x, before, known, method))


def _by_walker(walk: Walk, runs: Iterator[Walkers]) -> Draws:
    shares = [np.stack(list(walk.shares(walkers))).transpose(2, 3, 0, 1) for walkers in runs]
    return settled(walk.posterior.panel, np.concatenate(shares))


def _fitted(
    walk: Walk, places: np.ndarray, x: np.ndarray, before: np.ndarray, known: Known, method: str
) -> Iterator[Walkers]:
    posterior, curves, frailty = walk.posterior, None, None
    if posterior.has_curves:
        curves = by_time(latent_curves.subject_draws(posterior.living, walk.times, places, method))
    if posterior.model.clusters:
        generator = posterior.hazard.generator("clusters", [places[0]])
        frailty = by_time(walk.clusters.drawn(generator, len(places), members(posterior.panel)[places]))
    who = np.arange(len(places))
    for samples in sample_runs(posterior.samples(), len(places)):
        scores = walk.predictor.scores_of(places, samples) if posterior.has_curves else None
        yield Walkers(samples, _part(curves, samples), _part(frailty, samples), x, before, who, known, scores)


def _part(values: np.ndarray | None, samples: np.ndarray) -> np.ndarray | None:
    return values if values is None else values[:, :, samples]
