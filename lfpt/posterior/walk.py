"""People's chances of each level at some times, where levels absorb: their curves, through the hazards."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lfpt.data.panel import Panel
from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.hazards import Cohort, Hazards
from lfpt.posterior.predictor import Logits, Predictor
from lfpt.posterior.requests import Times
from lfpt.posterior.subject_effects import Scores

# A row's error with no more variance than this moves no chance by 0.0005. The default's is a fortieth of it.
SLIGHT_NOISE = 0.01
# Single precision holds the exponential of this.
LARGEST_LOGIT = 80
# Walkers go in groups whose values at one time, under some draws, are about this many, to fit the cache.
STEP_CELLS = 32_768

Samples = Int[np.ndarray, " sample"]
Shares = Float[np.ndarray, "level sample walker"]
# For several walks of the same walkers: `Walk.chances` and `Walk.levels`, and any levels to see, by time.
Given = tuple[Callable[[int], np.ndarray], Callable[[float], Shares], dict[float, Shares]]


class Known(NamedTuple):
    """The `time` of each person's last row, or minus infinity; their `last` levels; and any `exit`, or -1."""

    time: Float[np.ndarray, " person"]
    last: Float[np.ndarray, "level person"]
    exit: Int[np.ndarray, " person"]

    @classmethod
    def of(cls, panel: Panel, person: np.ndarray, time: np.ndarray, level: np.ndarray, size: int) -> "Known":
        """From observations of so many people, in any order."""
        latest, counts = np.full(size, -np.inf), np.zeros((len(panel.levels), size))
        np.maximum.at(latest, person, time)
        np.add.at(counts, (level, person), time == latest[person])
        living, gone = counts[panel._transient], counts[list(panel.absorbing)]
        living += ~living.any(axis=0)
        exits = np.where(gone.any(axis=0), np.array(panel.absorbing)[gone.argmax(axis=0)], -1)
        return cls(latest, living / living.sum(axis=0), exits)

    def take(self, places: Any) -> "Known":
        """Some of the people."""
        return Known(*(each[..., places] for each in self))


class Walkers(NamedTuple):
    """Under each of some draws, people whose every random effect is settled.

    `who` has each one's position among the covariates: `x` for the levels, and `before` for the hazards.
    """

    samples: Samples
    curves: Float[np.ndarray, "process time sample #walker"] | None
    # What their clusters add to the hazards' logits.
    frailty: Float[np.ndarray, "exit interval sample #walker"] | None
    x: Float[np.ndarray, "profile time design"]
    before: Float[np.ndarray, "profile interval design"]
    who: Int[np.ndarray, "*sample walker"]
    known: Known | None = None
    # For any effects that they have beside their curves.
    scores: Scores | None = None


