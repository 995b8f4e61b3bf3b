"""Who dropped out and when, and which subjects make up the two arms of a contrast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.design import Design
from lfpt.data.panel import Panel

if TYPE_CHECKING:
    from jaxtyping import Float, Int

Subjects: TypeAlias = 'Int[np.ndarray, " member"]'

# There is a visit after some time if this share of those who answered later have one.
LEAST_ATTENDING = 0.25
# And if those who live to attend it are this share of the living who got so far and went no further.
LEAST_GOING_ON = 0.1
# A number with more values than this is a measurement, and names no arm.
MOST_ARMS = 8


class Departures(NamedTuple):
    """Each subject's `last` observation, or -1; the time after which a dropout is gone; the last visit.

    `left` is infinite for one who completed the schedule, was absorbed or never answered.
    """

    last: Int[np.ndarray, " subject"]
    left: Float[np.ndarray, " subject"]
    end: float

    @classmethod
    def of(cls, panel: Panel) -> "Departures":
        """Read the schedule from the answered times, which may scatter about the planned ones."""
        last, left = np.full(len(panel.subjects), -1), np.full(len(panel.subjects), np.inf)
        np.maximum.at(last, panel.subject, np.arange(len(panel.subject)))
        answered, time = np.flatnonzero(last >= 0), panel.grid[panel.point]
        is_living = ~np.isin(panel.level, panel.absorbing)
        stopped, alive = time[last[answered]], is_living[last[answered]]
        distinct, place = np.unique(stopped, return_inverse=True)
        ends = _visit_ends(panel.subject, time, is_living, last, distinct)
        left[answered] = np.where(alive, ends[place], np.inf)
        completed = stopped[alive & np.isinf(left[answered])]
        return cls(last, left, np.quantile(completed, 0.5, method="higher") if len(completed) else time.max())


def arms(panel: Panel, a: Any, b: Any) -> tuple[Subjects, Subjects]:
    """The subjects of each setting. It takes two arms that subjects keep to.

    The covariates that differ make the arms. One that is set alike narrows both, if it is discrete and no
    subject changes it.
    """
    if (design := panel.design) is None:
        raise DataError(
            "A dropout assumption needs arms, and the fit has no covariates. Give varying= to fit."
        )
    pair = [design.setting(name, x) for name, x in (("a", a), ("b", b))]
    first, second = ({name: column.iloc[0] for name, column in each.items()} for each in pair)
    if first.keys() != second.keys() or first == second:
        raise DataError(
            "A dropout assumption needs two arms: a and b must set the same covariates, and differ in one, "
            f'as in {{"arm": "new"}} and {{"arm": "usual"}}; got {a!r} and {b!r}.'
        )
    names = [
        name for name in first if _makes_arms(panel, design, name, is_needed=first[name] != second[name])
    ]
    found = []
    for setting in first, second:
        inside = np.all([design.table[name] == setting[name] for name in names], axis=0)
        if not inside.any():
            values = " and ".join(f"{name} {listing([setting[name]])}" for name in names)
            raise DataError(f"A dropout assumption needs two arms, and no subject has {values}.")
        found.append(np.unique(panel.subject[inside]))
    return found[0], found[1]


def departure_table(panel: Panel, a: Any, b: Any) -> pd.DataFrame:
    """Dropouts by `arm`, and `time` and `level` of their last response: `count`, and the arm's `share`."""
    (last, left, _), parts = Departures.of(panel), []
    for name, members in zip("ab", arms(panel, a, b), strict=True):
        rows = last[members[np.isfinite(left[members])]]
        (point, level), counts = np.unique([panel.point[rows], panel.level[rows]], axis=1, return_counts=True)
        labels = {"arm": name, "time": panel.times[point], "level": pd.Index(panel.levels)[level]}
        parts.append(pd.DataFrame(labels | {"count": counts, "share": counts / len(members)}))
    return pd.concat(parts, ignore_index=True)


def _makes_arms(panel: Panel, design: Design, name: str, is_needed: bool) -> bool:
    if design.is_imputed(name):
        if is_needed:
            raise DataError(
                f"A dropout assumption needs each subject's arm, and {name!r} is imputed for some. Fill it "
                'in, or fit with missing_covariates="drop".'
            )
        return False
    values = design.table[name].to_numpy()
    changes = panel.subject[1:][(values[1:] != values[:-1]) & (np.diff(panel.subject) == 0)]
    if not is_needed:
        return design.is_discrete(name) and not len(changes)
    if len(changes):
        raise DataError(
            f"A dropout assumption needs arms that subjects keep to, and {name!r} changes within subject "
            f"{listing(panel.subjects[np.unique(changes)], most=3)}."
        )
    if not design.is_discrete(name) and (size := len(design.levels(name))) > MOST_ARMS:
        raise DataError(
            f"A dropout assumption needs two arms, and {name!r} is a number with {size:,} values. "
            f"If those are arms, fit it as C({name})."
        )
    return True


def _visit_ends(
    subject: np.ndarray, time: np.ndarray, is_living: np.ndarray, last: np.ndarray, stops: np.ndarray
) -> np.ndarray:
    """The latest time of the visit that each stop belongs to, or infinity if no visit follows it.

    A step between two of a subject's responses lies ahead of a time that is before its middle. A visit lasts
    until the steps ahead of it begin to pass their middles. A few extra rows after the last visit make no
    further one, and nor do deaths that are learnt of later, unless they outnumber the survivors.
    """
    steps = np.flatnonzero((np.diff(subject) == 0) & (np.diff(time) > 0))
    middle, who, times = (time[steps] + time[steps + 1]) / 2, subject[steps], np.unique(time)
    followed, found = np.unique(who), np.full(len(stops), np.inf)
    stopped, survives = time[last[followed]], is_living[last[followed]]
    # So that a middle which is a visit's own time is not ahead of it, whatever the unit.
    middle -= 1e-9 * np.ptp(time)
    for place, stop in enumerate(stops):
        ahead = np.flatnonzero(middle > stop)
        nexts = ahead[np.diff(who[ahead], prepend=-1) > 0]
        ended = np.sum(survives & (stopped >= stop) & ~np.isin(followed, who[nexts]))
        is_usual = len(nexts) >= ended or is_living[steps[nexts] + 1].sum() >= LEAST_GOING_ON * ended
        if is_usual and len(nexts) >= max(1, LEAST_ATTENDING * np.sum(stopped > stop)):
            found[place] = times[np.searchsorted(times, np.quantile(middle[nexts], 0.25)) - 1]
    return found
