"""The shares at each level by the data alone, where some levels absorb."""

import numpy as np
from jaxtyping import Float

from lfpt.data.panel import Panel


def incidence(panel: Panel, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time absorbing"]:
    """Aalen and Johansen's share at each absorbing level. With one, that is one less Kaplan and Meier's.

    A subject is at risk after their first row and up to their last. Those who are there at the first time
    are at risk of starting absorbed too.
    """
    _, firsts, counts = np.unique(panel.subject, return_index=True, return_counts=True)
    lasts = firsts + counts - 1
    entry, end = (
        np.where(panel.point[firsts] == panel.point.min(), -np.inf, panel.time[firsts]),
        panel.time[lasts],
    )
    entry, end, level = (x[entry < end] for x in (entry, end, panel.level[lasts]))
    moments, place = np.unique(end, return_inverse=True)
    at_risk = np.searchsorted(np.sort(entry), moments) - np.searchsorted(np.sort(end), moments)
    hazards = np.stack([np.bincount(place, level == each) for each in panel.absorbing], 1) / at_risk[:, None]
    before = np.append(1, np.cumprod(1 - hazards.sum(axis=1))[:-1])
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