@dataclass(frozen=True)
class Walk:
    """To the `wanted` times, which ascend. `times` has those and the nodes, where curves are needed too."""

    posterior: Posterior
    wanted: Float[np.ndarray, " wanted"]

    @cached_property
    def hazards(self) -> Hazards:
        """Up to the last."""
        return Hazards(self.posterior, self.wanted[-1])

    @cached_property
    def nodes(self) -> Float[np.ndarray, " interval"]:
        """Those of the intervals that are walked."""
        return self.hazards.nodes[: self._places[0][-1] + 1]

    @property
    def starts(self) -> Float[np.ndarray, " interval"]:
        """The times whose covariates their hazards take."""
        return np.append(self.hazards.ends[0], self.hazards.ends)[: len(self.nodes)]

    @cached_property
    def times(self) -> Times:
        """Ascending."""
        return Times.at(self.posterior.panel, np.union1d(self.nodes[:-1], self.wanted))

    @cached_property
    def clusters(self) -> ClusterCurves:
        """The hazards', at the nodes."""
        return ClusterCurves.at(self.posterior.hazard, self.nodes)

    @cached_property
    def predictor(self) -> Predictor:
        """That of the living, who must have curves."""
        return Predictor(self.posterior.living, self.times)

    def shares(self, walkers: Walkers, given: Given | None = None) -> Iterator[Shares]:
        """At each wanted time. One who is known to be there at a time is not absorbed before it."""
        known = walkers.known
        for time, (cohort, levels) in zip(self.wanted, self._cohorts(walkers, given), strict=True):
            found = self._joined(cohort, levels)
            if known is not None and (gone := (known.exit >= 0) & (time >= known.time)).any():
                found[..., gone] = np.arange(len(found))[:, None, None] == known.exit[gone]
            yield found

    def _joined(self, cohort: Cohort, levels: Shares) -> Shares:
        """A cohort's shares at all the levels, given the chances of the living ones."""
        panel = self.posterior.panel
        found = np.empty((len(panel.levels), *cohort.alive.shape[1:]), np.float32)
        found[panel._transient], found[list(panel.absorbing)] = cohort.alive.sum(0) * levels, cohort.absorbed
        return found

    def _cohorts(self, walkers: Walkers, given: Given | None) -> Iterator[tuple[Cohort, Shares]]:
        """At each wanted time, with the chances of the living levels then."""
        cohort, (places, shares), known = self._start(walkers), self._places, walkers.known
        chances_in, levels_at, forced = given or (
            partial(self.chances, walkers),
            lru_cache(1)(partial(self.levels, walkers)),
            {},
        )
        # The interval that each is in already, and its share that has passed.
        begun, passed = np.array(-1), np.array(0.0)
        if known is not None:
            begun, passed = self.hazards.places(np.maximum(known.time, self.starts[0]))
            begun = np.where(known.exit >= 0, len(self.nodes), np.where(np.isinf(known.time), -1, begun))
        for interval, node in enumerate(self.nodes):
            chances = chances_in(interval)
            spent = np.where(begun == interval, passed, begun > interval).astype(np.float32)
            after = cohort.after(chances, 1 - spent)
            for time, share in zip(self.wanted[places == interval], shares[places == interval], strict=True):
                then = after if share == 1 else cohort.after(chances, np.maximum(float(share) - spent, 0))
                yield then, levels_at(time)
            if interval + 1 < len(self.nodes):
                seen = np.float32(self.hazards.seen[interval]) * (begun < interval)
                cohort = after.seen(forced[node] if node in forced else levels_at(node), seen)

    def _start(self, walkers: Walkers) -> Cohort:
        """The cohort before the first time."""
        panel, shape = self.posterior.panel, (len(walkers.samples), walkers.who.shape[-1])
        alive = np.empty((len(panel._transient), *shape), np.float32)
        alive[:] = 1 / len(alive) if walkers.known is None else walkers.known.last[:, None]
        return Cohort(alive, np.zeros((len(panel.absorbing), *shape), np.float32))

    def chances(self, walkers: Walkers, interval: int) -> Float[np.ndarray, "exit #level sample #walker"]:
        """Those of each exit in an interval."""
        x, own = _profiles(walkers.before[:, interval], walkers.who)
        logits = self.hazards.logits(interval, x, walkers.samples).astype(np.float32)
        if walkers.frailty is None:
            return own(self.hazards.chances(interval, logits))
        return self.hazards.chances(interval, own(logits) + walkers.frailty[:, interval, None])

    def levels(self, walkers: Walkers, time: float) -> Shares:
        """The chances of the living levels at one of the `times`."""
        if walkers.curves is None:
            return np.ones((1, 1, 1), np.float32)
        at = np.searchsorted(self.times.values, [time])
        x, own = _profiles(walkers.x[:, at[0]], walkers.who)
        terms = self.predictor.logits(np.zeros((1, 1, 1)), None, x, at, walkers.samples)
        logits = walkers.curves[:, at[0]] + own(terms.mean.astype(np.float32))
        if (effects := self.predictor.effects) and walkers.scores is not None:
            loadings = own(effects.loadings(x, walkers.samples).mT)
            logits = logits + np.sum(loadings * walkers.scores.mT, axis=-2, dtype=np.float32)
        return _level_chances(terms, logits)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.hazards.places(self.wanted)


def settled(panel: Panel, shares: Float[np.ndarray, "... time level"]) -> np.ndarray:
    """Without single precision's rounding: no absorbed share falls, and all add up to 1."""
    found, exits = shares.astype(float), list(panel.absorbing)
    found[..., exits] = np.maximum.accumulate(found[..., exits].clip(max=1), axis=-2)
    living = found[..., panel._transient] + np.finfo(float).tiny
    rest = np.maximum(1 - found[..., exits].sum(axis=-1, keepdims=True), 0)
    found[..., panel._transient] = living / living.sum(axis=-1, keepdims=True) * rest
    return found


def sample_runs(samples: Samples, n_walkers: int) -> list[Samples]:
    """Runs of them, each for one walk of so many."""
    size = max(1, STEP_CELLS // n_walkers)
    return np.split(samples, range(size, len(samples), size))


def by_time(curves: Float[np.ndarray, "process sample walker time"]) -> np.ndarray:
    """In the order and the precision of `Walkers`."""
    return np.ascontiguousarray(np.moveaxis(curves, -1, 1), np.float32)


def _profiles(x: np.ndarray, who: np.ndarray) -> tuple[np.ndarray, Any]:
    """The rows to evaluate, and the function that takes their values to the walkers'."""
    if who.ndim == 2:
        return x[who], lambda values: values
    return x, lambda values: values if values.shape[-1] == 1 else values.take(who, axis=-1)


def _level_chances(terms: Logits, logits: Float[np.ndarray, "stage sample walker"]) -> Shares:
    family = terms.family
    if terms.noise.max() > SLIGHT_NOISE:
        return np.moveaxis(family.probabilities(logits.astype(float), terms.noise), -1, 0).astype(np.float32)
    odds = np.exp(np.minimum(logits, LARGEST_LOGIT))
    no = 1 / (1 + odds)
    sides, levels = (no, odds * no), np.arange(family.n_levels)
    found = np.empty((len(levels), *logits.shape[1:]), np.float32)
    for level, seen, yes in zip(levels, *(each.T for each in family.outcomes(levels)), strict=True):
        found[level] = np.exp(family.log_remainder(terms.mean[..., :1], level))
        for stage in np.flatnonzero(seen):
            found[level] *= sides[int(yes[stage])][stage]
    return found
