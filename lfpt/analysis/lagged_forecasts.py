"""Predictions where the formula has `lag(response)`, and a row's lag or earlier responses are not all known.

The interval is that of the subject's probability given their curve, with those responses averaged over.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import softmax

from lfpt.analysis import forecasts
from lfpt.analysis.forecasts import Request
from lfpt.analysis.intervals import Estimates, pointwise
from lfpt.data.rows import History, Lagged, Rows
from lfpt.posterior.cluster_curves import members
from lfpt.posterior.conditioning import Observations, Population, population_at
from lfpt.posterior.draws import Posterior
from lfpt.posterior.lag_walk import PATHS, LagWalk, People
from lfpt.posterior.lagged_curves import fitted_people, group_size
from lfpt.posterior.later_routes import LaterRoutes
from lfpt.posterior.predictor import Places, Predictor
from lfpt.posterior.requests import Times
from lfpt.posterior.routes import Route, Stops

# One who has a history or is a stranger gets so many pairs of opposite curves, over the draws.
FEWEST_PAIRS, MOST_PAIRS = 500, 4_000
# Between those bounds, and for fitted subjects, fewer are taken if all would need more logits than this.
MOST_LOGITS = 50_000_000
# Or if more draws than this would be carried to new times, over all the groups of fitted subjects.
MOST_COMPLETED = 8_000

Answered = Iterator[tuple[Places, Estimates]]


class _Case(NamedTuple):
    """One subject: their rows' positions, the stops that start with those, and any history."""

    rows: Places
    stops: Stops
    request: Request | None

    @property
    def points(self) -> np.ndarray:
        return np.append(self.stops.point, self.request.time if self.request else [])


def lagged_forecasts(
    posterior: Posterior, rows: Rows, past: History | None, prob: float | None, method: str
) -> Answered:
    """Positions and estimates of the rows that follow a made-up response, and of all that have a history."""
    panel, routes = posterior.panel, LaterRoutes(posterior.panel, rows, past)
    requests = {x.name: x for x in forecasts.requests(panel, rows, past.rows, past.level)} if past else {}
    # One who never answered, and whose clusters the fit does not know, is a stranger.
    subject = np.where((members(panel)[rows.subject] < 0).any(axis=1), -1, rows.subject)
    fitted, others = list[_Case](), list[_Case]()
    for name, own in pd.Series(rows.ids).groupby(rows.ids).indices.items():
        own = own if name in requests else routes.unknown(own)
        if not name or not len(own):
            continue
        case = _Case(own, routes.stops(own), requests.get(name))
        if case.request or case.stops.n_made_up.any():
            (others if case.request or subject[own[0]] < 0 else fitted).append(case)
    logits = sum(len(x.stops.time) * (PATHS - (PATHS - 1) * routes.is_unbroken) for x in fitted + others)
    most = max(FEWEST_PAIRS, MOST_LOGITS // max(1, logits * len(panel.levels) * posterior.family.n_stages))
    forecaster = _Forecaster(routes, prob)
    groups, strained = _groups(posterior, fitted), list[str]()
    for group, times in groups:
        some = posterior.thinned(min(most, max(FEWEST_PAIRS, MOST_COMPLETED // len(groups))))
        yield from forecaster.of_fitted(Predictor(some, times, method), group)
    for group, times in _groups(posterior, others):
        population = population_at(forecasts.affordable(posterior), times)
        yield from forecaster.of_others(population, group, min(most, MOST_PAIRS), strained)
    forecasts.warn_of_strain(strained)


@dataclass(frozen=True)
class _Forecaster:
    routes: LaterRoutes
    prob: float | None

    def of_fitted(self, predictor: Predictor, cases: list[_Case]) -> Answered:
        """Those with no history have the fit's own curves."""
        size = group_size(predictor)
        for some in (cases[start : start + size] for start in range(0, len(cases), size)):
            people = fitted_people(predictor, self.routes.rows.subject[[case.rows[0] for case in some]])
            yield self._walked(predictor, some, self._route(some), people)

    def of_others(
        self, population: Population, cases: list[_Case], pairs: int, strained: list[str]
    ) -> Answered:
        """Their whole curves given any responses. Draws are picked by their weights, as in `forecasts`."""
        posterior, times, rows, route = (
            population.posterior,
            population.times,
            self.routes.rows,
            self._route(cases),
        )
        n_picks = min(pairs, len(posterior.samples()))
        size = 2 * round(pairs / n_picks)
        for owner, case in enumerate(cases):
            cluster, none = None if rows.cluster is None else rows.cluster[case.rows[0]], np.empty(0, int)
            seen, weights = Observations(none, none, rows.x[none], cluster), np.ones(len(posterior.samples()))
            if request := case.request:
                seen = Observations(
                    np.searchsorted(times.values, request.time), request.level, request.x, cluster
                )
                after, before = (population.given(x, none) for x in (seen, seen.first(request.n_fitted)))
                weights = softmax(np.sum(after.log_probability - before.log_probability, axis=0))
                strained += [request.name] * forecasts.is_strained(posterior, weights[None])
            picks = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(n_picks) + 0.5) / n_picks)
            wanted = np.searchsorted(times.values, np.unique(case.stops.point))
            drawn, scores = population.drawn(
                seen, wanted, picks, size, posterior.generator("lagged forecast")
            )
            curves = np.zeros((len(drawn), 1, size, len(times.values), n_picks), np.float32)
            curves[:, 0, :, wanted] = drawn.transpose(1, 0, 3, 2)
            people = People(picks, curves, None if scores is None else np.moveaxis(scores, 1, -1)[:, None])
            yield self._walked(population, [case], route.part(owner), people)

    def _route(self, cases: list[_Case]) -> Route:
        table = cast(Lagged, self.routes.rows.lagged).table
        return Route.of(self.routes.feedback, [case.stops for case in cases], table)

    def _walked(
        self, predictor: Predictor, cases: list[_Case], route: Route, people: People
    ) -> tuple[Places, Estimates]:
        own = [np.flatnonzero((x.stops.n_made_up[: len(x.rows)] > 0) | bool(x.request)) for x in cases]
        asked = np.concatenate([start + at for start, at in zip(route.starts, own, strict=False)])
        draws = LagWalk(predictor, route).expected(
            people, predictor.posterior.generator("lagged responses"), asked
        )
        draws = draws.reshape(-1, *draws.shape[2:])
        estimates = draws.mean(axis=0)[..., None] if self.prob is None else pointwise(draws, self.prob)
        return route.stops.source[asked], estimates


def _groups(posterior: Posterior, cases: list[_Case]) -> list[tuple[list[_Case], Times]]:
    """Runs of them that share their draws of the population, with all their times."""
    groups, new = list[list[_Case]](), set[float]()
    for case in cases:
        own = set(Times.at(posterior.panel, case.points).new)
        if not groups or len(new | own) > max(forecasts.MOST_NEW_TIMES, len(new)):
            groups, new = [*groups, []], set()
        groups[-1].append(case)
        new |= own
    points = (np.unique(np.concatenate([case.points for case in group])) for group in groups)
    return [(group, Times.at(posterior.panel, x)) for group, x in zip(groups, points, strict=True)]
