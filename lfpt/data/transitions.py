"""What moves between levels give away: a level that nobody leaves, rows that are not visits, late exits."""

import numpy as np
import pandas as pd

from lfpt._util.messages import count, listing
from lfpt.data.departures import Departures
from lfpt.data.editing.edits import as_typed
from lfpt.data.panel import Panel

# A level is thought to absorb if so many reach it, and an ordinary level would look so once in exp(12) times.
LEAST_ARRIVALS, LEAST_SURPRISE = 4, 12
# As many come to an ordinary level as leave it, so this many arrivals and stays are evidence of their own.
MANY_ARRIVALS, MANY_STAYS = 8, 40
# Rows mark changes if so many would repeat the last level by chance, and under this share of those do.
LEAST_EXPECTED_STAYS, FEW_STAYS = 20, 0.1
# An exit within this share of the window after the last living row is taken to be at that visit.
SAME_VISIT = 0.02
# If no more than this share of the survivors get to the end, follow-up only tails off.
FEW_COMPLETE = 0.1


def transition_notes(panel: Panel) -> list[str]:
    """Notes on each. The trials of a count have no order, and give none."""
    if "trials" in panel.columns:
        return []
    # The observations that another of their subject's follows.
    followed = np.flatnonzero(np.diff(panel.subject) == 0)
    return _never_left(panel, followed) + _only_changes(panel, followed) + _late_exits(panel)


def _late_exits(panel: Panel) -> list[str]:
    """Past the survivors' last rows only those who are absorbed are at risk, so the hazard seems certain."""
    is_living = ~np.isin(panel.level, panel.absorbing)
    end = panel.time[is_living].max(initial=panel.time.min())
    if not (late := panel.time > end + SAME_VISIT * panel.window).any():
        return []
    last, left, _ = Departures.of(panel)
    survives = (last >= 0) & is_living[last]
    if np.sum(survives & np.isinf(left)) <= FEW_COMPLETE * survives.sum():
        return []
    when = panel.clock.labels(np.array([end])).astype(str)[0]
    levels = listing(panel.levels[place] for place in np.unique(panel.level[late]))
    return [
        f"No survivor is followed past {when}, yet {count(late.sum(), 'subject')} reached {levels} later. "
        "The fit will overstate that share. Leave out those rows, or give each survivor a row for the time "
        "until which they were watched."
    ]


def _never_left(panel: Panel, followed: np.ndarray) -> list[str]:
    before, after, size = panel.level[followed], panel.level[followed + 1], len(panel.levels)
    is_later, is_move = panel.time[followed + 1] > panel.time[followed], before != after
    # Two levels at one time are in no order, so both are left.
    is_left = np.isin(np.arange(size), np.append(before[is_move], after[is_move & ~is_later]))
    arrivals = np.bincount(after[is_move], minlength=size)
    if not len(
        suspects := np.setdiff1d(np.flatnonzero(~is_left & (arrivals >= LEAST_ARRIVALS)), panel.absorbing)
    ):
        return []
    stays = np.bincount(before[is_later], minlength=size)
    leaving = np.count_nonzero(is_move & is_later) / max(int(stays[is_left].sum()), 1)
    surprise = np.maximum(stays * leaving, _surprise_of_ends(panel, followed, is_left))
    is_sure = (surprise >= LEAST_SURPRISE) | ((arrivals >= MANY_ARRIVALS) & (stays >= MANY_STAYS))
    if not len(found := suspects[is_sure[suspects]]):
        return []
    labels = [panel.levels[place] for place in sorted({*found, *panel.absorbing})]
    return [
        f"Nobody ever leaves the level {listing(panel.levels[place] for place in found)}, which "
        f"{count(arrivals[found].sum(), 'subject')} moved to. If nobody can, as with death, give "
        f"absorbing={as_typed(labels if len(labels) > 1 else labels[0])}, or "
        "its share will be misjudged."
    ]


def _surprise_of_ends(panel: Panel, followed: np.ndarray, is_left: np.ndarray) -> np.ndarray:
    """By level, minus the log chance that its last rows would all be last, were it like those that are left.

    A subject's third row, say, is set beside other third rows. At the last time every row is a last one.
    """
    is_last, rank = (
        np.ones(len(panel.level), bool),
        pd.Series(panel.time).groupby(panel.subject).cumcount().to_numpy(),
    )
    is_last[followed] = False
    is_early = (panel.time < panel.time.max()) & (rank > 0)
    usual, ends = is_early & is_left[panel.level], is_early & is_last
    chance = (1 + np.bincount(rank, usual & is_last)) / (1 + np.bincount(rank, usual))
    surprise = np.bincount(panel.level, -np.log(chance[rank]) * ends, len(panel.levels))
    # Where some rows go on, the ends are no evidence.
    return np.where(np.isin(np.arange(len(surprise)), panel.level[followed]), 0, surprise)


def _only_changes(panel: Panel, followed: np.ndarray) -> list[str]:
    """A subject's last row may only say until when they were watched, and does not count."""
    inner = followed[np.isin(followed + 1, followed)]
    before, after = panel.level[inner], panel.level[inner + 1]
    counts = [np.bincount(x, minlength=len(panel.levels)) for x in (before, after)]
    expected, stays = counts[0] @ counts[1] / max(len(inner), 1), np.count_nonzero(before == after)
    if expected < LEAST_EXPECTED_STAYS or stays > FEW_STAYS * expected:
        return []
    # On a schedule, subjects share their times.
    if len(np.unique(panel.time)) <= np.bincount(panel.subject).max():
        return []
    return [
        f"Of {count(len(inner), 'row')} between a subject's first and last, {len(inner) - stays:,} change "
        "the level. Rows made when the level changes are not visits, and give wrong shares. If these are "
        "such, put them on a regular schedule first, carrying each level forward."
    ]
