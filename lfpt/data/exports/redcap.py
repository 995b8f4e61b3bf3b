"""REDCap ends each event's name with its arm: "week_4_arm_1" or, with labels, "Week 4 (Arm 1: Drug)"."""

import re
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from lfpt._util.messages import count
from lfpt.data.cells import folded, is_empty

EVENT = re.compile(r"(.+?)(?:_arm_(\d+)| \(arm (\d+)(?::.*)?\))", re.IGNORECASE)
EVENT_COLUMNS = ("redcap_event_name", "event name")
FORM_COLUMNS = ("redcap_repeat_instrument", "repeat instrument")
# A column that no export has, and that is made from the events if it is asked for.
ARM = "redcap_arm"


def tidy(frame: pd.DataFrame, wanted: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """With each row's arm."""
    header = [folded(name) for name in frame.columns]
    places = [place for place, name in enumerate(header) if name in EVENT_COLUMNS]
    if not places or ARM in header or ARM not in map(folded, wanted):
        return frame, []
    found = (EVENT.fullmatch(str(cell).strip()) for cell in frame.iloc[:, places[0]])
    arms = [f"arm {each[2] or each[3]}" if each else "" for each in found]
    return frame.assign(**{ARM: pd.Series(arms, frame.index, object)}), []


def cautions(answered: pd.DataFrame, named: Collection[str]) -> list[str]:
    """A field belongs to one form, so its blanks on the rows of a repeating form are no answers."""
    places = [place for place, name in enumerate(answered.columns) if folded(name) in FORM_COLUMNS]
    if not places or answered.columns[places[0]] in named:
        return []
    column = answered.iloc[:, places[0]]
    repeating = ~is_empty(column)
    if column[repeating].astype(str).nunique() + (not repeating.all()) < 2:
        return []
    return [
        f"The responses are on rows of several forms ({count(repeating.sum(), 'row')} of repeating ones). "
        f'Keep those of one, as in where={{"{column.name}": ""}} for the forms that do not repeat.'
    ]


def events(column: pd.Series, listed: Iterable[object]) -> pd.Series:
    """A time column's events without their arms, unless the visits are `listed` with them."""
    if column.dtype.kind != "O" or any(re.search(r"(?<![a-z])arm[ _](\d|#)", folded(x)) for x in listed):
        return column
    names = {cell: name for cell in column.dropna().unique() if (name := event_of(cell))}
    return column.astype(object).map(lambda cell: names.get(cell, cell)) if names else column


def event_of(cell: object) -> str | None:
    """An event's name without its arm, if the cell is one."""
    return found[1] if isinstance(cell, str) and (found := EVENT.fullmatch(cell)) else None
