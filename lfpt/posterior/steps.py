"""Observations as steps, where levels absorb: each is reached from its subject's one before, or is not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_expit

from lfpt.data.panel import Panel
from lfpt.posterior.cluster_curves import ClusterCurves, members
from lfpt.posterior.draws import Posterior
from lfpt.posterior.hazards import Cohort, Hazards
from lfpt.posterior.predictor import Places, Predictor
from lfpt.posterior.walk import Samples

# Draws are taken in runs that have about this many chances.
CHUNK_CELLS = 1_000_000

Exits = Float[np.ndarray, "exit level sample row"]


def exits_between(
    hazards: Hazards,
    start: Float[np.ndarray, " row"],
    end: Float[np.ndarray, " row"],
    logits: Callable[[int, Places], Exits],
    n_samples: int,
) -> Exits:
    """The chance of each exit from `start` to `end`, by the last level, given some rows' logits by interval.

    A start of minus infinity takes in the first time itself.
    """
    panel, ends = hazards.posterior.panel, hazards.ends
    alive = np.ones((len(panel._transient), n_samples, len(start)))
    exits = np.zeros((len(panel.absorbing), *alive.shape))
    for interval, upper in enumerate(ends):
        lower = ends[max(interval - 1, 0)]
        overlap = np.minimum(end, upper) - np.maximum(start, lower)
        share = overlap / (upper - lower) if interval else 1.0 * np.isinf(start)
        if len(rows := np.flatnonzero(share > 0)):
            chances = hazards.chances(1, logits(interval, rows))[:, None]
            after = Cohort(alive[None, ..., rows], exits[..., rows]).after(chances, share[rows])
            alive[..., rows], exits[..., rows] = after.alive[0], after.absorbed
    return exits


@dataclass(frozen=True)
class Steps:
    """The rows of a panel that has the fit's subjects and grid. Each subject is in their fitted clusters."""

    posterior: Posterior
    panel: Panel

    @cached_property
    def rank(self) -> Int[np.ndarray, " row"]:
        """Each row's place among its subject's."""
        return np.arange(len(self.panel.subject)) - np.searchsorted(self.panel.subject, self.panel.subject)

    @cached_property
    def last(self) -> Int[np.ndarray, " row"]:
        """The level before each row, among the living ones. A first row's chances are alike for all."""
        return np.where(self.rank > 0, self._living_level[self._before], 0)

    def ranks(self) -> Iterator[Places]:
        """All the first rows, then all the second, and so on."""
        order = np.argsort(self.rank, kind="stable")
        return iter(np.split(order, np.cumsum(np.bincount(self.rank))[:-1]))

    def runs(self, samples: Samples, n_rows: int) -> Iterator[slice]:
        """Of these samples."""
        size = max(1, CHUNK_CELLS // max(1, n_rows * len(self.panel.levels)))
        return (slice(start, start + size) for start in range(0, len(samples), size))

    def exits(self, samples: Samples, rows: Places) -> Exits:
        """The chance of each, for one who was there at the row before."""

        def logits(interval: int, some: Places) -> Exits:
            own, clusters = rows[some], self._clusters._replace(basis=self._clusters.basis[[interval]])
            found = self._hazards.logits(interval, self._x(interval)[own], samples)
            found = np.where(self.rank[own] > 0, found, found.mean(axis=1, keepdims=True))
            cluster = members(self.panel)[self.panel.subject[own]]
            return found + clusters.fitted(cluster, samples)[:, None, ..., 0]

        return exits_between(self._hazards, self._start[rows], self.panel.time[rows], logits, len(samples))

    def levels(
        self, samples: Samples, rows: Places, curves: np.ndarray | None = None
    ) -> Float[np.ndarray, "sample row level"]:
        """The chances of the living levels, by `curves` that include any slopes, or by the subjects'."""
        panel, scores = self.panel, None
        if not self.posterior.has_curves:
            return np.ones((len(samples), len(rows), 1))
        if curves is None:
            curves = self.posterior.by_process("Z")[
                :, samples[:, None], panel.subject[rows], panel.point[rows]
            ]
            scores = self._predictor.scores_of(panel.subject[rows], samples)
        logits = self._predictor.logits(curves, None, panel.x[rows], panel.point[rows], samples, scores)
        return logits.probabilities()

    def probabilities(self, samples: Samples, rows: Places) -> Float[np.ndarray, "sample row level"]:
        """Those of all the levels, given the subject's curve and their row before."""
        exits = np.take_along_axis(self.exits(samples, rows), self.last[None, None, None, rows], 1)[:, 0]
        return self._joined(
            np.maximum(1 - exits.sum(axis=0), 0)[..., None] * self.levels(samples, rows), exits
        )

    def held_out(self, held: Bool[np.ndarray, " row"]) -> Float[np.ndarray, "row level"]:
        """The same for the last rows of some subjects, given no more of those than that they were reached."""
        samples, rows = self.posterior.samples(), np.flatnonzero(held)
        total, place = np.zeros((len(rows), len(self.panel.levels))), np.cumsum(held) - 1
        steps = [place[each[held[each]]] for each in self.ranks()]
        is_later = (self.rank > 0) & held[self._before]
        for run in self.runs(samples, len(rows)):
            exits, alive = self.exits(samples[run], rows), self.levels(samples[run], rows)
            for at in filter(len, steps):
                given = np.eye(alive.shape[-1])[self.last[rows[at]]]
                before = np.moveaxis(np.where(is_later[rows[at], None], alive[:, at - 1], given), -1, 0)
                lost = np.sum(exits[..., at] * before, axis=1)
                alive[:, at] *= np.maximum(before.sum(axis=0) - lost.sum(axis=0), 0)[..., None]
                total[at] += self._joined(alive[:, at], lost).sum(axis=0)
        return total / total.sum(axis=1, keepdims=True)

    def log_likelihood(self, samples: Samples, rows: Places) -> Float[np.ndarray, "sample row"]:
        """Of fitted rows: that of any living level, and of the intervals at risk since the row before."""
        level = self._living_level[rows]
        chances = self.levels(samples, rows)[:, np.arange(len(rows)), level]
        found = np.log(np.maximum(chances, np.finfo(float).tiny)) * (level >= 0)
        own = np.flatnonzero(np.isin(self._owner, rows))
        order = np.argsort(rows)
        place = order[np.searchsorted(rows, self._owner[own], sorter=order)]
        np.add.at(found.T, place, hazard_log_likelihood(self.posterior.hazard, samples, own).sum(axis=0).T)
        return found

    def _joined(self, living: np.ndarray, exits: np.ndarray) -> Float[np.ndarray, "sample row level"]:
        order = np.argsort([*self.panel._transient, *self.panel.absorbing])
        return np.concatenate([living, np.moveaxis(exits, 0, -1)], axis=-1)[..., order]

    @cached_property
    def _living_level(self) -> Int[np.ndarray, " row"]:
        """Or -1."""
        level, transient = self.panel.level, self.panel._transient
        return np.where(np.isin(level, transient), np.searchsorted(transient, level), -1)

    @cached_property
    def _before(self) -> Places:
        """A first row stands for itself."""
        return np.arange(len(self.rank)) - (self.rank > 0)

    @cached_property
    def _start(self) -> Float[np.ndarray, " row"]:
        """First rows are at risk in their own interval if any is absorbed: at the first time, or later."""
        panel, ends = self.panel, self._hazards.ends
        start, is_late = panel.time[self._before], panel.time > ends[0]
        own = np.append(-np.inf, ends)[self._hazards.places(panel.time)[0]]
        for kind in (self.rank == 0) & is_late, (self.rank == 0) & ~is_late:
            if np.any(self._living_level[kind] < 0):
                start[kind] = own[kind]
        return start

    @cached_property
    def _owner(self) -> Places:
        """The row that each interval at risk leads to: its exit, or else the first in or after it."""
        panel, risk = self.panel, self.posterior.risk
        size, subject = len(risk.ends), risk.panel.subject
        keys = panel.subject * size + np.searchsorted(risk.ends, panel.time)
        owner = np.searchsorted(keys, subject * size + risk.interval)
        owner += (self.rank[owner] == 0) & (risk.interval > 0)
        last = np.searchsorted(panel.subject, subject, "right") - 1
        return np.where(risk.panel.level < len(panel.absorbing), last, np.minimum(owner, last))

    def _x(self, interval: int) -> Float[np.ndarray, "row design"]:
        """The covariates of the row before."""
        design = self.panel.design
        return (self._clocked_x[interval] if design and design.clocked else self.panel.x)[self._before]

    @cached_property
    def _clocked_x(self) -> list[np.ndarray]:
        design, size = self.panel.design, len(self.rank)
        return [design.matrix(design.table, np.full(size, x)) for x in self._hazards.nodes] if design else []

    @cached_property
    def _hazards(self) -> Hazards:
        return Hazards(self.posterior, self.panel.time.max())

    @cached_property
    def _clusters(self) -> ClusterCurves:
        return ClusterCurves.at(self.posterior.hazard, self._hazards.nodes)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor.on_grid(self.posterior.living)


def hazard_log_likelihood(
    hazard: Posterior, samples: Samples, rows: Places
) -> Float[np.ndarray, "exit sample row"]:
    """That of some of its intervals at risk, in each stage."""
    panel, point = hazard.panel, hazard.panel.point[rows]
    clusters = ClusterCurves.at(hazard, panel.grid)
    clusters = clusters._replace(effects=clusters.effects[:, samples], sd=clusters.sd[:, samples])
    curves = hazard.by_process("mu0_curve")[:, samples][..., point]
    curves = curves + clusters.known(members(panel)[panel.subject[rows]], point)[0]
    logits = Predictor.on_grid(hazard).logits(curves, None, panel.x[rows], point, samples).mean
    seen, yes = (each[:, None] for each in hazard.family.outcomes(panel.level[rows]))
    return seen * log_expit(np.where(yes, logits, -logits))
