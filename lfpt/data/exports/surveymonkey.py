"""SurveyMonkey's header has two rows: questions, and below them "Response" or the items of a matrix."""

from collections.abc import Sequence

import pandas as pd

from lfpt.data.cells import folded, is_empty

OWN_COLUMNS = (
    {"respondent id", "collector id"},
    {"respondent_id", "collector_id"},
    {"respondentid", "collectorid"},
)


def tidy(frame: pd.DataFrame, wanted: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Without the second row. A column with no name, or one asked for by its item, takes the item's."""
    header = [folded(name) for name in frame.columns]
    own = next((names for names in OWN_COLUMNS if names <= {*header}), None)
    if own is None or frame.empty or not is_empty(frame.iloc[0][[name in own for name in header]]).all():
        return frame, []
    asked = {folded(name) for name in wanted} - {*header}
    names = [
        item if isinstance(item, str) and item and (_is_unnamed(name) or folded(item) in asked) else name
        for name, item in zip(frame.columns, frame.iloc[0], strict=True)
    ]
    note = f"Skipped the second row of SurveyMonkey's header ({frame.index.name} {frame.index[0]})."
    return frame.iloc[1:].set_axis(names, axis=1), [note]


def _is_unnamed(name: object) -> bool:
    return name == "" or str(name).startswith("Unnamed: ")
