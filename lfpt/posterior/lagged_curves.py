"""Curves and pairs of responses where the formula has `lag(response)`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from lfpt.models.stayers import mixed
from lfpt.posterior import latent_curves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.lag_walk import LagWalk, People, Samples
from lfpt.posterior.newcomers import Newcomers
from lfpt.posterior.predictor import DRAWN_CELLS, Places, Predictor
from lfpt.posterior.requests import Times
from lfpt.posterior.routes import Route
from lfpt.posterior.study_routes import StudyRoutes

# The population has so many pairs of walkers under each draw, and so many for each subject, at least.
FEWEST_PAIRS, PAIRS_EACH = 128, 2
# Tables of two responses take more pairs, or for one subject so many paths, under so many draws.
TABLE_PAIRS, TABLE_PATHS, TABLE_SAMPLES = 1_024, 512, 300
# A table takes fewer draws, but no fewer than these, if all would need more logits than this.
FEWEST_SAMPLES, MOST_LOGITS = 500, 20_000_000

Asked = Int[np.ndarray, "owner time"]


def needs_walk(posterior: Posterior, at: Any = None) -> bool:
    """Whether the formula has a lagged response, and this setting leaves it free."""
    feedback = posterior.panel.design and posterior.panel.design.feedback
    return bool(feedback and not feedback.is_set({} if at is None else at))


@dataclass(frozen=True)
class LaggedCurves:
    """At these ascending times. The random numbers are the same under any `at`."""

    posterior: Posterior
    times: Float[np.ndarray, " time"]
    method: str = "exact"
    as_logits: bool = False
    at: Any = None
    option: str = "at="

    def chunks(
        self, kind: str, places: Places | None
    ) -> Iterator[Float[np.ndarray, "sample subject time value"]]:
        """As `Curves.chunks`."""
        if places is not None:
            for walk, people, asked in self._subjects(places):
                yield self._expected(walk, people, asked) if asked is not None else self._anyone(walk, people)
        elif kind == "new_subject":
            walk = self._everyone[0]
            curves = latent_curves.new_subject_draws(self.posterior, walk.predictor.times, self.method)
            person = People.single(self.posterior.samples(), curves[:, :, None], walk.predictor.new_scores)
            yield self._anyone(walk, person)
        else:
            yield self._averaged(kind)[:, None]

    def affordable(self, kind: str) -> int:
        """The most draws that a table should take."""
        if kind not in ("population", "typical"):
            return len(self.posterior.samples())
        panel = self.posterior.panel
        rows = len(panel.level) / len(self._answered) + len(Times.at(panel, self.times).new)
        walkers = 2 * self._pairs(FEWEST_PAIRS) * len(self._answered)
        return max(FEWEST_SAMPLES, int(MOST_LOGITS / (rows * walkers * self.posterior.family.n_stages)))

    def population_tables(
        self, first: Places, second: Places
    ) -> Iterator[Float[np.ndarray, "pair level level"]]:
        """Each draw's chances of the levels at pairs of positions among the times."""
        (walk, asked), pairs, shares = self._everyone, self._pairs(TABLE_PAIRS), self.posterior.stayer_shares
        generator = self.posterior.generator("lagged responses")
        runs = walk.runs(self.posterior.samples(), 2 * pairs, kept=walk.n_values // 2)
        for people in Newcomers(walk.predictor, len(asked), pairs).people(runs):
            each = _tables(walk, people, generator, 1, asked, first, second)
            for sample, tables in zip(people.samples, each, strict=True):
                if shares is not None:  # A stayer's pair is at an end of the table.
                    tables = mixed(tables.reshape(len(tables), -1), shares[sample]).reshape(tables.shape)
                yield tables

    def subject_tables(
        self, places: Places, first: Places, second: Places
    ) -> Iterator[Float[np.ndarray, "sample 1 pair level level"]]:
        """The same for each of these subjects, given their curve and the responses that were seen."""
        generator = self.posterior.generator("lagged responses")
        for place in places:
            walk, people, asked = next(self._subjects(np.array([place])))
            found = np.empty((len(people.samples), 1, len(first), walk.n_values, walk.n_values))
            for part, samples, stops in (
                [(walk, people.samples, asked)] if asked is not None else self._picks(walk)
            ):
                paths = TABLE_PATHS if part.route.stops.n_made_up.any() else 1
                for run in part.runs(samples, 1, paths, paths * walk.n_values):
                    found[run, 0] = list(
                        _tables(part, people.take(run), generator, paths, stops, first, second)
                    )
            yield found

    def _averaged(self, kind: str) -> Float[np.ndarray, "sample time value"]:
        """Over the subjects' rows and covariates."""
        (walk, asked), posterior, pairs = self._everyone, self.posterior, self._pairs(FEWEST_PAIRS)
        runs, generator = (
            walk.runs(posterior.samples(), 2 * pairs, kept=1),
            posterior.generator("lagged responses"),
        )
        if kind == "population":
            crowds, paths = Newcomers(walk.predictor, len(asked), pairs).people(runs), 1
        else:
            mu = latent_curves.mean_draws(posterior, walk.predictor.times).mT[:, None, None]
            crowds = (People(run, mu[..., run].repeat(len(asked), axis=1)) for run in runs)
            paths = 2 * pairs
        parts = []
        for people in crowds:
            found = np.empty((len(walk.route.owner), len(people.samples), walk.n_values))
            for at, values, _ in walk.waves(people, generator, paths):
                found[at] = values.mean(axis=(1, 2))
            parts.append(found[asked].mean(axis=0).swapaxes(0, 1))
        values, shares = np.concatenate(parts), posterior.stayer_shares
        return mixed(values, shares) if kind == "population" and shares is not None else values

    def _subjects(self, places: Places) -> Iterator[tuple[LagWalk, People, Asked | None]]:
        """Groups of fitted subjects. One who never answered has no rows, and comes alone with everyone's."""
        has_rows = np.isin(places, self._answered)
        # All are drawn at the same times, so that their curves are of one population.
        routes = (
            [self._routes.to_times(places[has_rows], self.times, True, *self._setting)]
            if has_rows.any()
            else []
        )
        routes += [] if has_rows.all() else [(self._everyone[0].route, self._everyone[1])]
        predictor, done = self._predictor(*(route for route, _ in routes)), 0
        size = group_size(predictor)
        for alike in np.split(np.arange(len(places)), np.flatnonzero(~(has_rows[1:] & has_rows[:-1])) + 1):
            for group in np.split(alike, range(size, len(alike), size)):
                people = fitted_people(predictor, places[group])
                if has_rows[group[0]]:
                    (route, asked), own = routes[0], slice(done, done + len(group))
                    part, done = route.part(done, len(group)), own.stop
                    yield (
                        LagWalk(predictor, part, self.as_logits),
                        people,
                        asked[own] - route.starts[own.start],
                    )
                else:
                    yield LagWalk(predictor, routes[-1][0], self.as_logits), people, None

    def _expected(self, walk: LagWalk, people: People, asked: Asked) -> np.ndarray:
        values = walk.expected(people, self._generator, asked.ravel())[0]
        return values.reshape(len(values), *asked.shape, -1)

    def _anyone(self, walk: LagWalk, person: People) -> Float[np.ndarray, "sample 1 time value"]:
        found = np.empty((len(person.samples), 1, len(self.times), walk.n_values))
        for part, samples, asked in self._picks(walk):
            found[samples] = self._expected(part, person.take(samples), asked)
        return found

    def _picks(self, walk: LagWalk) -> Iterator[tuple[LagWalk, Samples, Asked]]:
        """Parts of everyone's walk, for a person who has some subject's rows under each draw."""
        route, asked = walk.route, self._everyone[1]
        picks = self.posterior.generator("covariates").integers(
            len(asked), size=len(self.posterior.samples())
        )
        for owner in np.unique(picks):
            part = LagWalk(walk.predictor, route.part(owner), self.as_logits)
            yield part, np.flatnonzero(picks == owner), asked[[owner]] - route.starts[owner]

    def _pairs(self, fewest: int) -> int:
        return max(PAIRS_EACH, -(-fewest // len(self._answered)))

    def _predictor(self, *routes: Route) -> Predictor:
        points = np.unique(np.concatenate([route.stops.point for route in routes]))
        return Predictor(self.posterior, Times.at(self.posterior.panel, points), self.method)

    @cached_property
    def _everyone(self) -> tuple[LagWalk, Asked]:
        route, asked = self._routes.to_times(self._answered, self.times, False, *self._setting)
        return LagWalk(self._predictor(route), route, self.as_logits), asked

    @cached_property
    def _generator(self) -> np.random.Generator:
        return self.posterior.generator("lagged responses")

    @cached_property
    def _routes(self) -> StudyRoutes:
        return StudyRoutes(self.posterior.panel)

    @cached_property
    def _answered(self) -> Places:
        return np.unique(self.posterior.panel.subject)

    @property
    def _setting(self) -> tuple[Any, str]:
        return self.at, self.option


def group_size(predictor: Predictor) -> int:
    """How many fitted subjects' curves to draw at once."""
    posterior = predictor.posterior
    size = len(posterior.panel.grid) + len(predictor.times.values)
    return max(1, DRAWN_CELLS // (len(posterior.samples()) * posterior.family.n_stages * size))


def fitted_people(predictor: Predictor, places: Places) -> People:
    """These subjects under all the draws."""
    samples = predictor.posterior.samples()
    curves = latent_curves.subject_draws(predictor.posterior, predictor.times, places, predictor.method)
    return People.single(samples, curves, predictor.scores_of(places, samples))


def _tables(
    walk: LagWalk,
    people: People,
    generator: np.random.Generator,
    paths: int,
    asked: Asked,
    first: Places,
    second: Places,
) -> Iterator[Float[np.ndarray, "pair level level"]]:
    """Each draw's, over all the walkers.

    A cell is the earlier level's mean chance, times the later one's among the walkers who gave that level.
    Where the earlier response is no lag, or nobody gave it, each walker counts by their chance of it.
    """
    stops, n_levels, size = walk.route.stops, walk.n_values, asked.shape[1]
    shape = len(stops.time), people.curves.shape[2], paths, len(people.samples)
    chances = np.empty((*shape, n_levels), np.float32)
    for at, values, so_far in replace(walk, mirrors=False).waves(people, generator, paths):
        chances[at], levels = values, so_far
    feeds = stops.feeds[stops.twin][asked][:, None, None, :, None]
    early, late = np.minimum(first, second), np.maximum(first, second)
    for sample in range(shape[-1]):
        own = np.moveaxis(chances[..., sample, :][asked], 1, 3).astype(float, order="C")
        came_up = np.moveaxis(levels[..., sample][asked], 1, 3)[..., None] == np.arange(n_levels)
        given, own = (x.reshape(-1, size * n_levels) for x in (np.where(feeds, came_up, own), own))
        plain, counted = (
            (x.T @ own).reshape(size, n_levels, size, n_levels)[early, :, late] for x in (own, given)
        )
        margin, count = (x.sum(axis=-1, keepdims=True) for x in (plain, counted))
        is_counted = (count > 0) & (early < late)[:, None, None]
        tables = np.where(is_counted, counted * margin / np.where(is_counted, count, 1), plain)
        tables /= tables.sum(axis=(1, 2), keepdims=True)
        yield np.where((first > second)[:, None, None], tables.mT, tables)
