"""Forward simulation where the formula has `lag(response)`: each made-up response is the next row's lag.

Under each draw a subject has some *curves*, and each curve some *paths* of responses.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lfpt.data.grid import nearest_point
from lfpt.posterior.predictor import Logits, Places, Predictor
from lfpt.posterior.routes import Route

# Draws are walked in runs that hold about this many values. A wave holds so many arrays at once.
RUN_CELLS, WAVE_ARRAYS = 4_000_000, 4
# Earlier responses are all that is left to chance in `LagWalk.expected`, which takes so many paths for them.
PATHS = 8

Samples = Int[np.ndarray, " sample"]
ByPath = Float[np.ndarray, "stage stop variant curve path sample"]


class People(NamedTuple):
    """The owners of a route under some draws: their curves at a predictor's times, and any `scores`."""

    samples: Samples
    curves: Float[np.ndarray, "process owner curve time sample"]
    scores: Float[np.ndarray, "#process owner curve effect sample"] | None = None

    @classmethod
    def single(
        cls,
        samples: Samples,
        curves: Float[np.ndarray, "process sample owner time"],
        scores: Float[np.ndarray, "#process sample owner effect"] | None,
    ) -> "People":
        """With one curve each, from arrays in the order of the stored draws."""
        own = None if scores is None else np.moveaxis(scores, 1, -1)[:, :, None]
        return cls(samples, np.moveaxis(curves, 1, -1)[:, :, None], own)

    def take(self, run: np.ndarray) -> "People":
        """Under some of their draws."""
        return People(
            self.samples[run], self.curves[..., run], None if self.scores is None else self.scores[..., run]
        )


class Wave(NamedTuple):
    """Stops, with each level's chance or each stage's logit given the path; and all levels so far."""

    stops: Places
    values: Float[np.ndarray, "stop curve #path sample value"]
    levels: Int[np.ndarray, "route curve path sample"]


