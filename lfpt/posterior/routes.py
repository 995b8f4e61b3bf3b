"""The rows that a forward simulation visits, and what each one lags on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from lfpt.data.feedback import Feedback
from lfpt.posterior.predictor import Places


class Stops(NamedTuple):
    """The rows of one subject, or of several. Positions are among these, and are -1 for none."""

    time: Float[np.ndarray, " stop"]
    # The time at which the subject's curve is taken.
    point: Float[np.ndarray, " stop"]
    # The row of a table that has its covariates.
    source: Int[np.ndarray, " stop"]
    # The stop that it is, for all but its time: itself, unless it is a wanted time close to a row.
    twin: Int[np.ndarray, " stop"]
    # Whether its response is made up, for later stops to lag on and to count among their earlier ones.
    feeds: Bool[np.ndarray, " stop"]
    # What it lags on: a stop that feeds, or a known level.
    previous: Int[np.ndarray, " stop"]
    level: Int[np.ndarray, " stop"]
    # Of the known earlier responses, as `Feedback.earlier` takes them.
    total: Float[np.ndarray, " stop"]
    n_known: Int[np.ndarray, " stop"]
    # How many made-up ones count beside those: none, or those of all the earlier stops that feed.
    n_made_up: Int[np.ndarray, " stop"]


@dataclass(frozen=True)
class Route:
    """The stops of some subjects, their *owners*, with the rows of `Feedback.variants`."""

    feedback: Feedback
    stops: Stops
    # Each owner's first stop, and then the number of stops.
    starts: Int[np.ndarray, " owner+1"]
    x: Float[np.ndarray, "stop level design"]
    rise: Float[np.ndarray, "stop design"]

    @classmethod
    def of(cls, feedback: Feedback, each: Sequence[Stops], table: pd.DataFrame) -> Self:
        """Join the owners' stops, whose sources are rows of this table."""
        starts = np.cumsum([0, *(len(own.time) for own in each)])
        stops = _moved(
            Stops(*map(np.concatenate, zip(*each, strict=True))), starts[:-1].repeat(np.diff(starts))
        )
        has_lag = (stops.previous >= 0) | (stops.level >= 0)
        rows = feedback.variants(table.iloc[stops.source].reset_index(drop=True), stops.time, has_lag)
        return cls(feedback, stops, starts, *rows)

    def part(self, first: int, size: int = 1) -> "Route":
        """That of so many owners, from this one on."""
        starts = self.starts[first : first + size + 1]
        own = slice(starts[0], starts[-1])
        stops = _moved(Stops(*(x[own] for x in self.stops)), -starts[0])
        return Route(self.feedback, stops, starts - starts[0], self.x[own], self.rise[own])

    @property
    def n_owners(self) -> int:
        """The subjects."""
        return len(self.starts) - 1

    @cached_property
    def owner(self) -> Int[np.ndarray, " stop"]:
        """Whose each stop is."""
        return np.arange(self.n_owners).repeat(np.diff(self.starts))

    @cached_property
    def waves(self) -> list[Places]:
        """Groups of stops that depend on earlier groups alone. All in one lag on a stop, or none do.

        Among stops with as many made-up responses before them, those that read the earlier ones go first.
        """
        key = 2 * self.stops.n_made_up + (self.stops.previous >= 0)
        order = np.argsort(key, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)

    @cached_property
    def is_markov(self) -> bool:
        """Whether made-up responses matter as lags alone, and never as earlier ones."""
        return not self.rise[self.stops.n_made_up > 0].any()


def _moved(stops: Stops, by: np.ndarray | int) -> Stops:
    return stops._replace(
        twin=stops.twin + by, previous=np.where(stops.previous < 0, -1, stops.previous + by)
    )
