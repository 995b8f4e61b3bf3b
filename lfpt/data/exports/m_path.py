"""m-Path leaves off a line's last cells if they are empty, writes 0 for no time, and quotes text twice."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from lfpt.data.cells import as_numbers, folded

OWN_COLUMNS = {"connectionid", "sentbeepid", "scheduledbeepid", "questionlistname", "timestampsent"}
QUOTED = re.compile(r'"([^"]*)"')


def is_export(header: Sequence[Any]) -> bool:
    """Whether a header is m-Path's."""
    return len({folded(name) for name in header} & OWN_COLUMNS) > 1


def tidy(frame: pd.DataFrame, wanted: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """With no time for a prompt that was never opened, and with answers as they were shown."""
    if not is_export(list(frame.columns)):
        return frame, []
    frame, asked = frame.copy(deep=False), {folded(name) for name in wanted}
    for place, name in enumerate(map(folded, frame.columns)):
        column = frame.iloc[:, place]
        if name in asked and "timestamp" in name:
            frame.isetitem(place, column.mask(as_numbers(column) == 0).array)
        elif name in asked and name.endswith("_string"):
            frame.isetitem(place, column.map(_unquoted).array)
    return frame, []


def _unquoted(cell: Any) -> Any:
    return found[1] if isinstance(cell, str) and (found := QUOTED.fullmatch(cell)) else cell