@dataclass(frozen=True)
class LagWalk:
    """The predictor's times include the points of the route's stops."""

    predictor: Predictor
    route: Route
    as_logits: bool = False
    # Whether half of an owner's walkers mirror the others' luck. That steadies means, and not products.
    mirrors: bool = True

    def waves(
        self, people: People, generator: np.random.Generator, paths: int = 1, over_lags: bool = False
    ) -> Iterator[Wave]:
        """Walk. No covariate changes a random number.

        With `over_lags` the values are summed over the levels of a lagged response, by their chances, and so
        depend on the path only through the earlier responses of rows that have no lag.
        """
        route, stops, n_levels = self.route, self.route.stops, self.route.x.shape[1]
        shape = people.curves.shape[2], paths, len(people.samples)
        levels, totals = np.zeros((len(stops.time), *shape), np.uint8), np.zeros((route.n_owners, *shape))
        kept, place = np.empty((stops.feeds.sum() * over_lags, *shape, n_levels)), stops.feeds.cumsum() - 1
        for at in route.waves:
            previous = stops.previous[at]
            if previous[0] < 0:
                logits = self._known_lag(people, at, totals)
            else:
                logits = self._offsets(people, at, route.x[at])
                if not over_lags:
                    logits = np.take_along_axis(logits, levels[previous][None, :, None], 2)
            logits = (
                logits
                + people.curves[:, route.owner[at], :, self._time[at]].swapaxes(0, 1)[:, :, None, :, None]
            )
            noise = self._noise[:, None, None, None, None, people.samples]
            chances = Logits(self.predictor.posterior.family, logits, None, noise).probabilities()
            values = np.moveaxis(logits, 0, -1) if self.as_logits else chances
            if chances.shape[1] == 1:
                on_path, overall, values = chances[:, 0], chances[:, 0], values[:, 0]
            else:
                on_path = np.take_along_axis(chances, levels[previous][:, None, ..., None], 1)[:, 0]
                overall = _weighted(chances, kept[place[previous]])
                values = _weighted(values, kept[place[previous]]) if self.as_logits else overall
            feeds = stops.feeds[at]
            if not over_lags:
                levels[at] = _drawn(on_path, _uniforms(generator, stops.twin[at], shape, self.mirrors))
            else:
                levels[at[feeds]] = _drawn(
                    on_path[feeds], _uniforms(generator, at[feeds], shape, self.mirrors)
                )
                kept[place[at[feeds]]] = overall[feeds]
            if not route.is_markov:
                _add(totals, route.owner[at[feeds]], route.feedback.centred(levels[at[feeds]]))
            yield Wave(at, values, levels)

    def expected(
        self, people: People, generator: np.random.Generator, asked: Places
    ) -> Float[np.ndarray, "curve sample stop value"]:
        """The values at these stops given each curve, with the made-up responses averaged over."""
        paths, n_curves = 1 if self.route.is_markov else PATHS, people.curves.shape[2]
        parts = []
        for run in self.runs(np.arange(len(people.samples)), n_curves, paths * self.n_values, self.n_values):
            found = np.empty((len(self.route.owner), n_curves, len(run), self.n_values))
            for at, values, _ in self.waves(people.take(run), generator, paths, over_lags=True):
                found[at] = values.mean(axis=2)
            parts.append(np.moveaxis(found[asked], 0, 2))
        return np.concatenate(parts, axis=1)

    def runs(self, samples: Samples, curves: int = 1, paths: int = 1, kept: int = 0) -> list[Samples]:
        """Runs of draws that suit so many curves and paths, if so many values are `kept` at each stop."""
        route, family = self.route, self.predictor.posterior.family
        walkers = curves * np.where(route.stops.feeds | (route.stops.n_made_up > 0), paths, 1)
        widest = max(np.maximum(walkers[at], family.n_levels).sum() for at in route.waves) * family.n_stages
        held = route.n_owners * curves * len(self.predictor.times.values) * family.n_processes
        size = max(1, RUN_CELLS // max(widest * WAVE_ARRAYS, held // 2, len(walkers) * curves * kept))
        return np.split(samples, range(size, len(samples), size))

    @property
    def n_values(self) -> int:
        """The levels, or the stages."""
        return self.route.x.shape[1] - self.as_logits

    def _known_lag(self, people: People, at: Places, totals: np.ndarray) -> ByPath:
        """The offsets of stops whose lag is known, or that have none. They are linear in `earlier`."""
        route, stops = self.route, self.route.stops
        x, rise, made_up = route.x[at, stops.level[at].clip(0)], route.rise[at], route.stops.n_made_up[at]
        if not made_up[0]:
            earlier = route.feedback.earlier(stops.total[at], stops.n_known[at])
            return self._offsets(people, at, (x + earlier[:, None] * rise)[:, None])
        each = np.s_[:, None, None, None]
        total, size = stops.total[at][each] + totals[route.owner[at]], (stops.n_known[at] + made_up)[each]
        start, end = np.split(self._offsets(people, at, np.stack([x, x + rise], axis=1)), 2, axis=2)
        return start + (end - start) * route.feedback.earlier(total, size)[:, None]

    def _offsets(self, people: People, at: Places, x: Float[np.ndarray, "stop variant design"]) -> ByPath:
        """All of the logits but the curves."""
        predictor, rows, samples = self.predictor, x.reshape(-1, x.shape[-1]), people.samples
        offsets = predictor.offsets(rows, self._time[at].repeat(x.shape[1]), samples)
        offsets = np.broadcast_to(offsets, (predictor.posterior.family.n_stages, len(samples), len(rows)))
        found = np.ascontiguousarray(offsets.mT).reshape(len(offsets), *x.shape[:2], 1, len(samples))
        if predictor.effects and people.scores is not None:
            loadings, scores = (
                predictor.effects.loadings(rows, samples),
                people.scores[:, self.route.owner[at]],
            )
            for effect in range(predictor.effects.size):
                own = np.ascontiguousarray(loadings[..., effect].mT).reshape(
                    -1, *found.shape[1:3], 1, len(samples)
                )
                found = found + own * scores[:, :, None, :, effect]
        return found[..., None, :]

    @cached_property
    def _time(self) -> Places:
        return nearest_point(self.route.stops.point, self.predictor.times.values)

    @cached_property
    def _noise(self) -> Float[np.ndarray, "process sample"]:
        return self.predictor.posterior.noise


def _weighted(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Average over the lagged level, which is the second axis of the values and the last of the chances."""
    return np.asarray(sum(values[:, k] * chances[..., k, None] for k in range(chances.shape[-1])))


def _uniforms(
    generator: np.random.Generator, twin: Places, shape: tuple[int, int, int], mirrors: bool
) -> np.ndarray:
    """Twins share theirs. What is mirrored is half of the paths, or else of the curves."""
    distinct, place = np.unique(twin, return_inverse=True)
    axis = 2 if shape[1] > 1 else 1
    size = [len(distinct), *shape]
    if not mirrors or size[axis] == 1:
        return generator.random(size)[place]
    size[axis] //= 2
    half = generator.random(size)
    return np.concatenate([half, 1 - half], axis)[place]


def _drawn(chances: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    level, below = np.zeros(uniforms.shape, np.uint8), np.zeros(())
    for k in range(chances.shape[-1] - 1):
        below = below + chances[..., k]
        level += below <= uniforms
    return level


def _add(totals: np.ndarray, owner: Places, values: np.ndarray) -> None:
    """The owners ascend, and repeat only where rows do."""
    distinct, firsts = np.unique(owner, return_index=True)
    totals[distinct] += values if len(distinct) == len(owner) else np.add.reduceat(values, firsts)
