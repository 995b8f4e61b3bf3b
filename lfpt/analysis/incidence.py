"""The shares at each level by the data alone, where some levels absorb."""

import numpy as np
from jaxtyping import Float, Int

from lfpt.data.panel import Panel


def incidence(panel: Panel, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time absorbing"]:
    """Aalen and Johansen's share at each absorbing level. With one, that is one less Kaplan and Meier's.

    A subject is at risk after their first row and up to their last. Those who are there at the first time
    are at risk of starting absorbed too.
    """
    entry, end, level = follow_up(panel, panel.level)
    return aalen_johansen(entry, end, level, panel.absorbing, times)


def follow_up(panel: Panel, levels: Int[np.ndarray, "*study row"]) -> tuple[np.ndarray, ...]:
    """Each subject's entry, and by study the time and level of their first absorbed row, or their last."""
    _, firsts, counts = np.unique(panel.subject, return_index=True, return_counts=True)
    entry = np.where(panel.time[firsts] == panel.time.min(), -np.inf, panel.time[firsts])
    living = np.add.reduceat(~np.isin(levels, panel.absorbing), firsts, axis=-1, dtype=int)
    lasts = firsts + np.minimum(living, counts - 1)
    return entry, panel.time[lasts], np.take_along_axis(levels, lasts, -1)


def aalen_johansen(
    entry: np.ndarray, end: np.ndarray, level: np.ndarray, absorbing: tuple[int, ...], times: np.ndarray
) -> Float[np.ndarray, "time absorbing"]:
    """From one study's `follow_up`."""
    entry, end, level = (x[entry < end] for x in (entry, end, level))
    moments, place = np.unique(end, return_inverse=True)
    exits = np.stack([np.bincount(place, level == each) for each in absorbing], axis=1)
    at_risk = np.searchsorted(np.sort(entry), moments) - np.searchsorted(np.sort(end), moments)
    hazards = exits / at_risk[:, None]
    before = np.append(1, np.cumprod(1 - hazards.sum(axis=1)))[:-1]
    shares = np.pad(np.cumsum(before[:, None] * hazards, axis=0), ((1, 0), (0, 0)))
    return shares[np.searchsorted(moments, times, side="right")]


def observed_shares(panel: Panel) -> Float[np.ndarray, "time level"]:
    """At the grid's times. Those not absorbed are split as the rows there are: NaN, where there are none."""
    counts = np.zeros((len(panel.grid), len(panel.levels)))
    np.add.at(counts, (panel.point, panel.level), 1)
    living, absorbed = counts[:, panel._transient], incidence(panel, panel.grid)
    with np.errstate(invalid="ignore"):
        split = living / living.sum(axis=1, keepdims=True) if living.shape[1] > 1 else 1
    counts[:, panel._transient] = split * (1 - absorbed.sum(axis=1, keepdims=True))
    counts[:, panel.absorbing] = absorbed
    return counts


def not_yet_seen(panel: Panel, times: np.ndarray) -> np.ndarray:
    """By time and level: whether that is before the first grid point at which anyone was there.

    A trial may admit nobody at some levels. So such a share's band reaches 0, as that of a count of 0 does.
    """
    first = np.full(len(panel.levels), np.inf)
    np.minimum.at(first, panel.level, panel.grid[panel.point])
    return times[:, None] < first
