"""Assumptions about what dropouts went on to do, and a contrast under each."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing
from lfpt.analysis.arms import Arm, AtLevel, Change, Copy, Jump, Shift
from lfpt.analysis.contrasts import Contrast
from lfpt.analysis.measures import Shares, level_places
from lfpt.data.departures import Departures, arms
from lfpt.data.panel import Panel

Assumption = Literal["at_random", "jump_to_reference", "copy_reference"]
# What is to be tried on the dropouts of `a` and of `b`. None leaves them as fitted.
Changes = tuple[Sequence[Change | None], Sequence[Change | None]]


@dataclass(frozen=True, kw_only=True)
class Dropout:
    """What subjects did after their last response, for `Fit.contrast`. Give one of the two arguments.

    One value is for the dropouts of the arm `a`, and a pair is for those of `a` and of `b`.

    Args:
        shift: They go on as fitted, but with this log odds added to being above each level. A negative one
            moves them towards lower levels.
        level: They are at this level.

    Examples:
        >>> worse = lfpt.Dropout(shift=-1.0)
        >>> table = fit.contrast({"arm": "new"}, {"arm": "usual"}, dropout=worse)
    """

    shift: float | tuple[float, float] | None = None
    level: Any = None

    def __post_init__(self) -> None:
        if (self.shift is None) == (self.level is None):
            raise DataError("Dropout takes either shift=, a log odds, or level=, a level of the response.")
        name, value = ("level", self.level) if self.shift is None else ("shift", self.shift)
        if is_pair := pd.api.types.is_list_like(value):
            if not isinstance(value, Sequence | np.ndarray) or len(value) != 2:
                raise DataError(f"{name}= must be one value, or a pair for the arms a and b; got {value!r}.")
            object.__setattr__(self, name, value := tuple(value))
        if name == "shift":
            check_shifts("shift=", value if is_pair else [value])

    def _changes(self, panel: Panel) -> Changes:
        found: list[Change | None]
        if self.shift is None:
            labels = self.level if isinstance(self.level, tuple) else [self.level]
            found = [AtLevel(place) for place in level_places(panel, "Dropout's level=", labels)]
        else:
            found = [Shift.by(x) for x in np.atleast_1d(self.shift)]
        return found[:1], found[1:] or [None]


def check_shifts(option: str, values: Any) -> None:
    """Refuse anything but finite numbers."""
    for x in values:
        if isinstance(x, bool) or not isinstance(x, Real) or not math.isfinite(x):
            raise DataError(f"{option} takes finite numbers, which are log odds, such as -1.5; got {x!r}.")


def refuse_feedback(panel: Panel, what: str) -> None:
    """A change to a dropout's responses would also change their next lags, which no assumption here says."""
    if panel.design and panel.design.feedback:
        raise DataError(
            f"{what} does not go with lag(response), which would carry the assumed change on from row to "
            "row. Fit the trial without that term."
        )


def asked_changes(panel: Panel, a: Any, b: Any, dropout: Any, kind: str = "population") -> Changes | None:
    """Check the option `dropout=`. It is None at random, which takes any settings and any kind."""
    named = {"jump_to_reference": Jump(b), "copy_reference": Copy(b)}
    if isinstance(dropout, Dropout):
        changes = dropout._changes(panel)
    elif not isinstance(dropout, str) or dropout not in ("at_random", *named):
        raise DataError(
            f"dropout= must be one of {listing(['at_random', *named])}, or an lfpt.Dropout; got {dropout!r}."
        )
    elif dropout == "at_random":
        return None
    else:
        changes = [named[dropout]], [None]
    refuse_feedback(panel, 'A dropout= other than "at_random"')
    if kind != "population":
        raise DataError(f'dropout= goes with kind="population": the "{kind}" subject does not drop out.')
    arms(panel, a, b)
    return changes


def under(contrast: Contrast, dropout: Any) -> Contrast:
    """A contrast at random, under another assumption."""
    changes = asked_changes(
        contrast.curves.posterior.panel, *contrast.settings, dropout, contrast.curves.kind
    )
    if changes is None:
        return contrast
    contrast, (first,), (second,) = changed_shares(contrast, changes)
    return replace(contrast, first=first, second=second)


def changed_shares(contrast: Contrast, changes: Changes) -> tuple[Contrast, list[Shares], list[Shares]]:
    """The contrast on as many draws as the changes can take, and each arm's shares under each of its own."""
    panel, times = contrast.curves.posterior.panel, contrast.curves.times
    departures = Departures.of(panel)
    if len(silent := np.flatnonzero(departures.last < 0)):
        warnings.warn(
            f"{count(len(silent), 'subject')} never answered ({listing(panel.subjects[silent], most=3)}). "
            "The fit does not know their arm, so they are not among the dropouts.",
            stacklevel=4,
        )
    pair = [
        Arm(panel, departures, members, setting, times)
        for members, setting in zip(arms(panel, *contrast.settings), contrast.settings, strict=True)
    ]
    limits = [arm.affordable(x) for arm, own in zip(pair, changes, strict=True) for x in own if x]
    contrast = contrast.on(min([len(contrast.first), *limits]))
    first, second = (
        arm.shares(contrast.curves.posterior, shares, own)
        for arm, shares, own in zip(pair, (contrast.first, contrast.second), changes, strict=True)
    )
    return contrast, first, second
