"""The ways to compare two settings' shares of the levels, and the time that is spent at some levels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from lfpt._util.messages import DataError, listing, one_of
from lfpt.analysis.common_odds import common_log_odds
from lfpt.analysis.intervals import Band, banded, tail_quantiles, tidy, time_weights
from lfpt.data.panel import Panel
from lfpt.data.parsing.labels import key_of

Measure = Literal["difference", "ratio", "odds_ratio", "win_probability", "common_odds_ratio", "time_in"]
Shares = Float[np.ndarray, "sample time level"]
# Keeps an odds ratio finite where a probability underflows.
LEAST_CHANCE = 1e-70


class Scale(NamedTuple):
    """A measure. `excess` is how far two sets of shares put it above `null`, or a ratio's logarithm.

    Its last argument has a column for each set of levels that is asked about.
    """

    excess: Callable[[Shares, Shares, np.ndarray], Float[np.ndarray, "sample time set"]]
    null: float
    # The most that the excess can be at one time.
    reach: float
    is_ratio: bool = False
    by_level: bool = True
    by_time: bool = True
    # From the levels that either setting can be at, and the sets: where the measure is more than 0 over 0.
    exists: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


def _difference(first: Shares, second: Shares, inside: np.ndarray) -> np.ndarray:
    return first @ inside - second @ inside


def _log_ratio(first: Shares, second: Shares, inside: np.ndarray, of_odds: bool) -> np.ndarray:
    def scaled(levels: Shares) -> np.ndarray:
        # The other levels are added up, since one less the chance would lose its digits near 1.
        chance, rest = (np.log(np.maximum(levels @ x, LEAST_CHANCE)) for x in (inside, 1 - inside))
        return chance - rest if of_odds else chance

    return scaled(first) - scaled(second)


def _wins(first: Shares, second: Shares, _: np.ndarray) -> np.ndarray:
    """Half of the chance of a win less that of a loss."""
    lower = np.tri(first.shape[-1], k=-1)
    return np.sum((first @ lower) * second - (second @ lower) * first, axis=-1, keepdims=True) / 2


def _common_odds(first: Shares, second: Shares, _: np.ndarray) -> np.ndarray:
    return common_log_odds(first, second)[..., None]


def _can_happen(possible: np.ndarray, inside: np.ndarray) -> np.ndarray:
    return possible @ inside > 0


def _is_in_doubt(possible: np.ndarray, inside: np.ndarray) -> np.ndarray:
    return _can_happen(possible, inside) & _can_happen(possible, 1 - inside)


def _has_two_levels(possible: np.ndarray, _: np.ndarray) -> np.ndarray:
    return possible.sum(axis=-1, keepdims=True) > 1


MEASURES = {
    "difference": Scale(_difference, 0, 1),
    "ratio": Scale(partial(_log_ratio, of_odds=False), 1, 700, is_ratio=True, exists=_can_happen),
    "odds_ratio": Scale(partial(_log_ratio, of_odds=True), 1, 700, is_ratio=True, exists=_is_in_doubt),
    "win_probability": Scale(_wins, 0.5, 0.5, by_level=False),
    "common_odds_ratio": Scale(_common_odds, 1, 700, is_ratio=True, by_level=False, exists=_has_two_levels),
    "time_in": Scale(_difference, 0, 1, by_level=False, by_time=False),
}


@dataclass(frozen=True)
class Estimand:
    """A measure with its options. `inside` marks the sets of levels, and `weights` add up the times."""

    scale: Scale
    inside: Float[np.ndarray, "level set"]
    weights: Float[np.ndarray, " time"] | None
    labels: dict[str, pd.Index]
    prob: float
    band: str

    @classmethod
    def asked(
        cls,
        panel: Panel,
        times: np.ndarray,
        measure: Any,
        cumulative: Any = False,
        average: Any = False,
        prob: Any = 0.95,
        band: Any = "pointwise",
        levels: Any = None,
    ) -> "Estimand":
        """Check a user's options."""
        scale, size = MEASURES[one_of("measure", measure, Measure)], len(panel.levels)
        one_of("band", band, Band)
        tail_quantiles(prob)
        if cumulative and not scale.by_level:
            raise DataError(f'cumulative= goes with a measure of each level, and "{measure}" is of none.')
        if not scale.by_time:
            if average or band != "pointwise":
                raise DataError(f'"{measure}" is one number for all the times: leave out average= and band=.')
            return cls(scale, _marked(panel, levels), _lengths(times), {}, prob, band)
        if levels is not None:
            raise DataError(f'levels= goes with measure="time_in", and not with "{measure}".')
        labels = {} if average else {"time": panel.clock.labels(times)}
        labels |= {"level": pd.Index(panel.levels[bool(cumulative) :])} if scale.by_level else {}
        inside = np.tri(size)[:, 1:] if cumulative else np.eye(size)
        return cls(scale, inside, time_weights(times) if average else None, labels, prob, band)

    def table(self, first: Shares, second: Shares) -> pd.DataFrame:
        """The labels, the estimates and `p_positive`. Ratios are averaged and banded as logarithms."""
        draws, reach = self.scale.excess(first, second, self.inside), self.scale.reach
        if self.weights is not None:
            draws = np.tensordot(draws, self.weights, (1, 0))[:, None]
            reach *= self.weights.sum()
            if self.scale.exists:
                # Before anyone can be absorbed there is no ratio, and its 1 must not dilute the average.
                exists = self.scale.exists(np.any(first + second > 0, axis=0), self.inside)
                draws /= np.where(exists.all(axis=0) | ~exists.any(axis=0), 1, self.weights @ exists)
        estimates = np.clip(banded(draws, self.prob, self.band), -reach, reach)
        if self.scale.is_ratio:
            estimates = np.exp(estimates)
            estimates[..., 0] = np.exp(draws).mean(axis=0)
        else:
            estimates += self.scale.null
        return tidy(estimates, self.labels).assign(p_positive=np.mean(draws > 0, axis=0).ravel())


def level_places(panel: Panel, option: str, labels: Any) -> Int[np.ndarray, " label"]:
    """The positions of some levels, which may be typed as the data's cells may."""
    places: dict[Any, int] = {key_of(label): place for place, label in enumerate(panel.levels)}
    places |= {label: place for place, label in enumerate(panel.levels)}
    found = [places.get(x, places.get(key_of(x), -1)) if pd.api.types.is_scalar(x) else -1 for x in labels]
    if unknown := [label for label, place in zip(labels, found, strict=True) if place < 0]:
        raise DataError(
            f"{option} names {listing(unknown)}, which is not among the levels {listing(panel.levels, 20)}."
        )
    return np.array(found, int)


def _marked(panel: Panel, levels: Any) -> Float[np.ndarray, "level 1"]:
    labels = [] if levels is None else list(levels) if pd.api.types.is_list_like(levels) else [levels]
    if not labels:
        raise DataError(f"time_in needs levels=, a list of one or more of {listing(panel.levels, 20)}.")
    return 1.0 * np.isin(np.arange(len(panel.levels)), level_places(panel, "levels=", labels))[:, None]


def _lengths(times: np.ndarray) -> np.ndarray:
    if len(times) < 2:
        raise DataError("time_in is a length of time, so it needs two times or more. Give them in times=.")
    return time_weights(times) * np.ptp(times)
