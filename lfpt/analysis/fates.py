"""Predictions where levels absorb, for the rows that the model of the living cannot answer alone.

A row's covariates are taken to have held since its subject's last row, or for a stranger since the start.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from lfpt._util.sharing import one_blas_thread
from lfpt.analysis import walked_forecast
from lfpt.analysis.forecasts import affordable, groups, is_strained, requests, warn_of_strain
from lfpt.analysis.intervals import Estimates, pointwise, tail_quantiles
from lfpt.analysis.walked_forecast import WalkedForecast
from lfpt.data.parsing.subjects import id_texts
from lfpt.data.rows import History, Rows
from lfpt.posterior.cluster_curves import ClusterCurves, members
from lfpt.posterior.cohort_curves import fitted_shares, subject_runs
from lfpt.posterior.conditioning import population_at
from lfpt.posterior.crowd import Crowd
from lfpt.posterior.draws import Posterior
from lfpt.posterior.predictor import DRAWN_CELLS, Places
from lfpt.posterior.requests import Times
from lfpt.posterior.walk import Known, Walk, Walkers, by_time

# Rows are walked to together until they have this many times off the grid.
NEW_TIMES = 64
# Those blocks share so many draws between them, within these bounds.
SAMPLES, FEWEST_SAMPLES, MOST_SAMPLES = 2_000, 300, 1_000
# Under each draw strangers share so many curves, but have no fewer each.
CURVES, FEWEST_CURVES = 1_024, 8

Found = Iterator[tuple[Places, Estimates]]


@dataclass(frozen=True)
class Fates:
    """`covariates` gives the table of some of the rows, which a formula that reads the time needs."""

    posterior: Posterior
    rows: Rows
    past: History | None
    prob: float | None
    method: str
    covariates: Callable[[Places], pd.DataFrame]

    def forecasts(self, past: History) -> Found:
        """Those of the subjects with a history, up to any absorption."""
        panel, left, strained = self.posterior.panel, ~self._gone, []
        posterior = affordable(self.posterior).thinned(MOST_SAMPLES)
        asked = [
            x._replace(rows=x.rows[left[x.rows]]) for x in requests(panel, self.rows, past.rows, past.level)
        ]
        for group in groups(panel, [x for x in asked if len(x.rows)], self.rows):
            walk = Walk(
                posterior,
                np.unique(np.concatenate([np.append(x.time, self.rows.time[x.rows]) for x in group])),
            )
            population = population_at(posterior.living, walk.times) if posterior.has_curves else None
            for each in group:
                _, person, x, before = self._people(walk, each.rows)
                own = each.rows[:1]
                forecast = WalkedForecast(
                    walk,
                    population,
                    each,
                    self._cluster[own[0]],
                    self._known.take(own),
                    self.rows.time[each.rows],
                )
                strained += [each.name] * is_strained(posterior, forecast.weights[None])
                yield (
                    each.rows,
                    self._averaged(
                        walk, forecast.walkers(x, before), each.rows, person, walked_forecast.CURVES
                    ),
                )
        warn_of_strain(strained)

    def others(self, left: Bool[np.ndarray, " row"]) -> Found:
        """Those of the rows that the `forecasts` leave, unless their subject is known to be there."""
        known, rows = self._known, self.rows
        yield (
            np.flatnonzero(self._gone),
            np.eye(len(self.posterior.panel.levels))[known.exit[self._gone], :, None],
        )
        left = left & ~self._gone & (rows.time > known.time)
        is_fitted = (rows.subject >= 0) & np.isfinite(known.time)
        for answer, own in (self._fitted, is_fitted), (self._strangers, ~is_fitted):
            for walk, at in self._blocks(np.flatnonzero(left & own)):
                yield from answer(walk, at)

    @property
    def _gone(self) -> Bool[np.ndarray, " row"]:
        return (self._known.exit >= 0) & (self.rows.time >= self._known.time)

    @cached_property
    def _known(self) -> Known:
        """For each row, of its subject."""
        panel, past = self.posterior.panel, self.past
        seen = [(id_texts(pd.Series(panel.subjects))[panel.subject], panel.time, panel.level)]
        seen += [(past.rows.ids, past.rows.time, past.level)] if past else []
        ids, time, level = map(np.concatenate, zip(*seen, strict=True))
        person, names = pd.factorize(ids)
        return Known.of(panel, person, time, level, len(names) + 1).take(
            pd.Index(names).get_indexer(pd.Index(self.rows.ids))
        )

    @cached_property
    def _cluster(self) -> Int[np.ndarray, "row tier"]:
        cluster = self.rows.cluster
        return members(self.posterior.panel)[self.rows.subject] if cluster is None else cluster

    def _blocks(self, at: Places) -> Iterator[tuple[Walk, Places]]:
        panel = self.posterior.panel
        block = np.maximum(Times.at(panel, self.rows.time[at]).place - len(panel.grid), 0) // NEW_TIMES
        size = np.clip(SAMPLES // (block.max(initial=0) + 1), FEWEST_SAMPLES, MOST_SAMPLES)
        for own in (at[block == each] for each in np.unique(block)):
            yield Walk(self.posterior.thinned(int(size)), np.unique(self.rows.time[own])), own

    def _people(
        self, walk: Walk, at: Places, *keys: np.ndarray
    ) -> tuple[Places, Places, np.ndarray, np.ndarray]:
        """For the rows' distinct keys and covariates: one row, each row's place, and the `Walkers`' two."""
        design, x = self.posterior.panel.design, self.rows.x[at]
        if design and design.clocked:
            table = self.covariates(at)
            x = table.apply(lambda column: pd.factorize(column)[0]).to_numpy(float)
        _, firsts, person = np.unique(np.column_stack([0 * at, x, *keys]), True, True, axis=0)

        def over(times: np.ndarray) -> np.ndarray:
            if not (design and design.clocked):
                return np.broadcast_to(x[firsts, None], (len(firsts), len(times), x.shape[1]))
            found = design.matrix(table.iloc[firsts.repeat(len(times))], np.tile(times, len(firsts)))
            return found.reshape(len(firsts), len(times), -1)

        return at[firsts], person.ravel(), over(walk.times.values), over(walk.nodes)

    def _fitted(self, walk: Walk, at: Places) -> Found:
        firsts, person, x, before = self._people(walk, at, self.rows.subject[at])
        time = np.searchsorted(walk.wanted, self.rows.time[at])
        for run in subject_runs(walk, len(firsts)):
            places, known = self.rows.subject[firsts[run]], self._known.take(firsts[run])
            draws, own = (
                fitted_shares(walk, places, x[run], before[run], known, self.method),
                np.isin(person, run),
            )
            yield at[own], pointwise(draws[:, person[own] - run[0], time[own]], self.prob or 0.5)

    def _strangers(self, walk: Walk, at: Places) -> Found:
        posterior = walk.posterior
        tiers, kind = np.unique(np.minimum(self._cluster[at], 0), return_inverse=True, axis=0)
        for number, new in enumerate(tiers):
            own = at[kind.ravel() == number]
            firsts, person, x, before = self._people(walk, own, self._cluster[own])
            size = max(FEWEST_CURVES, CURVES >> (len(firsts) - 1).bit_length())
            size = size if posterior.has_curves or np.any(new < 0) else 1
            crowd = _in_clusters(Crowd(walk, size, new), self._cluster[firsts], x, before)
            yield own, self._averaged(walk, crowd, own, person, size)

    def _averaged(
        self, walk: Walk, runs: Iterator[Walkers], at: Places, person: Places, size: int
    ) -> Estimates:
        """Each person is so many walkers in a row, a few of whom give the interval."""
        time, n_samples = np.searchsorted(walk.wanted, self.rows.time[at]), len(walk.posterior.samples())
        (time, person), cell = np.unique([time, person], return_inverse=True, axis=1)
        n_levels, ends = (
            len(walk.posterior.panel.levels),
            np.searchsorted(time, np.arange(len(walk.wanted) + 1)),
        )
        kept = int(np.clip(DRAWN_CELLS // (len(time) * n_samples * n_levels), 1, FEWEST_CURVES)) * bool(
            self.prob
        )
        total, draws = np.zeros((len(time), n_levels)), []
        with one_blas_thread():
            for walkers in runs:
                shape, parts = (n_levels, len(walkers.samples), -1, size), []
                for start, end, shares in zip(ends, ends[1:], walk.shares(walkers), strict=False):
                    own = shares.reshape(shape)[:, :, person[start:end]]
                    total[start:end] += own.sum(axis=(1, 3), dtype=float).T
                    parts.append(own[..., :kept].copy())
                draws.append(np.concatenate(parts, axis=2))
        found = np.repeat(total[..., None] / total.sum(axis=1)[:, None, None], 3, axis=-1)
        if self.prob:
            found[..., 1:] = np.quantile(
                np.concatenate(draws, 1), tail_quantiles(self.prob), axis=(1, 3)
            ).T.clip(0, 1)
        return found[cell.ravel()]


def _in_clusters(
    crowd: Crowd, cluster: Int[np.ndarray, "person tier"], x: np.ndarray, before: np.ndarray
) -> Iterator[Walkers]:
    """The whole crowd for each person, with what their fitted clusters add."""
    walk, who = crowd.walk, np.arange(len(x)).repeat(crowd.size)
    living = walk.posterior.living if walk.posterior.has_curves else None
    clusters = living and ClusterCurves.at(living.link or living, walk.times.values)

    def added(values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return (values[..., None, :] + by_time(effects)[..., None]).reshape(*values.shape[:-1], -1)

    for samples, curves, frailty, _, scores in crowd.runs(len(x)):
        if living and clusters and curves is not None:
            effects = clusters.fitted(cluster, samples)
            curves = added(curves, living.loaded(effects, samples=samples) if living.link else effects)
        frailty = frailty if frailty is None else added(frailty, walk.clusters.fitted(cluster, samples))
        scores = scores if scores is None else np.tile(scores, (len(x), 1))
        yield Walkers(samples, curves, frailty, x, before, who, scores=scores)
