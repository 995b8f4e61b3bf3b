"""The hazards under each draw, and a cohort's walk through them.

Given a subject's curve their levels are independent, and a hazard depends on the last one seen. So the chance
of being alive with each last level goes forward in closed form. Only the curves need simulating.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from lfpt.posterior.conditionals import column_curve
from lfpt.posterior.draws import ALL, Posterior
from lfpt.posterior.predictor import Predictor
from lfpt.posterior.requests import Times

# Past the last interval, no more than about this many reach the latest time: they grow longer if they must.
MOST_LATER = 200


class Cohort(NamedTuple):
    """The chances of being alive with each last level, and of having been absorbed in each level."""

    alive: Float[np.ndarray, "level sample subject"]
    absorbed: Float[np.ndarray, "exit sample subject"]

    def after(self, chances: Float[np.ndarray, "exit #level sample #subject"], share: Any = 1.0) -> "Cohort":
        """After this share of an interval with these chances of each exit, at an even rate."""
        total = np.clip(chances.sum(axis=0), np.finfo(chances.dtype).tiny, 1 - np.finfo(chances.dtype).eps)
        lost = self.alive * (total if np.all(share == 1) else -np.expm1(share * np.log1p(-total)))
        return Cohort(self.alive - lost, self.absorbed + np.sum(lost * (chances / total), axis=1))

    def seen(self, levels: Float[np.ndarray, "level sample subject"], share: Any) -> "Cohort":
        """After this share of the living are seen, with these chances of each level."""
        return self._replace(alive=(1 - share) * self.alive + share * self.alive.sum(axis=0) * levels)


@dataclass(frozen=True)
class Hazards:
    """Those of a posterior with absorbing levels, in its intervals and in further ones up to `until`."""

    posterior: Posterior
    until: float = -np.inf

    @cached_property
    def ends(self) -> Float[np.ndarray, " interval"]:
        """Interval 0 is the first time alone. Further ones are as long as those of the last third."""
        ends = self.posterior.risk.ends
        third = -(-(len(ends) - 1) // 3)
        step = (ends[-1] - ends[-1 - third]) / third if third else 1.0
        step = max(step, (self.until - ends[-1]) / MOST_LATER)
        return np.append(
            ends, ends[-1] + step * np.arange(1, max(np.ceil((self.until - ends[-1]) / step), 0) + 1)
        )

    @cached_property
    def nodes(self) -> Float[np.ndarray, " interval"]:
        """The time at which each interval takes its curves, and sees a level: its point of the grid."""
        point = self.posterior.risk.point
        return np.append(self.posterior.panel.grid[point], self.ends[len(point) :])

    @cached_property
    def seen(self) -> Float[np.ndarray, " interval"]:
        """The share of the living whose level is seen in each. A cohort is seen as often as the study was."""
        seen = self.posterior.risk.seen
        return np.pad(seen, (0, len(self.ends) - len(seen)), "edge")

    def places(self, times: Float[np.ndarray, " time"]) -> tuple[Int[np.ndarray, " time"], np.ndarray]:
        """Each time's interval, and the share of it that has passed. A time before the first is that one."""
        interval = np.searchsorted(self.ends, times).clip(max=len(self.ends) - 1)
        return interval, np.where(
            interval > 0, 1 - (self.ends[interval] - times) / self._lengths(interval, 1.0), 1
        ).clip(0, 1)

    def logits(
        self, interval: int, x: Float[np.ndarray, "*sample subject design"], samples: Any = ALL
    ) -> Float[np.ndarray, "exit level sample subject"]:
        """Each exit's, but for clusters, by the last level. The start has none, and an axis of one."""
        risk, size = self.posterior.risk, len(self.posterior.panel._transient)
        columns = risk.columns(np.zeros(size), self._lengths(np.array(interval), 0.0))
        rows = np.concatenate([x, np.broadcast_to(columns, (*x.shape[:-1], len(columns)))], axis=-1)
        time = self._node_places[interval : interval + 1]
        found = self._predictor.logits(self._baseline[:, samples][..., time], None, rows, time, samples).mean
        if not interval or size == 1:
            return found[:, None]
        return (
            found[:, None]
            + self.posterior.hazard.by_process("last_level")[:, samples].swapaxes(1, 2)[..., None]
        )

    def chances(
        self, interval: int, logits: Float[np.ndarray, "exit *row"]
    ) -> Float[np.ndarray, "exit *row"]:
        """Those of each exit, from their logits."""
        found = expit(logits) * bool(interval or self.posterior.risk.has_start)
        found[1:] *= np.cumprod(expit(-logits[:-1]), axis=0)
        return found

    def _lengths(self, interval: np.ndarray, first: float) -> np.ndarray:
        return np.append(first, np.diff(self.ends))[interval]

    @cached_property
    def _node_places(self) -> np.ndarray:
        return np.searchsorted(self._predictor.times.values, self.nodes)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.posterior.hazard, Times.at(self.posterior.panel, np.unique(self.nodes)))

    @cached_property
    def _baseline(self) -> Float[np.ndarray, "exit sample time"]:
        hazard, times = self.posterior.hazard, self._predictor.times
        trend = column_curve(hazard, hazard.terms.trend_columns[0], times.new)[..., times.place]
        return hazard.by_process("mu0")[..., None] + trend
